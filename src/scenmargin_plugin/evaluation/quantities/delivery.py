"""What a machine has to do for a plan."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyRadPlan import SteeringInformation

from ...runtime.arrays import Floats
from ...study.plan import SpotPlan
from ...text.messages import notify
from ...toolkit.beamlets import least_weights, metersets, spot_rows
from ...toolkit.machines.plans import machine_behind
from ...toolkit.stf import layout_of
from ..results import PlanResult
from .base import Plans, Quantity

#: Raising light spots by more than this share of a plan's particles deserves a word.
_NOTICEABLE = 0.002


def deliverable(name: str, plan: SpotPlan, fractions: int) -> SpotPlan:
    """Raise the spots that scaling has made too light. Any others stay as they are."""
    weights, least = plan.weights, fractions * least_weights(plan.stf)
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
    def added_to(self, plans: Plans, stf: SteeringInformation) -> Iterator[PlanResult]:
        knows_mu = machine_behind(stf, self.study.pln).knows_mu
        per_mu = self.study.fractions_in_dose * metersets(stf.beams)[0]
        beams = list(zip(layout_of(stf.beams)[0], map(spot_rows, stf.beams), strict=True))

        def account(rows: Floats, mu: Floats) -> dict[str, Any]:
            rows, mu = rows[mu > 0], mu[mu > 0]
            return {
                "spots": len(rows),
                "layers": len(np.unique(rows[:, 2:], axis=0)),
                "range_shifters_mm": sorted(set(rows[:, 3].tolist()) - {0}),
                "mu": float(mu.sum()) if knows_mu else None,
                "smallest_spot_mu": float(mu.min()) if knows_mu and len(mu) else None,
            }

        for plan in plans.values():
            mu = plan.weights / per_mu
            yield replace(plan, delivery=[account(rows, mu[spots]) for spots, rows in beams])
