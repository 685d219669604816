"""Depth doses that a user has measured, for any energy between theirs."""

import numpy as np

from ...runtime.arrays import Floats
from ...text.messages import InputError
from ..beams.curves import Curve, distal_mm, fall_mm
from ..beams.ranges import range_at
from .water import FALL_SIGMAS, SHARPEST_MM, Water

_LEAST_POINTS = 10

#: A measured range may be off that of its energy by this share, and as many mm.
_RANGE_SHARE = 0.05
_RANGE_MM = 5.0


class Measured:
    """Gives the shape and the range. The area, the widths and the LET are those of `Water`."""

    def __init__(self, rows: Floats, water: Water) -> None:
        """Each row has a nominal energy, a depth and a relative dose."""
        self.energies_mev, self._water = np.unique(rows[:, 0]), water
        self._curves = [_checked(rows[rows[:, 0] == e, 1:], e) for e in self.energies_mev]
        if len(self._curves) < 2:
            raise InputError("The measured depth doses need at least two energies.")
        self._ranges_mm = np.array([distal_mm(*curve, 0.8) for curve in self._curves])
        self._sigmas_mm = np.maximum([fall_mm(*c) / FALL_SIGMAS for c in self._curves], SHARPEST_MM)

    def range_mm(self, energy_mev: Floats) -> Floats:
        excess = self._ranges_mm - range_at(self.energies_mev)
        return range_at(energy_mev) + np.interp(energy_mev, self.energies_mev, excess)

    def sigma_mm(self, energy_mev: Floats) -> Floats:
        return np.interp(energy_mev, self.energies_mev, self._sigmas_mm)

    def reshaped(self, derived: Curve, energy_mev: float) -> Curve:
        """Give a curve of the right range and spread what its measured neighbours differ by."""
        place = np.interp(energy_mev, self.energies_mev, np.arange(len(self._curves)))
        shares = np.maximum(1 - np.abs(place - np.arange(len(self._curves))), 0)
        factor = sum(shares[n] * self._factor(n, derived) for n in np.flatnonzero(shares).tolist())
        dose = derived.dose * factor
        area, measured_area = (
            np.trapezoid(values, derived.depths_mm) for values in (derived.dose, dose)
        )
        return derived._replace(dose=dose * area / measured_area)

    def _factor(self, n: int, wanted: Curve) -> Floats:
        """Return a measured curve over its derived one, at the depths that match another's."""
        (depths_mm, dose), calculated = self._curves[n], self._water.curve(*self._sizes(n))
        derived = np.interp(depths_mm, calculated.depths_mm, calculated.dose, right=0)
        known = derived > 0.05 * derived.max()  # Beyond that, noise would decide.
        factor = (dose * derived.sum() / dose.sum())[known] / derived[known]
        # The plateau stretches with the range, and the peak with its own width.
        there, here = (
            np.array([0, max(c.range_mm - 4 * c.fall_mm, 0.1), c.range_mm + 4 * c.fall_mm])
            for c in (wanted, calculated)
        )
        return np.interp(np.interp(wanted.depths_mm, there, here), depths_mm[known], factor)

    def _sizes(self, n: int) -> tuple[float, float]:
        return float(self._ranges_mm[n]), float(self._sigmas_mm[n])


def _checked(points: Floats, energy_mev: float) -> tuple[Floats, Floats]:
    depths_mm, dose = points[np.argsort(points[:, 0])].T
    subject = f"The measured depth dose of {energy_mev:g} MeV"
    if len(depths_mm) < _LEAST_POINTS or not np.diff(depths_mm).all():
        raise InputError(f"{subject} needs at least {_LEAST_POINTS} depths, and each only once.")
    if not (dose[0] < 0.8 * dose.max() and dose[-1] < 0.2 * dose.max() and energy_mev > 0):
        raise InputError(f"{subject} must run from the plateau to below 20 % behind the peak.")
    found, usual = distal_mm(depths_mm, dose, 0.8), float(range_at(np.array(energy_mev)))
    if abs(found - usual) > _RANGE_SHARE * usual + _RANGE_MM:
        raise InputError(
            f"{subject} has a range of {found:.1f} mm, where about {usual:.0f} is expected. Are "
            "the depths in mm of water?"
        )
    return depths_mm, dose.clip(min=0)
