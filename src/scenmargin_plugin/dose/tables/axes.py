"""Where a table's entries lie.

The entries are the coefficients of a B-spline: quadratic across the beam, and cubic in depth. Such
a spline follows a Gaussian as well as linear interpolation does with half the step, so a table has
a tenth of the entries, and stays in the processor's cache.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_lsq_spline

from ...runtime.arrays import Floats, Indices

#: A table is stored in slabs of so many depths, which fill one cache line. Each slab repeats the
#: last three of the one before, so that any four neighbours lie in one slab.
SLAB = 16
STEPS_PER_SLAB = 13

#: The scale of depth is tabulated so closely.
BINS_PER_MM = 4

#: The samples in each step of depth to which a curve is fitted.
_SAMPLES = 4


class Lattice(NamedTuple):
    """Even steps along one axis of the isocentre plane."""

    first_mm: float
    step_mm: float
    size: int

    @classmethod
    def around(cls, positions_mm: Floats, reach_mm: float, step_mm: float) -> "Lattice":
        """Return one that can be read up to some distance from the positions."""
        first_mm = positions_mm.min() - reach_mm - step_mm / 2
        size = math.ceil((positions_mm.max() + reach_mm - first_mm) / step_mm + 1.5)
        return cls(float(first_mm), float(step_mm), size)

    @property
    def places_mm(self) -> Floats:
        return self.first_mm + self.step_mm * np.arange(self.size)

    @property
    def ends_mm(self) -> Floats:
        """Between these, a point has the three entries that it needs."""
        return self.first_mm + self.step_mm * np.array([0.5, self.size - 1.5])

    @property
    def variance(self) -> float:
        """What the spline adds to the variance of whatever the entries hold."""
        return self.step_mm**2 / 4

    def coarser(self) -> "Lattice":
        """Return the lattice of twice the step, all of whose splines this one can hold."""
        return Lattice(self.first_mm - self.step_mm / 2, 2 * self.step_mm, self.size // 2 + 2)


class DepthScale(NamedTuple):
    """Steps in depth that are short only where the dose changes quickly."""

    #: The number of steps from the skin to each short bin of depth. The dose is 0 beyond the last.
    steps: Floats
    n_slabs: int

    @classmethod
    def of(cls, steps_mm: Floats) -> "DepthScale":
        """Take the longest step allowed in each bin, and shorten them to fill the last slab."""
        steps = np.append(0, np.cumsum(1 / (BINS_PER_MM * steps_mm)))
        n_slabs = math.ceil(steps[-1] / STEPS_PER_SLAB)
        return cls(
            (steps * ((STEPS_PER_SLAB * n_slabs - 0.001) / steps[-1])).astype(np.float32), n_slabs
        )

    @staticmethod
    def bins_mm(deepest_mm: float) -> Floats:
        """Return the middles of the bins that reach some depth."""
        return (np.arange(max(math.ceil(deepest_mm * BINS_PER_MM), 1)) + 0.5) / BINS_PER_MM

    @property
    def deepest_mm(self) -> float:
        return (len(self.steps) - 1) / BINS_PER_MM

    def slabs_between(self, least_mm: float, most_mm: float) -> range:
        """Return those that are read from one depth to another, with a bin to spare."""
        bins = [math.floor(BINS_PER_MM * least_mm) - 1, math.floor(BINS_PER_MM * most_mm) + 2]
        first, last = self.steps.take(bins, mode="clip") // STEPS_PER_SLAB
        return range(int(first), int(last) + 1)

    def entries_mm(self, steps: float = 0) -> Floats:
        """Return the depth at which each entry counts most, or that some steps further."""
        return self._depths_mm(self._entries() - 1.0 + steps)

    @property
    def samples_mm(self) -> Floats:
        """The depths at which `fitted` needs a curve."""
        return self._depths_mm(self._samples())

    def fitted(self, curves: Floats) -> Floats:
        """Return the entries that follow (curves, samples) best, of shape (curves, entries)."""
        knots = np.arange(-3.0, STEPS_PER_SLAB * self.n_slabs + 4)
        spline = make_lsq_spline(self._samples(), curves.T, knots, method="norm-eq")
        return spline.c[self._entries()].T

    def _entries(self) -> Indices:
        return np.ravel(STEPS_PER_SLAB * np.arange(self.n_slabs)[:, None] + np.arange(SLAB))

    def _samples(self) -> Floats:
        return (np.arange(_SAMPLES * STEPS_PER_SLAB * self.n_slabs) + 0.5) / _SAMPLES

    def _depths_mm(self, steps: Floats) -> Floats:
        return np.interp(steps, self.steps, np.arange(len(self.steps)) / BINS_PER_MM)


class Axes(NamedTuple):
    """A table is indexed [slab, v, u, depth in the slab]."""

    u: Lattice
    v: Lattice
    depth: DepthScale

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.depth.n_slabs, self.v.size, self.u.size, SLAB

    def coarser(self) -> "Axes":
        return Axes(self.u.coarser(), self.v.coarser(), self.depth)
