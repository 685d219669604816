"""Range shifters, and how they scatter a beam."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats
from .scattering import scattering_power

#: Acrylic and polycarbonate, relative to water: their stopping power, and their scatter for each mm
#: of water-equivalent depth.
PLASTIC = 1.15
PLASTIC_SCATTER = 469 / 520

_SLICES = 64


class Shifter(NamedTuple):
    """A plastic slab in the beam. With no thickness there is none."""

    wet_mm: float = 0.0
    #: From its downstream face to the isocentre.
    distance_mm: float = 0.0

    def scatter(self, range_mm: float, radiation: str) -> Floats:
        """Return the variance of the beam's angle where it leaves, and that angle's covariance
        with its position: the first two of Fermi and Eyges's moments."""
        left_mm = self.wet_mm * (np.arange(_SLICES) + 0.5) / _SLICES
        ranges_mm = range_mm - self.wet_mm + left_mm
        power = PLASTIC_SCATTER * scattering_power(ranges_mm, range_mm, radiation)
        return self.wet_mm * np.array([power.mean(), (power * left_mm / PLASTIC).mean()])
