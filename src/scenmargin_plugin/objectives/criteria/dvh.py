"""Dose-volume criteria, after Wu and Mohan, Med. Phys. 27 (2000) 701."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...runtime.arrays import Floats
from .base import Criterion, Score

#: Keeps a sum of weights that should be a whole number on the right side of a floor.
_DUST = 1e-9


@dataclass(frozen=True)
class DoseVolume(Criterion):
    """A quadratic penalty that lets off the voxels which miss the reference by most.

    `kept` is the share of the volume that is not let off. Voxels are taken from the best until
    their weight is ``floor(kept * (sum(w) - 1)) + 1``, which is the toolkit's quantile rule. The
    last one counts in part, so the value is continuous when unequal weights change places.
    """

    reference_gy: float
    kept: float
    side: Literal["under", "over"]

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        sign = 1 if self.side == "over" else -1
        miss = sign * (dose - self.reference_gy)
        order = np.argsort(miss)
        running = np.cumsum(weights[order])
        budget = math.floor(self.kept * max(running[-1] - 1, 0) + _DUST) + 1
        last = min(int(np.searchsorted(running, budget - _DUST)), len(order) - 1)
        edge = float(miss[order[last]])

        inside, tied = miss < edge, miss == edge
        left, tied_weight = budget - weights[inside].sum(), weights[tied].sum()
        # Whole voxels that tie at the edge all count, as they do in the toolkit.
        part = min(left / min(tied_weight, 1), 1)
        counted = inside + part * tied
        miss = np.maximum(miss, 0)
        by_weight = counted * miss**2
        if part < 1 - _DUST:
            # Weight gained below the edge pushes as much of the edge out of the budget.
            at_edge = max(edge, 0) ** 2
            by_weight -= at_edge * (max(tied_weight, 1) * inside + part * tied * (tied_weight < 1))
        value = float((counted * weights) @ miss**2) / volume
        return Score(value, 2 * sign / volume * counted * weights * miss, by_weight / volume)
