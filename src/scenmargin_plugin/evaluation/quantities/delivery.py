"""What a machine has to do for a plan."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from ...physics.spots.spots import Beam, Spots
from ...runtime.arrays import Floats
from ...solver.plan import SpotPlan
from ...text.messages import notify
from ..results import PlanResult
from .base import Plans, Quantity

#: Raising light spots by more than this share of a plan's particles deserves a word.
_NOTICEABLE = 0.002


def deliverable(name: str, plan: SpotPlan, fractions: int) -> SpotPlan:
    """Raise the spots that scaling has made too light. Any others stay as they are."""
    weights, least = plan.weights, fractions * plan.spots.least_weights
    light = np.count_nonzero((weights > 0) & (weights < 0.999 * least))
    if plan.scale == 1:
        if light:
            notify(f"{light:,} spots of {name} are lighter than the machine's smallest.")
        return plan
    raised = np.where(weights > 0, np.maximum(weights, least), 0)
    if (more := raised.sum() / (weights.sum() or 1) - 1) > _NOTICEABLE:
        notify(
            f"Scaling takes {light:,} spots of {name} below the machine's smallest. They "
            f"are raised to it, which adds {100 * more:.1f} % to the plan and its doses."
        )
    return replace(plan, weights=raised)


class SpotsByBeam(Quantity):
    def added_to(self, plans: Plans, spots: Spots) -> Iterator[PlanResult]:
        knows_mu = spots.machine.knows_mu

        def account(beam: Beam, mu: Floats) -> dict[str, Any]:
            beam, mu = replace(beam, spots=beam.spots[mu > 0]), mu[mu > 0]
            return {
                "spots": len(mu),
                "layers": len(beam.layers),
                "range_shifters_mm": sorted({shifter.wet_mm for shifter in beam.shifters}),
                "mu": float(mu.sum()) if knows_mu else None,
                "smallest_spot_mu": float(mu.min()) if knows_mu and len(mu) else None,
            }

        for plan in plans.values():
            mu = plan.weights / (self.study.setup.fractions_in_dose * spots.weights_per_mu)
            yield replace(plan, delivery=list(starmap(account, spots.by_beam(mu))))
