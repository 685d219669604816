"""What a machine has to do for a plan."""

from typing import Any

import numpy as np
from pyRadPlan import SteeringInformation

from ..core.arrays import Floats
from ..core.messages import notify
from ..machines.base import Machine
from ..toolkit.beamlets import least_weights, metersets, spot_rows
from ..toolkit.stf import layout_of

#: Raising light spots by more than this share of a plan's particles deserves a word.
_NOTICEABLE = 0.002


class Delivering:
    def __init__(self, stf: SteeringInformation, machine: Machine, fractions: int) -> None:
        self._knows_mu, self._least = machine.knows_mu, fractions * least_weights(stf)
        self._per_mu = fractions * metersets(stf.beams)[0]
        self._beams = list(zip(layout_of(stf.beams)[0], map(spot_rows, stf.beams), strict=True))

    def deliverable(self, name: str, weights: Floats, scaled: bool) -> Floats:
        """Raise the spots that scaling has made too light. Any others stay as they are."""
        light = (weights > 0) & (weights < 0.999 * self._least)
        if light.any() and not scaled:
            notify(f"{light.sum():,} spots of {name} are lighter than the machine's smallest.")
        raised = np.where(weights > 0, np.maximum(weights, self._least), 0) if scaled else weights
        if (more := raised.sum() / (weights.sum() or 1) - 1) > _NOTICEABLE:
            notify(
                f"Scaling takes {light.sum():,} spots of {name} below the machine's smallest. They "
                f"are raised to it, which adds {100 * more:.1f} % to the plan and its doses."
            )
        return raised

    def account(self, weights: Floats) -> list[dict[str, Any]]:
        """Return a `PlanResult.delivery`."""
        beams = []
        for own, rows in self._beams:
            used = weights[own] > 0
            mu = (weights / self._per_mu)[own][used]
            beams.append(
                {
                    "spots": int(used.sum()),
                    "layers": len(np.unique(rows[used, 2:], axis=0)),
                    "range_shifters_mm": sorted(set(rows[used, 3].tolist()) - {0}),
                    "mu": float(mu.sum()) if self._knows_mu else None,
                    "smallest_spot_mu": float(mu.min()) if self._knows_mu and used.any() else None,
                }
            )
        return beams
