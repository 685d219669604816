"""Protons' dose in water, for any range and spread, from the toolkit's curves.

Those have a spread of their own, wider than many a machine's, and it cannot simply be taken out.
So each is divided by an analytic curve of the same range and spread. What is left is smooth, and
holds what the formula lacks: the nuclear build-up, and the absolute scale. The new curve is that
factor times the formula, blurred by the new spread.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...runtime.arrays import Floats
from ..beams.curves import Curve
from ..beams.ranges import range_at, stopping_power

#: With r the residual range, the stopping power goes as r to this power (Bortfeld, 1997).
_POWER = 1 / 1.77 - 1

#: The share of the protons that nuclear reactions take in a millimetre.
_LOSS = 0.0012

#: LET is averaged over the last so many mm of a track (Wilkens and Oelfke, 2003).
_TRACK_END_MM = 0.002

#: The dose falls from 80 to 20 % in so many sigmas of the range.
FALL_SIGMAS = 1.3

#: No range is taken to have a smaller sigma. No CT resolves it, and it would need many layers.
SHARPEST_MM = 0.7

#: A curve ends so many sigmas beyond its range, and has so many points in each.
_TAIL_SIGMAS = 4.5
_STEPS = 8

#: The depths, as shares of the range, at which a curve's shape is kept.
_PLACES = np.linspace(0, 1, 401)

#: The halo's sigma is averaged over about so many of them.
_HALO_PLACES = 20


def range_sigma_mm(energy_mev: Floats, spread_mev: Floats) -> Floats:
    """Return the standard deviation of the range, from straggling and the energy's spread."""
    straggling_mm = 0.12 * (range_at(energy_mev) / 10) ** 0.935
    return np.hypot(straggling_mm, spread_mev / stopping_power(energy_mev)).clip(min=SHARPEST_MM)


class Water:
    """Knows the toolkit's curves by their ranges alone: their energies are up to 1 % off."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        self._curves, self._ranges_mm = curves, np.array([curve.range_mm for curve in curves])
        self._shapes: dict[int, Floats] = {}

    def curve(self, range_mm: float, sigma_mm: float) -> Curve:
        place = np.interp(range_mm, self._ranges_mm, np.arange(len(self._ranges_mm)))
        below = min(int(place), len(self._curves) - 2)
        for number in {below, below + 1} - self._shapes.keys():
            self._shapes[number] = _shape(self._curves[number])
        near, far = self._shapes[below], self._shapes[below + 1]
        shape = near + (place - below) * (far - near)

        depths_mm, pristine = _pristine(range_mm, sigma_mm)
        *factors, core, halo_mm, share = (
            np.interp(depths_mm / range_mm, _PLACES, s) for s in shape
        )
        dose, product = _blurred(pristine * factors, _STEPS)
        kept = (depths_mm >= 0) & (dose > 0)
        # The plateau needs fewer points.
        kept &= (depths_mm > range_mm - 8 * sigma_mm) | (np.cumsum(kept) % _STEPS == 1)
        columns = (
            depths_mm,
            dose,
            core * range_mm,
            halo_mm,
            share,
            product / np.where(kept, dose, 1),
        )
        return Curve(*(column[kept] for column in columns))


def _pristine(range_mm: float, sigma_mm: float) -> tuple[Floats, Floats]:
    """Return even depths, and there the dose and dose times LET of protons that all stop together.

    Each value is the mean over its step, since both are infinite at the range.
    """
    step, tail = sigma_mm / _STEPS, int(_TAIL_SIGMAS * _STEPS)
    edges = step * np.arange(int(range_mm / step) + tail, -tail - 1, -1)
    left_mm = (edges[1:] + edges[:-1]) / 2
    powers = np.array([[_POWER + 1], [2 * _POWER + 1]])
    means = -np.diff((edges.clip(min=0) + _TRACK_END_MM) ** powers) / step
    return range_mm - left_mm, means * (1 + _LOSS * left_mm) / (1 + _LOSS * range_mm)


def _blurred(rows: Floats, steps: float) -> Floats:
    return gaussian_filter1d(rows, steps, mode="nearest", truncate=_TAIL_SIGMAS)


def _shape(curve: Curve) -> Floats:
    """Return at `_PLACES` the factors on the two formulas, the core's sigma as a share of the
    range, and the halo's sigma and share."""
    range_mm = curve.range_mm
    depths_mm, pristine = _pristine(range_mm, curve.fall_mm / FALL_SIGMAS)
    inside = depths_mm >= 0
    central = [
        np.interp(depths_mm[inside], curve.depths_mm, values, right=0)
        for values in (curve.dose, curve.dose * curve.let)
    ]
    # Blurred once more, so that a small misfit at the peak leaves no ripple.
    real, formula = (
        _blurred(rows, 2 * _STEPS)
        for rows in (np.array(central), _blurred(pristine, _STEPS)[:, inside])
    )
    at = _PLACES * range_mm
    factors = [np.interp(at, depths_mm[inside], row) for row in real / formula]
    core_mm, halo_mm, share = (np.interp(at, curve.depths_mm, row) for row in curve[2:5])
    # The halo's fitted sigma is noise wherever its share is small.
    counts = share + 1e-6
    logs, counts = _blurred(np.array([counts * np.log(halo_mm.clip(min=1)), counts]), _HALO_PLACES)
    return np.array([*factors, core_mm / range_mm, np.exp(logs / counts), share])
