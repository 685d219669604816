"""Bortfeld's analytic depth dose of protons in water.

T. Bortfeld, Med. Phys. 24 (1997) 2024. The constants are those that Plastimatch's implementation
of it uses. The formulas work in cm and MeV; the functions take and give mm.
"""

from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import gamma, pbdv

from ...runtime.arrays import Floats

#: Range = ALPHA * energy**P.
ALPHA = 0.0022
P = 1.77
#: Primaries lost to nuclear reactions a cm, and the share of their energy that stays local.
BETA = 0.012
GAMMA = 0.6
#: The share of the fluence in the spectrum's low-energy tail.
EPSILON = 0.1
ENERGY_SPREAD = 0.01

#: This many sigmas before the end of range, straggling no longer changes the curve.
_PLATEAU_SIGMAS = 30


def range_cm(energy_mev: float) -> float:
    return float(ALPHA * energy_mev**P)


def straggling_cm(energy_mev: float) -> float:
    """Return the spread of ranges, from straggling and the energy spread together."""
    reach = range_cm(energy_mev)
    return float(np.hypot(0.012 * reach**0.935, P * ENERGY_SPREAD * reach))


def depth_dose(depth_mm: Floats, energy_mev: float) -> Floats:
    """Return the dose for unit fluence, in MeV cm^2 / g."""
    reach, sigma = range_cm(energy_mev), straggling_cm(energy_mev)
    left = (reach - np.asarray(depth_mm, dtype=np.float64) / 10) / sigma
    near = left.clip(-_PLATEAU_SIGMAS, _PLATEAU_SIGMAS)

    def blurred_power(order: float) -> Floats:
        """Return (residual range)**(order - 1), convolved with the spread of ranges."""
        exact = gamma(order) / np.sqrt(2 * np.pi) * np.exp(-(near**2) / 4) * pbdv(-order, -near)[0]
        plateau = np.maximum(left, _PLATEAU_SIGMAS) ** (order - 1)
        return sigma ** (order - 1) * np.where(left > _PLATEAU_SIGMAS, plateau, exact)

    nuclear = BETA + GAMMA * BETA * P + EPSILON * P / reach
    dose = blurred_power(1 / P) + nuclear * blurred_power(1 / P + 1)
    return dose / (P * ALPHA ** (1 / P) * (1 + BETA * reach))


def peak_depth_mm(energy_mev: float) -> float:
    reach, sigma = 10 * range_cm(energy_mev), 10 * straggling_cm(energy_mev)
    found = minimize_scalar(
        lambda depth: -float(depth_dose(depth, energy_mev)), bounds=(reach - 3 * sigma, reach)
    )
    return float(found.x)


@cache
def energy_for_peak(depth_mm: float) -> float:
    """Return the energy whose Bragg peak lies at a depth."""
    ending_there = (depth_mm / 10 / ALPHA) ** (1 / P)
    return float(brentq(lambda e: peak_depth_mm(e) - depth_mm, ending_there, 1.1 * ending_there))
