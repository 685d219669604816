"""One energy's dose in water."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats

#: From MeV cm^2 / g for one primary to Gy mm^2 for a million.
DOSE_UNIT = 1.6021766208e-2

#: From MeV in water for one primary to Gy mm^3 for a million.
GRAY_MM3_PER_MEV = 10 * DOSE_UNIT

#: The water-equivalent thickness of a millimetre of air.
AIR = 0.0011

#: The full width at half the maximum of a Gaussian whose sigma is 1.
FWHM = float(np.sqrt(8 * np.log(2)))


class Curve(NamedTuple):
    """What water makes of a beam that has no width, by depth."""

    depths_mm: Floats
    #: The integral across the beam, in Gy mm^2 for a million particles.
    dose: Floats
    #: The sigmas of the core and of the nuclear halo, and the halo's share of the dose.
    core_mm: Floats
    halo_mm: Floats
    halo_share: Floats
    #: The dose-averaged LET in keV/um; NaN where the machine has none.
    let: Floats

    @property
    def peak_mm(self) -> float:
        return float(self.depths_mm[self.dose.argmax()])

    @property
    def range_mm(self) -> float:
        return distal_mm(self.depths_mm, self.dose, 0.8)

    @property
    def fall_mm(self) -> float:
        return fall_mm(self.depths_mm, self.dose)


class Spectrum(NamedTuple):
    """One energy's particles, as a Monte Carlo takes them."""

    #: The mean depth at which they stop in water, and its sigma with the straggling.
    range_mm: float
    sigma_mm: float
    #: What each leaves in water, if the machine's doses rest on that and not on a count of them.
    absorbed_mev: float | None = None


def distal_mm(depths_mm: Floats, dose: Floats, share: float) -> float:
    """Return the depth behind the peak at which the dose has fallen to a share of it."""
    peak = dose.argmax()
    falling = np.minimum.accumulate(dose[peak:]) / dose[peak]
    return float(np.interp(-share, -falling, depths_mm[peak:]))


def fall_mm(depths_mm: Floats, dose: Floats) -> float:
    """Return the distance in which the dose falls from 80 to 20 % of its peak."""
    return distal_mm(depths_mm, dose, 0.2) - distal_mm(depths_mm, dose, 0.8)
