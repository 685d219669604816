"""The range of protons in water, from Bethe's formula."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ...runtime.arrays import Floats

PROTON_MEV = 938.272

#: Water's mean excitation energy after ICRU Report 90, for which today's beam models are tuned.
_EXCITATION_EV = 78.0
_ELECTRON_EV = 510_999.0
_MEV_PER_MM = 0.0307075 * 0.55508

#: The formula fails for slow protons, so the first energy's range is given.
_ENERGIES_MEV = np.geomspace(1, 1000, 3000)
_FIRST_MM = 0.025

#: Scattering makes the depth shorter than the path.
DETOUR = 0.9988


def stopping_power(energy_mev: Floats) -> Floats:
    """Return it in MeV/mm."""
    gamma = 1 + energy_mev / PROTON_MEV
    beta_squared = 1 - gamma**-2
    logarithm = np.log(2 * _ELECTRON_EV * beta_squared * gamma**2 / _EXCITATION_EV)
    return _MEV_PER_MM * (logarithm / beta_squared - 1)


_RANGES_MM = DETOUR * (
    _FIRST_MM + cumulative_trapezoid(1 / stopping_power(_ENERGIES_MEV), _ENERGIES_MEV, initial=0)
)


def range_at(energy_mev: Floats) -> Floats:
    return np.interp(energy_mev, _ENERGIES_MEV, _RANGES_MM)


def energy_at(range_mm: Floats) -> Floats:
    return np.interp(range_mm, _RANGES_MM, _ENERGIES_MEV)
