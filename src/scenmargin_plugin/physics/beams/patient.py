"""What the beams pass through."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.geometry import VoxelGrid
from ...model.region import Region, slices
from ...runtime.arrays import Floats, Indices
from ...text.messages import InputError


@dataclass(frozen=True, eq=False)
class Patient:
    """The CT, cut down to the box that has any density."""

    #: All structures together. As in the toolkit, nothing outside them has a dose.
    inside: Region
    #: The box's first voxel, and its CT numbers.
    low: Indices
    hu: np.ndarray
    #: Rows of CT number and relative stopping power, by rising CT number.
    calibration: Floats
    #: True if all that is outside the structures counts as vacuum.
    in_vacuum: bool
    #: Regions with a stopping power of their own. A later one paints over an earlier.
    overrides: Sequence[tuple[Region, float]] = ()

    @classmethod
    def of(cls, hu: np.ndarray, inside: Region, calibration: Floats, in_vacuum: bool) -> "Patient":
        low, high = np.zeros(3, dtype=int), np.array(inside.image.size)
        if in_vacuum:  # With a layer of it, to interpolate toward.
            low, high = np.maximum(inside.low - 1, low), np.minimum(inside.high + 1, high)
        return cls(inside, low, hu[slices(low, high)].copy(), calibration, in_vacuum)

    @property
    def grid(self) -> VoxelGrid:
        return self.inside.image.box(self.low, np.array(self.hu.shape[::-1]))

    @property
    def corners_mm(self) -> Floats:
        """The box's eight outer corners."""
        grid = self.grid
        ends = [(-0.5, count - 0.5) for count in grid.size]
        return np.array(list(itertools.product(*ends))) * grid.spacing_mm + grid.origin_mm

    def stopping_power(self, dtype: type) -> Floats:
        """Return the box's stopping power, relative to water."""
        cube: Floats = np.empty(self.hu.shape, dtype)
        for plane, numbers in zip(cube, self.hu, strict=True):
            plane[:] = np.interp(numbers, *self.calibration.T)
        for region, value in self.overrides:
            cube[slices(region.low - self.low, region.high - self.low)][region.mask] = value
        if self.in_vacuum:
            cube[~self.inside.cube(self.low, self.low + self.grid.size)] = 0
        if not np.isfinite(cube.sum()):
            raise InputError("The CT or its calibration table holds values that are not finite.")
        return cube

    @cached_property
    def density(self) -> Floats:
        """The stopping power for tracing: its last planes are doubled, so all have a next one."""
        return np.ascontiguousarray(np.pad(self.stopping_power(np.float32), (0, 1), "edge"))
