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

#: Over this share of the prescription, a point passes into a goal's tail.
BLUR = 0.03

#: Of a longer tail only this share of the volume counts, next to the level. The rest is let off.
_LONGEST = 0.1

#: So many doses give the first guess of the level.
_GUESSING = 500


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


@compiled(nogil=True, fastmath=True, error_model="numpy")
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
    level = _level(dose, weights, sign, share, blur)
    each, excess = factor / total, 0.0
    for n in range(len(dose)):
        beyond = sign * dose[n] - level
        counted = _counted(beyond, blur)
        ramp = max(beyond, 0.0) + blur * min(counted, 1 - counted) ** 2
        excess += weights[n] * ramp
        by_dose[n] += each * sign * weights[n] * counted
        by_weight[n] += each * ramp
    by_weight -= each * excess / total
    return factor * share * level + each * excess


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _level(dose: Floats, weights: Floats, sign: float, share: float, blur: float) -> float:
    """Return the level beyond which a share of the weight lies, by Newton's method."""
    reach, wanted = 0.0, 0.0
    for n in range(len(dose)):
        reach = max(reach, abs(dose[n]))
        wanted += share * weights[n]
    low, high = -reach - blur, reach + blur
    some = np.sort(sign * dose[:: len(dose) // _GUESSING + 1])
    level = some[int((1 - share) * (len(some) - 1))]
    for _ in range(60):
        surplus, partly = -wanted, 0.0
        for n in range(len(dose)):
            beyond = sign * dose[n] - level
            surplus += weights[n] * _counted(beyond, blur)
            partly += weights[n] if abs(beyond) < blur else 0.0
        if abs(surplus) <= 1e-9 * wanted:
            break
        low, high = (level, high) if surplus > 0 else (low, level)
        level += 2 * blur * surplus / max(partly, 1e-30)
        if not low < level < high:
            level = (low + high) / 2
    return level


@compiled(nogil=True, fastmath=True, error_model="numpy", forceinline=True)
def _counted(beyond: float, blur: float) -> float:
    return min(max(0.5 + beyond * (0.5 / blur), 0.0), 1.0)
