"""Squared distance from a prescription, uniform or painted."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numba import njit

from ..core.arrays import Floats
from ..core.geometry import interpolate
from .base import Criterion, Score

Side = Literal["both", "under", "over"]

#: The deviations that count.
_PENALISED = {"both": (-np.inf, np.inf), "under": (-np.inf, 0.0), "over": (0.0, np.inf)}


@dataclass(frozen=True, eq=False)
class Quadratic(Criterion):
    """``sum(weights * (dose - reference)**2) / volume``, on the side that is penalised."""

    reference_gy: float | Floats
    side: Side = "both"

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        reference = np.asarray(self.reference_gy, dtype=np.float64).ravel()
        return Score(*_score(dose, reference, *_PENALISED[self.side], weights, volume))


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz"})
def _score(
    dose: Floats, reference: Floats, least: float, most: float, weights: Floats, volume: float
) -> tuple[float, Floats, Floats]:
    """Most plans spend their objective's time here, so it is one pass."""
    value, by_dose, by_weight = 0.0, np.empty(len(dose)), np.empty(len(dose))
    uniform, level, share = len(reference) == 1, reference[0], 1 / volume
    for n in range(len(dose)):
        deviation = min(max(dose[n] - (level if uniform else reference[n]), least), most)
        by_weight[n] = penalty = share * deviation * deviation
        by_dose[n] = 2 * share * weights[n] * deviation
        value += weights[n] * penalty
    return value, by_dose, by_weight


@dataclass(frozen=True, eq=False)
class Painted(Quadratic):
    """A quadratic penalty whose reference is a cube that moves with the patient."""

    is_local = True

    def at(self, points: Floats) -> Criterion:
        return replace(self, reference_gy=interpolate(self.reference_gy, points, True))
