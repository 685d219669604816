"""Multiple Coulomb scattering in water."""

import numpy as np

from ...runtime.arrays import Floats
from .ranges import PROTON_MEV, energy_at

#: Mass number and charge.
PARTICLES = {"protons": (1, 1), "helium": (4, 2), "carbon": (12, 6), "oxygen": (16, 8)}

_SCATTERING_LENGTH_MM = 469.0


def scattering_power(ranges_mm: Floats, first_mm: float, radiation: str = "protons") -> Floats:
    """Return what a mm adds to the variance of the angle, where a beam has some residual ranges.

    Notes
    -----
    This is the differential Moliere power of B. Gottschalk, Med. Phys. 37 (2010) 352. It depends
    on the range that the beam began with, because single scatters take time to become a Gaussian.
    """
    mass, charge = PARTICLES[radiation]
    # An ion is as fast as a proton whose range is charge^2 / mass times its own.
    mev = energy_at(np.maximum(np.append(first_mm, ranges_mm) * charge**2 / mass, 1))
    first, pv = np.split(mev * (mev + 2 * PROTON_MEV) / (mev + PROTON_MEV), [1])
    slowed, fast = np.log10(np.maximum(1 - (pv / first) ** 2, 1e-4)), np.log10(pv)
    factor = np.maximum(0.5244 + 0.1975 * slowed + (0.2320 - 0.0098 * slowed) * fast, 0)
    return factor * (15 * charge / (mass * pv)) ** 2 / _SCATTERING_LENGTH_MM
