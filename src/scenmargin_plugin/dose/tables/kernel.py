"""What every beam's table is made by."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Mask
from ...runtime.vectors import aligned_zeros
from .axes import Axes
from .gaussians import Grading


class Fineness(NamedTuple):
    #: The step across the beam, as a share of the narrowest sigma.
    across: float
    #: The step in depth at a Bragg peak, as a share of its distal fall from 80 to 20 %.
    along: float
    grading: Grading
    #: A table ends so many of the widest halo's sigmas from the outermost spot.
    halo_reach: float
    #: A Gaussian ends so many of its sigmas from its centre.
    tail: float


#: For the hundreds of tables of an optimisation, and for the one that a plan is judged on.
COARSE_TABLES = Fineness(0.85, 0.7, Grading((1.14, 1.7), 0.01), 1.2, 3.6)
FINE_TABLES = Fineness(0.5, 0.4, Grading((1.03, 1.35), 3e-4), 3.6, 4.8)


class Part(NamedTuple):
    """One thread's share of a table: every so many slabs, from its number on."""

    number: int = 0
    of: int = 1


class Kernel(ABC):
    """The linear map from one beam's spot weights to its table, in Gy."""

    axes: Axes
    #: The precision of its tables.
    dtype: Any
    #: False if threads cannot share a table, whose one `Part` is then the whole.
    divisible = True

    @abstractmethod
    def fill(self, weights: Floats, table: Floats, part: Part) -> None:
        """Calculate one part of an empty table."""

    @abstractmethod
    def transposed(self, table: Floats, part: Part) -> Floats:
        """Run `fill` backward. The results of all parts add up to the whole."""

    @abstractmethod
    def single(self) -> "Kernel":
        """Return a copy in single precision, which is twice as fast."""

    @abstractmethod
    def squared(self) -> "Kernel":
        """Return the kernel of each spot's dose squared, roughly. It has the same axes."""

    def narrowed(self, spots: Mask) -> "Kernel":
        """Return a kernel that need only be right for the marked spots, if that is faster."""
        return self

    def times_let(self) -> "Kernel":
        """Return the kernel of dose times LET. It has the same axes."""
        raise TypeError("Only ions have an LET.")

    @property
    def n_bytes(self) -> int:
        """The size of a table."""
        return math.prod(self.axes.shape) * np.dtype(self.dtype).itemsize

    def zeros(self) -> Floats:
        return aligned_zeros(self.axes.shape, self.dtype)

    def table(self, weights: Floats) -> Floats:
        table = self.zeros()
        if weights.any():
            self.fill(weights, table, Part())
        return table
