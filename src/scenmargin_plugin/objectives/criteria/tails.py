"""The mean of a dose's tail, which stands in for the dose to a volume.

For a share q of the volume it is ``min_t t + sum(w * max(d - t, 0)) / (q * sum(w))``. That is
convex, and its best t is the dose to that volume: Rockafellar and Uryasev's conditional value at
risk, which Engberg et al. plan with (arXiv 1607.01148).
"""

from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Floats
from ...runtime.compiled import compiled
from .base import Criterion, Score

#: Of a longer tail only this share of the volume counts, next to the level. The rest is let off.
_LONGEST = 0.1

#: The histogram in which the level is first sought.
_BINS = 1024


@dataclass(frozen=True)
class Mean(Criterion):
    """The weighted mean, times a sign."""

    sign: float

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        factor = self.sign / weights.sum()
        value = float(factor * (weights @ dose))
        return Score(value, factor * weights, factor * (dose - self.sign * value))


@dataclass(frozen=True)
class TailMean(Criterion):
    """The mean of the highest `share` of ``sign * dose``. A sign of -1 gives the cold tail."""

    sign: float
    share: float
    #: The corner of the maximum is rounded off over this much dose, to either side.
    blur: float

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        width = min(self.share, _LONGEST)
        by_dose = np.zeros(len(dose))
        by_weight = np.zeros(len(dose))
        arrays = np.asarray(dose, float), np.asarray(weights, float), by_dose, by_weight
        value = _add_tail(*arrays, self.sign, self.share, self.blur, 1 / width)
        if self.share > width:
            value += _add_tail(*arrays, self.sign, self.share - width, self.blur, -1 / width)
        return Score(value, by_dose, by_weight)


@compiled(nogil=True, error_model="numpy")
def _add_tail(
    dose: Floats,
    weights: Floats,
    by_dose: Floats,
    by_weight: Floats,
    sign: float,
    share: float,
    blur: float,
    factor: float,
) -> float:
    """Return `factor` times the share times the tail's mean, and add the derivatives of that."""
    total = weights.sum()
    level = _level(dose, weights, sign, share * total, blur)
    excess = 0.0
    for n in range(len(dose)):
        beyond = sign * dose[n] - level
        if beyond > -blur:
            ramp = beyond if beyond > blur else (beyond + blur) ** 2 / (4 * blur)
            excess += weights[n] * ramp / total
            by_dose[n] += factor * sign * weights[n] * _counted(beyond, blur) / total
            by_weight[n] += factor * ramp / total
    by_weight -= factor * excess / total
    return factor * (share * level + excess)


@compiled(nogil=True, error_model="numpy")
def _level(dose: Floats, weights: Floats, sign: float, wanted: float, blur: float) -> float:
    """Return the level beyond which some weight lies, to double precision."""
    top, bottom = -np.inf, np.inf
    for value in dose:
        top = max(top, sign * value)
        bottom = min(bottom, sign * value)
    step = max((top - bottom) / (_BINS - 1), blur / 8)
    histogram = np.zeros(_BINS + 1)
    for n in range(len(dose)):
        histogram[np.uint32((top - sign * dose[n]) / step)] += weights[n]
    edge = top - step * np.searchsorted(np.cumsum(histogram), wanted * (1 - 1e-12))
    low, high = edge - step - blur, edge + blur
    # Only the doses near the level count in part, so the others are added up once.
    near = np.empty((2, len(dose)))
    count, whole = 0, 0.0
    for n in range(len(dose)):
        value = sign * dose[n]
        if value > high + blur:
            whole += weights[n]
        elif value > low - blur:
            near[0, count], near[1, count] = value, weights[n]
            count += 1
    level = edge - step / 2
    for _ in range(60):  # Newton's method, within a bracket.
        surplus, slope = whole - wanted, 0.0
        for n in range(count):
            surplus += near[1, n] * _counted(near[0, n] - level, blur)
            slope += near[1, n] * (abs(near[0, n] - level) < blur) / (2 * blur)
        if abs(surplus) <= 1e-12 * wanted:
            break
        low, high = (level, high) if surplus > 0 else (low, level)
        level += surplus / slope
        if not low < level < high:
            level = (low + high) / 2
    return level


@compiled(nogil=True, forceinline=True)
def _counted(beyond: float, blur: float) -> float:
    return min(max(0.5 + beyond / (2 * blur), 0.0), 1.0)
