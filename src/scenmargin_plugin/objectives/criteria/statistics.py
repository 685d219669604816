"""Criteria on one weighted statistic: the mean, a power mean (EUD), the standard deviation."""

from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Floats
from .base import Criterion, Score
from .quadratic import Side

#: Stands in for zero dose in a logarithm.
_NO_DOSE_GY = 1e-100


@dataclass(frozen=True)
class PowerMean(Criterion):
    """The distance of ``(sum(w * dose**a) / sum(w))**(1/a)`` from a reference, raised to `power`.

    With ``a = 1`` the statistic is the mean dose; otherwise it is the generalised EUD of Niemierko,
    Med. Phys. 26 (1999) 1100.
    """

    reference_gy: float
    a: float = 1.0
    power: int = 2
    side: Side = "both"

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        mean, by_dose, by_weight = self._mean(dose, weights)
        deviation = mean - self.reference_gy
        if self.side != "both":
            deviation = min(deviation, 0) if self.side == "under" else max(deviation, 0)
        derivative = 2 * deviation if self.power == 2 else np.sign(deviation)
        return Score(abs(deviation) ** self.power, derivative * by_dose, derivative * by_weight)

    def _mean(self, dose: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        total = weights.sum()
        if self.a == 1:
            mean = float(weights @ dose / total)
            return mean, weights / total, (dose - mean) / total
        floored = np.maximum(dose, _NO_DOSE_GY)
        logs = self.a * np.log(floored)
        peak = logs.max()
        powers = np.exp(logs - peak)
        average = weights @ powers / total
        mean = float(np.exp((np.log(average) + peak) / self.a))
        powers /= average
        by_dose = weights / total * powers * (mean / floored)
        if 0 < self.a < 1:
            # The true derivative at zero dose is infinite, which no solver can follow.
            by_dose[dose <= _NO_DOSE_GY] = 0
        return mean, by_dose, mean / (self.a * total) * (powers - 1)


class StandardDeviation(Criterion):
    """``sqrt(sum(w * (dose - mean)**2) / (sum(w) - 1))``, and 0 for one voxel or less."""

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        total = weights.sum()
        deviation = dose - weights @ dose / total
        variance = weights @ deviation**2 / (total - 1) if total > 1 else 0.0
        if variance == 0:
            return Score(0.0, np.zeros_like(dose), np.zeros_like(dose))
        spread = float(np.sqrt(variance))
        scale = 1 / (spread * (total - 1))
        return Score(spread, scale * weights * deviation, scale / 2 * (deviation**2 - variance))
