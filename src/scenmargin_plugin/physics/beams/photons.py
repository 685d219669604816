"""A photon beam after Bortfeld, Schlegel and Rhein, Med. Phys. 20 (1993) 311.

Its dose is a sum of a few components. Each is the fluence convolved with a radial kernel in the
isocentre plane, times a function of depth, times the inverse square of the distance to the source.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats
from .frame import Frame


class Bixel(NamedTuple):
    """What one square of the fluence gives."""

    width_mm: float
    #: The sigma of the source's blur, in the isocentre plane.
    penumbra_mm: float
    #: (components, radii), in Gy for each mm^2 of unit fluence.
    kernels: Floats
    radii_mm: Floats
    #: For each mm of depth: the attenuation of the primary photons, and each component's build-up.
    attenuation: float
    build_ups: Floats
    #: The step of the toolkit's convolution. A kernel's peak is one sample of it, so the absolute
    #: dose depends on it.
    step_mm: float
    #: A bixel gives nothing beyond this distance from its ray, in the isocentre plane.
    cutoff_mm: float

    def depth_doses(self, depths_mm: Floats) -> Floats:
        """Return the functions of depth, of shape (components, depths)."""
        build_ups = self.build_ups[:, None]
        rise = np.exp(-self.attenuation * depths_mm) - np.exp(-build_ups * depths_mm)
        return build_ups / (build_ups - self.attenuation) * rise

    def planes(self, offsets_mm: Floats, added_variance: float) -> Floats:
        """Return the components at some offsets from the ray along both axes, after a further blur.

        The variance may be negative. The shape is (components, offsets, offsets).
        """
        # As in the toolkit, the square is a whole number of steps.
        count = int(self.width_mm // self.step_mm)
        square_mm = self.step_mm * (np.arange(count) - (count - 1) / 2)
        variance = self.penumbra_mm**2 + added_variance
        reach_mm = self.cutoff_mm + self.width_mm + 5 * np.sqrt(variance)
        half = int(min(reach_mm, self.radii_mm[-1]) / self.step_mm)
        places_mm = self.step_mm * np.arange(-half, half + 1)
        radii_mm = np.hypot(places_mm, places_mm[:, None])
        kernels = np.array([np.interp(radii_mm, self.radii_mm, k, right=0) for k in self.kernels])

        apart_mm = offsets_mm[:, None, None] - places_mm[:, None] - square_mm
        blurred = np.exp(-0.5 * apart_mm**2 / variance).sum(axis=2)
        blurred *= self.step_mm**2 / np.sqrt(2 * np.pi * variance)
        # Samples at the cut-off count by the share of their cell that is within it.
        inward = (self.cutoff_mm - np.hypot(offsets_mm, offsets_mm[:, None])) / np.diff(offsets_mm)[
            0
        ]
        return blurred @ kernels @ blurred.T * np.clip(inward + 0.5, 0, 1)


class PhotonField(NamedTuple):
    """One beam's bixels, and what each gives."""

    frame: Frame
    #: (bixels, 2): where each crosses the isocentre plane.
    spots_mm: Floats
    bixel: Bixel
