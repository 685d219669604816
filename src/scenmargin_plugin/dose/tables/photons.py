"""From a photon beam's bixel weights to its table, and back."""

import copy
import math

import numpy as np
from scipy import fft

from ...physics.beams.photons import PhotonField
from ...runtime.arrays import Floats
from .axes import SLAB, Axes, DepthScale, Lattice
from .kernel import Fineness, Kernel, Part
from .knots import Knots, sharing

#: No patient is so thick that the dose would matter beyond this depth.
_DEEPEST_MM = 2000.0

#: The length that the steps in depth must resolve is that of the quickest build-up at the skin,
#: and grows by this share of the depth.
_GROWTH = 0.6


class PhotonKernel(Kernel):
    """Convolves the fluence with each component's kernel, by Fourier transforms."""

    #: The convolutions would be done again for each part.
    divisible = False

    def __init__(self, field: PhotonField, random_mm: float, fineness: Fineness) -> None:
        bixel, (source_mm, _) = field.bixel, field.frame.sources_mm
        step_mm = fineness.across * math.hypot(bixel.penumbra_mm, random_mm)
        # Evenly spaced bixels then all lie alike among the entries, and an open field is flat.
        step_mm = bixel.width_mm / math.ceil(bixel.width_mm / step_mm)
        reach_mm = bixel.cutoff_mm + step_mm
        u, v = (Lattice.around(places_mm, reach_mm, step_mm) for places_mm in field.spots_mm.T)
        lengths_mm = 1 / bixel.build_ups.max() + _GROWTH * DepthScale.bins_mm(_DEEPEST_MM)
        depth = DepthScale.of(fineness.along * lengths_mm)
        self.axes, self.dtype = Axes(u, v, depth), np.float64

        knots = Knots.on(u, field.spots_mm[:, 0]), Knots.on(v, field.spots_mm[:, 1])
        self._sharing = sharing(*knots, np.zeros(len(field.spots_mm), int))
        # The toolkit lays a kernel across its own ray, so it covers more of the isocentre plane.
        self._spot_gains = (1 + (field.spots_mm**2).sum(axis=1) / source_mm**2) ** 1.5
        # A look-up applies the inverse square of the distance along the axis, and this the rest.
        self._slant = 1 / (1 + (u.places_mm**2 + v.places_mm[:, None] ** 2) / source_mm**2)
        self._half = math.ceil(reach_mm / step_mm)
        offsets_mm = step_mm * np.arange(-self._half, self._half + 1)
        self._planes = bixel.planes(offsets_mm, random_mm**2 - knots[0].variance - u.variance)
        self._depth_doses = bixel.depth_doses(depth.samples_mm)
        self._sizes = [fft.next_fast_len(n + 1, real=True) for n in (v.size, u.size)]
        self._set_factors(self._planes, self._depth_doses)

    def _set_factors(self, planes: Floats, depth_doses: Floats) -> None:
        padded = np.zeros((len(planes), *self._sizes))
        padded[:, : planes.shape[1], : planes.shape[2]] = planes
        # The table reaches as far as the kernels, so nothing wraps around.
        centred = np.roll(padded, (-self._half, -self._half), axis=(1, 2))
        self._spectra = fft.rfft2(centred.astype(self.dtype))
        depths = self.axes.depth.fitted(depth_doses).reshape(len(planes), -1, SLAB)
        self._depths = depths.swapaxes(0, 1).astype(self.dtype, order="C")

    def fill(self, weights: Floats, table: Floats, part: Part) -> None:
        n_slabs, n_v, n_u, _ = table.shape
        fluence = (self._sharing @ (self._spot_gains * weights)).astype(self.dtype)
        spectra = fft.rfft2(fluence.reshape(n_v, n_u), self._sizes) * self._spectra
        planes = fft.irfft2(spectra, self._sizes)[:, :n_v, :n_u] * self._slant.astype(self.dtype)
        np.matmul(planes.reshape(len(planes), -1).T, self._depths, table.reshape(n_slabs, -1, SLAB))

    def transposed(self, table: Floats, part: Part) -> Floats:
        n_slabs, n_v, n_u, _ = table.shape
        slabs = table.reshape(n_slabs, -1, SLAB).swapaxes(1, 2)
        planes = (self._depths @ slabs).sum(axis=0).reshape(-1, n_v, n_u)
        spectra = fft.rfft2(planes * self._slant.astype(self.dtype), self._sizes)
        fluence = fft.irfft2((spectra * self._spectra.conj()).sum(axis=0), self._sizes)
        return self._spot_gains * (fluence[:n_v, :n_u].ravel().astype(float) @ self._sharing)

    def single(self) -> "PhotonKernel":
        made = copy.copy(self)
        made.dtype, made._spectra = np.float32, self._spectra.astype(np.complex64)
        made._depths = self._depths.astype(np.float32)
        return made

    def squared(self) -> "PhotonKernel":
        """The square of a sum has a component for each pair of components."""
        made, (one, other) = copy.copy(self), np.indices((len(self._planes),) * 2).reshape(2, -1)
        planes, doses = self._planes, self._depth_doses
        made._set_factors(planes[one] * planes[other], doses[one] * doses[other])
        return made
