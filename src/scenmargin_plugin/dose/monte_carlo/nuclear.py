"""What nuclei do to protons in water: how many they take out of the beam, and what comes out.

Per millimetre of water-equivalent depth, tissue and bone take about as many protons as water
does, so water stands for the patient. A range shifter has the same reactions, at plastic's rates.

References
----------
M. Fippel and M. Soukup, Med. Phys. 31 (2004) 2263: the cross sections, and the oxygen's recoil.
ICRU Report 63 (2000): the energy that leaves an oxygen nucleus, and its spectrum.
C. Kalbach, Phys. Rev. C 37 (1988) 2350: the angles at which it leaves.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...physics.beams.ranges import PROTON_MEV
from ...runtime.arrays import Floats

_OXYGEN_MEV = 14_895.1

#: What binds a proton in oxygen, and in the nucleus that oxygen and a proton make.
_BOUND_MEV = 12.1
_CAPTURED_MEV = 0.6

#: By the proton's energy in MeV: the shares of it that leave as protons and deuterons, and as
#: alpha particles and recoils. Neutrons, photons and the binding energy take the rest.
_SHARES = np.array(
    [
        (7, 0.142, 0.061),
        (10, 0.261, 0.122),
        (15, 0.345, 0.174),
        (23, 0.360, 0.215),
        (40, 0.428, 0.163),
        (70, 0.498, 0.115),
        (100, 0.534, 0.101),
        (150, 0.582, 0.081),
        (250, 0.633, 0.064),
    ]
)

#: Secondary protons that are slower than these shares of the first proton's energy carry the
#: `_QUANTILES` of all their energy. The first column is that energy in MeV.
_QUANTILES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_SPECTRA = np.array(
    [
        (10, 0, 0.23, 0.28, 0.31, 0.35, 0.41, 0.55),
        (20, 0, 0.21, 0.36, 0.50, 0.61, 0.67, 0.77),
        (40, 0, 0.17, 0.37, 0.53, 0.71, 0.82, 0.90),
        (100, 0, 0.12, 0.34, 0.55, 0.73, 0.90, 0.97),
        (150, 0, 0.10, 0.36, 0.59, 0.76, 0.91, 0.98),
        (250, 0, 0.09, 0.40, 0.62, 0.78, 0.90, 0.99),
    ]
)


def _sobol(bits: int) -> Floats:
    """Return Sobol's first points in the unit square. Importing SciPy's takes half a second."""
    points = np.zeros((2, 1), int)
    directions = np.full((2, 1), 1 << bits - 1)
    for _ in range(bits):
        points = np.hstack((points, points[:, ::-1] ^ directions))
        directions = directions >> 1 ^ directions * [[0], [1]]
    return (points + 0.5) / 2**bits


#: Even places, at which the outcomes of each reaction are listed.
_BY_ENERGY, _BY_ANGLE = _sobol(10)


class Outcomes(NamedTuple):
    """What one kind of reaction does in a millimetre of water, to a proton of one energy."""

    #: The chance that it happens.
    chance: float
    #: The mean energy of what is too heavy to go anywhere, for each reaction.
    local_mev: float
    #: Each proton that may come out: how many of it for each reaction, its energy, and the cosine
    #: of its angle with the first.
    counts: Floats
    energies_mev: Floats
    cosines: Floats


Reaction = Callable[[float], Outcomes]


def on_hydrogen(mev: float) -> Outcomes:
    """Two protons share the energy evenly at random, and both go on."""
    chance = 0.1 * (0.315 * mev**-1.126 + 3.78e-6 * mev) * (mev > 10)
    energies = mev * _BY_ENERGY
    cosines = np.sqrt(_BY_ENERGY * (mev + 2 * PROTON_MEV) / (energies + 2 * PROTON_MEV))
    return Outcomes(chance, 0.0, np.full(len(energies), 2 / len(energies)), energies, cosines)


def off_oxygen(mev: float) -> Outcomes:
    """The proton glances off, by some 15 degrees. Below 20 MeV that moves it too little to tell."""
    chance = 0.1 * (1.88 / mev + 4.0e-5 * mev - 0.01475) * (mev > 20)
    usual_mev = max(0.65 * np.exp(-0.0013 * mev) - 0.71 * np.exp(-0.0177 * mev), 0)
    recoils_mev = -usual_mev * np.log(_BY_ANGLE)
    cosines = 1 - _OXYGEN_MEV * recoils_mev / (mev * (mev + 2 * PROTON_MEV))
    counts = np.full(len(cosines), 1 / len(cosines))
    return Outcomes(chance, recoils_mev.mean(), counts, mev - recoils_mev, cosines.clip(min=-1))


def into_oxygen(mev: float) -> Outcomes:
    """The nucleus breaks up. Deuterons, which have a sixth of the energy, count as protons."""
    peak = 1.64 * (mev - 7.9) * np.exp(7.85 / max(mev, 7) - 0.064 * mev)
    chance = 1e-4 * (peak + 9.86) * (mev > 7)
    carried, local = _at(mev, _SHARES)
    energies = mev * np.interp(_BY_ENERGY, _QUANTILES, _at(mev, _SPECTRA))
    # The cosines are distributed as exp(slope * cosine).
    speed = (energies + _BOUND_MEV) / (mev + _CAPTURED_MEV)
    fast, slow = speed * min(mev, 130), speed * min(mev, 41)
    slope = 0.04 * fast + 1.8e-6 * fast**3 + 6.7e-7 * slow**4
    cosines = 1 + np.log(_BY_ANGLE + (1 - _BY_ANGLE) * np.exp(-2 * slope)) / slope
    return Outcomes(
        chance, local * mev, carried * mev / energies / len(energies), energies, cosines
    )


def _at(mev: float, table: Floats) -> list[float]:
    return [float(np.interp(mev, table[:, 0], column)) for column in table.T[1:]]


REACTIONS: Sequence[Reaction] = (on_hydrogen, off_oxygen, into_oxygen)

#: How many times as often each happens in plastic, for the same water-equivalent depth. That is the
#: mean of acrylic and polycarbonate. Their carbon counts as 0.80 of an oxygen nucleus where it
#: deflects a proton, and as 0.76 where it breaks up (ICRU Report 63, at 100 to 150 MeV).
IN_PLASTIC: Mapping[Reaction, float] = {on_hydrogen: 0.63, off_oxygen: 1.14, into_oxygen: 1.10}
