"""Squared distance from a prescription, uniform or painted."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...model.geometry import interpolate
from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled
from .base import Criterion, Score

Side = Literal["both", "under", "over"]

#: The deviations that count.
_PENALISED = {"both": (-np.inf, np.inf), "under": (-np.inf, 0.0), "over": (0.0, np.inf)}

#: Lets the compiler reorder a sum, and keeps infinities.
_ANY_ORDER = {"reassoc", "contract", "nsz"}


@dataclass(frozen=True, eq=False)
class Quadratic(Criterion):
    """``sum(weights * (dose - reference)**2) / volume``, on the side that is penalised."""

    reference_gy: float | Floats
    side: Side = "both"

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        return Score(*_score(dose, weights, 1 / volume, *self._shape()))

    def score_rows(
        self,
        doses: Floats,
        dose_gradient: Floats,
        rows: Indices,
        weights: Floats,
        volume: float,
        factor: float,
    ) -> float:
        # Most plans spend their objective's time here, so it is one pass that allocates nothing.
        return _score_rows(doses, dose_gradient, rows, weights, factor / volume, *self._shape())

    def _shape(self) -> tuple[Floats, float, float]:
        return np.asarray(self.reference_gy, dtype=np.float64).ravel(), *_PENALISED[self.side]


@compiled(nogil=True, fastmath=_ANY_ORDER)
def _score(
    dose: Floats, weights: Floats, scale: float, reference: Floats, least: float, most: float
) -> tuple[float, Floats, Floats]:
    value, by_dose, by_weight = 0.0, np.empty(len(dose)), np.empty(len(dose))
    for n in range(len(dose)):
        deviation = _deviation(dose[n], n, reference, least, most)
        by_weight[n] = penalty = scale * deviation * deviation
        by_dose[n] = 2 * scale * weights[n] * deviation
        value += weights[n] * penalty
    return value, by_dose, by_weight


@compiled(nogil=True, fastmath=_ANY_ORDER)
def _score_rows(
    doses: Floats,
    dose_gradient: Floats,
    rows: Indices,
    weights: Floats,
    scale: float,
    reference: Floats,
    least: float,
    most: float,
) -> float:
    value = 0.0
    for n in range(len(rows)):
        row = np.uint64(rows[n])
        deviation = _deviation(doses[row], n, reference, least, most)
        if deviation != 0:
            pull = scale * weights[n] * deviation
            dose_gradient[row] += 2 * pull
            value += pull * deviation
    return value


@compiled(nogil=True, forceinline=True)
def _deviation(dose: float, n: int, reference: Floats, least: float, most: float) -> float:
    return min(max(dose - reference[np.uint64(n if len(reference) > 1 else 0)], least), most)


@dataclass(frozen=True, eq=False)
class Painted(Quadratic):
    """A quadratic penalty whose reference is a cube that moves with the patient."""

    is_local = True

    def at(self, points: Floats) -> Criterion:
        return replace(self, reference_gy=interpolate(self.reference_gy, points, True))
