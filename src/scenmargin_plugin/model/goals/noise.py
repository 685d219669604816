"""Taking the effect of noise out of a DVH.

Noise widens a DVH, so it lowers a D98 and raises a D2. Around each volume, the doses are taken to
be spread as a Gaussian is, whose variance is then the true one plus the noise's. To first order in
the noise, that is exact for any spread.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...runtime.arrays import Floats

#: The volumes at which a DVH is corrected, as normal deviates; and the nodes that a slope spans.
_STEP = 0.3
_DEVIATES = _STEP * np.arange(-18, 19)
_REACH = 2
#: The noise is averaged over the points between these nodes, and over at most so many in all.
_BANDS = slice(10, 27, 3)
_MOST_POINTS = 3000
#: No less of a DVH's variance is taken to be real, since the correction is then unsteady.
_LEAST_REAL = 0.15


class Denoising(NamedTuple):
    """Rising doses of a noisy DVH, and the true ones at the same volumes."""

    noisy_gy: Floats
    true_gy: Floats

    @classmethod
    def of(cls, dose_at: Callable[[Floats], Floats], dose: Floats, variance: Floats) -> "Denoising":
        """`dose_at` reads the DVH of some points, each with a dose and a variance."""
        nodes, step = dose_at(100 * ndtr(-_DEVIATES)), _REACH * _STEP
        below, noisy, above = nodes[: -2 * _REACH], nodes[_REACH:-_REACH], nodes[2 * _REACH :]
        width = np.maximum((above - below) / (2 * step), 1e-9)
        bend = (above + below - 2 * noisy) / step**2
        noise = _variance_at(noisy, nodes[_BANDS], dose, variance)
        surplus = width - np.sqrt(np.maximum(width**2 - noise, _LEAST_REAL * width**2))
        true = noisy - surplus * (_DEVIATES[_REACH:-_REACH] + bend / width)
        return cls(noisy, np.sort(true).clip(min=0))

    def true(self, noisy_gy: Floats) -> Floats:
        return noisy_gy + np.interp(noisy_gy, self.noisy_gy, self.true_gy - self.noisy_gy)

    def noisy(self, true_gy: float) -> float:
        return true_gy + float(np.interp(true_gy, self.true_gy, self.noisy_gy - self.true_gy))


def _variance_at(doses_gy: Floats, edges_gy: Floats, dose: Floats, variance: Floats) -> Floats:
    some = slice(None, None, -(-len(dose) // _MOST_POINTS))
    bands = np.searchsorted(edges_gy, dose[some])
    counts = np.bincount(bands)
    means = (
        np.bincount(bands, of[some])[counts > 0] / counts[counts > 0] for of in (dose, variance)
    )
    return np.interp(doses_gy, next(means), next(means))
