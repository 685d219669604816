"""The dose grid, structures on it, and reading a cube between voxel centres."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Floats, Indices, Mask
from ..runtime.compiled import compiled


@dataclass(frozen=True)
class VoxelGrid:
    """An axis-aligned grid in LPS millimetres.

    Vectors are ordered (x, y, z). Cubes are indexed ``[z, y, x]``, and a voxel's number is its
    index in the flattened cube.
    """

    size: tuple[int, int, int]
    spacing_mm: tuple[float, float, float]
    origin_mm: tuple[float, float, float]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.size[::-1]

    @property
    def n_voxels(self) -> int:
        return math.prod(self.size)

    @property
    def voxel_cc(self) -> float:
        return math.prod(self.spacing_mm) / 1000

    def axis_mm(self, axis: int) -> Floats:
        """Return the voxel centres along x (0), y (1) or z (2)."""
        return self.origin_mm[axis] + self.spacing_mm[axis] * np.arange(self.size[axis])

    def ends_mm(self) -> Floats:
        """Return the first and the last voxel's centres."""
        return self.origin_mm + np.outer([0, 1], (np.array(self.size) - 1) * self.spacing_mm)

    def cells(self, voxels: Indices) -> Indices:
        """Return the (x, y, z) index of each voxel."""
        return np.column_stack(np.unravel_index(voxels, self.shape)[::-1])

    def positions_mm(self, voxels: Indices) -> Floats:
        return self.cells(voxels) * np.array(self.spacing_mm) + self.origin_mm

    def steps(self, vectors_mm: Floats) -> Floats:
        """Express vectors in voxels, rounded so that a whole number of voxels is exactly whole."""
        return np.round(vectors_mm / np.array(self.spacing_mm), 12)

    def box(self, low: Indices, size: Indices) -> "VoxelGrid":
        """Return the part of the grid that begins at this (x, y, z) index."""
        origin = self.origin_mm + low * np.array(self.spacing_mm)
        return VoxelGrid(tuple(size.tolist()), self.spacing_mm, tuple(origin.tolist()))


class Cover(NamedTuple):
    """The share of a structure at any place: `cube`, read at ``place * scale + offset``."""

    cube: np.ndarray
    scale: tuple[float, float, float] = (1.0, 1.0, 1.0)
    offset: tuple[float, float, float] = (0.0, 0.0, 0.0)
    #: False takes the voxel in which the place lies.
    interpolated: bool = True


@dataclass(frozen=True, eq=False)
class GridStructure:
    """The voxels of a structure, in rising order, and the share of each that lies inside it."""

    name: str
    is_target: bool
    grid: VoxelGrid
    voxels: Indices
    shares: Floats
    #: The same structure in each later phase of a CT, where it has contours of its own there.
    elsewhere: tuple["GridStructure", ...] = ()

    @classmethod
    def from_cube(
        cls, name: str, is_target: bool, grid: VoxelGrid, cube: np.ndarray
    ) -> "GridStructure":
        voxels = np.flatnonzero(cube)
        return cls(name, is_target, grid, voxels, cube.ravel()[voxels].astype(np.float64))

    @cached_property
    def volume(self) -> float:
        """The volume in voxels."""
        return float(self.shares.sum())

    @property
    def cells(self) -> Floats:
        """The (x, y, z) voxel coordinates of the points."""
        return self.grid.cells(self.voxels).astype(np.float64)

    def on(self, image: int) -> "GridStructure":
        return self.elsewhere[image - 1] if image and self.elsewhere else self

    def carried_to(self, image: int) -> "GridStructure":
        """The voxels of a grid stay where they are."""
        return self

    def cover(self) -> Cover:
        return Cover(self.cube())

    def mask(self) -> Mask:
        mask = np.zeros(self.grid.shape, dtype=bool)
        mask.ravel()[self.voxels] = True
        return mask

    def cube(self) -> Floats:
        cube = np.zeros(self.grid.shape)
        cube.ravel()[self.voxels] = self.shares
        return cube


@compiled(nogil=True, forceinline=True)
def value_at(cube: Floats, x: float, y: float, z: float) -> float:
    """Interpolate a cube linearly at a voxel coordinate. It is zero beyond its edge."""
    nz, ny, nx = cube.shape
    i, j, k = math.floor(x), math.floor(y), math.floor(z)
    total = 0.0
    for corner in range(8):
        a, b, c = i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2)
        weight = (1 - abs(x - a)) * (1 - abs(y - b)) * (1 - abs(z - c))
        if weight > 0 and 0 <= a < nx and 0 <= b < ny and 0 <= c < nz:
            total += weight * cube[c, b, a]
    return total


@compiled(nogil=True, forceinline=True)
def clamped_value_at(cube: Floats, x: float, y: float, z: float) -> float:
    """Interpolate like `value_at`, but continue the cube's edge values outward."""
    nz, ny, nx = cube.shape
    return value_at(
        cube, min(max(x, 0.0), nx - 1.0), min(max(y, 0.0), ny - 1.0), min(max(z, 0.0), nz - 1.0)
    )


@compiled(nogil=True, forceinline=True)
def inner_value_at(cube: Floats, x: float, y: float, z: float) -> float:
    """Interpolate quickly, where the voxel coordinate is known to have all eight neighbours."""
    i, j, k = np.uint64(x), np.uint64(y), np.uint64(z)
    i1, j1, k1 = i + np.uint64(1), j + np.uint64(1), k + np.uint64(1)
    a, b, c = x - i, y - j, z - k
    below = (1 - b) * ((1 - a) * cube[k, j, i] + a * cube[k, j, i1])
    below += b * ((1 - a) * cube[k, j1, i] + a * cube[k, j1, i1])
    above = (1 - b) * ((1 - a) * cube[k1, j, i] + a * cube[k1, j, i1])
    above += b * ((1 - a) * cube[k1, j1, i] + a * cube[k1, j1, i1])
    return (1 - c) * below + c * above


@compiled(nogil=True, forceinline=True)
def nearest_value_at(cube: np.ndarray, x: float, y: float, z: float) -> float:
    """Return the voxel in which a voxel coordinate lies, or zero beyond the cube's edge."""
    nz, ny, nx = cube.shape
    if -0.5 <= x < nx - 0.5 and -0.5 <= y < ny - 0.5 and -0.5 <= z < nz - 0.5:
        return 1.0 * cube[np.uint64(z + 0.5), np.uint64(y + 0.5), np.uint64(x + 0.5)]
    return 0.0


@compiled(nogil=True, inline="always")
def share_at(cover: Cover, x: float, y: float, z: float) -> float:
    cube, scale, offset, interpolated = cover
    x, y, z = x * scale[0] + offset[0], y * scale[1] + offset[1], z * scale[2] + offset[2]
    return value_at(cube, x, y, z) if interpolated else nearest_value_at(cube, x, y, z)


@compiled(nogil=True)
def interpolate(cube: Floats, points: Floats, clamp: bool) -> Floats:
    """Interpolate a cube at (x, y, z) voxel coordinates, one point a row."""
    values = np.empty(len(points))
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        values[n] = clamped_value_at(cube, x, y, z) if clamp else value_at(cube, x, y, z)
    return values


def grid_over(box_mm: Floats, like: VoxelGrid) -> VoxelGrid:
    """Return the part of a grid, continued without end, that holds a box's two corners."""
    low, high = np.round(like.steps(box_mm - like.origin_mm), 6)
    first = np.floor(low).astype(int)
    return like.box(first, np.ceil(high).astype(int) - first + 1)
