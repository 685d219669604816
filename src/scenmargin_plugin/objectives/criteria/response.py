"""Tumour control and normal-tissue complication, as products with the weights for exponents.

Both rest on the Poisson response of a uniformly irradiated structure,
``P(d) = 2 ** -exp(e * gamma * (1 - d / D50))``.

Källman, Ågren and Brahme, Int. J. Radiat. Biol. 62 (1992) 249.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ...runtime.arrays import Floats
from .base import Criterion, Score, VoxelPenalty


@dataclass(frozen=True)
class _Response:
    d50_gy: float
    gamma: float

    @property
    def slope(self) -> float:
        return -math.e * self.gamma / self.d50_gy

    def log_log(self, dose: Floats) -> Floats:
        """Return ``log(-log P(dose))``, which is linear in dose."""
        return math.log(math.log(2)) + self.slope * (dose - self.d50_gy)


class TumourControl(_Response, VoxelPenalty):
    """``-log TCP``, where ``TCP = prod(P(dose) ** (w / volume))``."""

    def penalty(self, dose: Floats) -> tuple[Floats, Floats]:
        penalty = np.exp(self.log_log(dose))
        return penalty, self.slope * penalty


@dataclass(frozen=True)
class Complication(_Response, Criterion):
    """``-log(1 - NTCP)``, where ``NTCP**s = 1 - prod((1 - P(dose)**s) ** (w / volume))``.

    Every probability is carried as ``log(-log p)``, so that neither 0 nor 1 is ever reached.
    """

    seriality: float

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        log_s = math.log(self.seriality)
        spared, spared_slope = _complement(self.log_log(dose) + log_s)
        all_spared = logsumexp(spared, b=weights / volume, keepdims=True)
        injured, injured_slope = _complement(all_spared)
        healthy, healthy_slope = _complement(injured - log_s)
        value = math.exp(healthy[0])
        by_weight = value * healthy_slope * injured_slope * np.exp(spared - all_spared) / volume
        return Score(value, by_weight * weights * spared_slope * self.slope, by_weight)


def _complement(t: Floats) -> tuple[Floats, Floats]:
    """Map ``log(-log p)`` to ``log(-log(1 - p))``; return that and its derivative."""
    x = np.exp(np.minimum(t, 300))
    safe = np.clip(x, 1e-17, 40)
    # Two forms of log(1 - exp(-x)), each exact on its own side of 1.
    minus_log = -np.where(
        safe < 1, np.log(-np.expm1(-safe)), np.log1p(-np.exp(-np.maximum(safe, 1)))
    )
    near_one, near_zero = x < 1e-17, x > 40
    minus_log = np.where(near_one, -t, minus_log)
    value = np.where(near_zero, -x, np.log(minus_log))
    slope = np.where(near_zero, -x, -safe / np.expm1(safe) / minus_log)
    return value, slope
