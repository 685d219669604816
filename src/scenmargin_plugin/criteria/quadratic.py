"""Squared distance from a prescription, uniform or painted."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..core.arrays import Floats
from ..core.geometry import interpolate
from .base import Criterion, VoxelPenalty

Side = Literal["both", "under", "over"]


@dataclass(frozen=True, eq=False)
class Quadratic(VoxelPenalty):
    """``phi = (dose - reference)**2`` on the side that is penalised, and 0 on the other."""

    reference_gy: float | Floats
    side: Side = "both"

    def penalty(self, dose: Floats) -> tuple[Floats, Floats]:
        deviation = dose - self.reference_gy
        if self.side == "under":
            np.minimum(deviation, 0, out=deviation)
        elif self.side == "over":
            np.maximum(deviation, 0, out=deviation)
        penalty = deviation * deviation
        deviation *= 2
        return penalty, deviation


@dataclass(frozen=True, eq=False)
class Painted(Quadratic):
    """A quadratic penalty whose reference is a cube that moves with the patient."""

    is_local = True

    def at(self, points: Floats) -> Criterion:
        return replace(self, reference_gy=interpolate(self.reference_gy, points, True))
