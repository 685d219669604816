"""Range shifters, and how they scatter a beam."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from .ranges import PROTON_MEV, energy_at

#: Mass number and charge.
PARTICLES = {"protons": (1, 1), "helium": (4, 2), "carbon": (12, 6), "oxygen": (16, 8)}

#: Acrylic and polycarbonate: their stopping power relative to water, and their scattering length
#: in mm of water. Water's own is 469 mm.
_PLASTIC, _SCATTERING_MM = 1.15, 520.0

_SLICES = 64


class Shifter(NamedTuple):
    """A plastic slab in the beam. With no thickness there is none."""

    wet_mm: float = 0.0
    #: From its downstream face to the isocentre.
    distance_mm: float = 0.0

    def scatter(self, range_mm: float, radiation: str) -> Floats:
        """Return the variance of the beam's angle where it leaves, and that angle's covariance
        with its position.

        Notes
        -----
        These are Fermi-Eyges moments of the differential Moliere scattering power: B. Gottschalk,
        Med. Phys. 37 (2010) 352.
        """
        mass, charge = PARTICLES[radiation]
        left_mm = self.wet_mm * (np.arange(_SLICES) + 0.5) / _SLICES
        # An ion is as fast as a proton whose range is charge^2 / mass times its own.
        ranges_mm = np.append(range_mm, range_mm - self.wet_mm + left_mm) * charge**2 / mass
        mev = energy_at(np.maximum(ranges_mm, 1))
        first, pv = np.split(mev * (mev + 2 * PROTON_MEV) / (mev + PROTON_MEV), [1])
        slowed, fast = np.log10(np.maximum(1 - (pv / first) ** 2, 1e-4)), np.log10(pv)
        factor = np.maximum(0.5244 + 0.1975 * slowed + (0.2320 - 0.0098 * slowed) * fast, 0)
        power = factor * (15 * charge / (mass * pv)) ** 2 / _SCATTERING_MM
        return self.wet_mm * np.array([power.mean(), (power * left_mm / _PLASTIC).mean()])
