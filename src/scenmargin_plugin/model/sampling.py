"""Points inside a structure's own voxels, at which its dose is read.

The points of a grid lie at few depths, and at one distance from a flat surface. An optimiser
shapes the dose between them, and an index moves when they do. So each cell of a lattice gets one
point, at a place within it that differs from cell to cell, and keeps it if it is in the structure.
Every part of the structure is then as likely to be read as any other.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Floats
from .geometry import Cover, GridStructure, VoxelGrid
from .region import Region

#: How a point's place in its cell moves with the cell's z, y and x index: a row for each. Roots of
#: primes fill the cell evenly along any line of cells, as random numbers would not.
_DRIFT = np.sqrt([[2, 7, 41], [3, 13, 29], [19, 5, 11]]) % 1

#: Away from the targets, the lattice's step is this many times as long.
THINNING = 2

#: Bragg peaks, and with them steep gradients, lie within this distance of a target and its margin.
#: They lie further only in lung or air, where they are drawn out as much.
NEAR_MM = 15.0

#: Nothing is gained by finer steps than this, unless the CT's voxels are smaller.
_FINEST_MM = 0.25


class Sampling(NamedTuple):
    """How closely structures are sampled."""

    #: The longest step near the targets.
    step_mm: float
    #: A small structure gets a shorter step, for about this many points.
    least_points: int
    #: A structure that would have more points than this is thinned away from the targets.
    thinned_above: int
    #: Different phases give points that have nothing in common.
    phase: float

    def is_large(self, region: Region) -> bool:
        """True if a region has enough points at the longest step."""
        return 1000 * region.volume_cc > self.least_points * self.step_mm**3

    def shared(self, number: int, count: int) -> "Sampling":
        """Return one of several samplings that together have as many points as this one."""
        return self._replace(
            step_mm=self.step_mm * count ** (1 / 3),
            thinned_above=self.thinned_above // count,
            phase=self.phase + number / count,
        )


#: The optimiser's points, and those that a plan is judged on.
PLANNING = Sampling(step_mm=2.5, least_points=4_000, thinned_above=20_000, phase=0.5)
FINAL = Sampling(step_mm=1.5, least_points=60_000, thinned_above=150_000, phase=0.123)

#: Those of a search whose scenarios shift them, and so read the dose between them too.
SHIFTED = Sampling(step_mm=3.4, least_points=1_600, thinned_above=8_000, phase=0.5)

#: A fifth of the optimiser's points, on which it finds its start.
SKETCH = Sampling(step_mm=4.3, least_points=800, thinned_above=4_000, phase=0.25)

#: Those at which the rounds of a search read its goals.
ROUNDS = Sampling(step_mm=2.5, least_points=12_000, thinned_above=30_000, phase=0.321)

#: Those of simulated courses, each of which is read in every fraction.
COURSES = Sampling(step_mm=3.0, least_points=12_000, thinned_above=30_000, phase=0.789)


class Points(NamedTuple):
    """A structure's points: first the close ones, then the thinned, which stand for more."""

    #: (n, 3): x, y and z.
    positions_mm: Floats
    n_close: int
    volume_cc: float

    @property
    def weights(self) -> Floats:
        return np.where(np.arange(len(self.positions_mm)) < self.n_close, 1.0, THINNING**3)

    @classmethod
    def of_voxels(cls, structure: GridStructure) -> "Points":
        grid, count = structure.grid, len(structure.voxels)
        return cls(grid.positions_mm(structure.voxels), count, count * grid.voxel_cc)


@dataclass(frozen=True, eq=False)
class Cloud:
    """A structure as scattered points. It serves the modes as a `GridStructure` does."""

    name: str
    is_target: bool
    #: The dose grid, in whose voxel coordinates the points are given.
    grid: VoxelGrid
    #: (n, 3): x, y and z.
    cells: Floats
    #: (n,): the volume that each point stands for.
    shares: Floats
    region: Region
    #: The volume that a share of 1 stands for.
    share_cc: float
    #: For each further image: the structure's points there, and where these ones have gone.
    #: With none, the same places serve every image.
    elsewhere: tuple[tuple["Cloud", "Cloud"], ...] = ()

    def on(self, image: int) -> "Cloud":
        return self.elsewhere[image - 1][0] if image and self.elsewhere else self

    def carried_to(self, image: int) -> "Cloud":
        return self.elsewhere[image - 1][1] if image and self.elsewhere else self

    @property
    def positions_mm(self) -> Floats:
        return self.cells * self.grid.spacing_mm + self.grid.origin_mm

    @cached_property
    def volume(self) -> float:
        return float(self.shares.sum())

    def cover(self) -> Cover:
        return self.region.cover(self.grid)


#: Weighted points that stand for a structure.
Sample = GridStructure | Cloud


def sample_points(region: Region, near: Region, sampling: Sampling) -> Points:
    """Sample a region: closely within `near`, and if it is large, thinly elsewhere."""
    volume_mm3 = 1000 * region.volume_cc
    finest = min(_FINEST_MM, min(region.image.spacing_mm) / 2)
    step = min(max((volume_mm3 / sampling.least_points) ** (1 / 3), finest), sampling.step_mm)
    if volume_mm3 / step**3 <= sampling.thinned_above:
        points = scatter(region, step, sampling.phase)
        return Points(points, len(points), region.volume_cc)
    close = scatter(region, step, sampling.phase, near)
    thin = scatter(region, THINNING * step, sampling.phase)
    return Points(np.vstack((close, thin[~near.contains(thin)])), len(close), region.volume_cc)


def scatter(region: Region, step_mm: float, phase: float, within: Region | None = None) -> Floats:
    """Return a point for each cell of a lattice, where it falls in the region and in `within`."""
    limits = [region] if within is None else [region, within]
    first = np.max([_cells(r.grid, step_mm)[0] for r in limits], axis=0)
    stop = np.min([_cells(r.grid, step_mm)[1] for r in limits], axis=0)
    grid, found = region.grid, [np.empty((0, 3))]
    for k in range(first[2], stop[2]):
        # Only the part of this layer that the region reaches, so that a sparse one stays quick.
        bottom, top = (np.array([k, k + 1]) * step_mm - grid.origin_mm[2]) / grid.spacing_mm[2]
        start = max(int(bottom + 0.5), 0)
        layer = Region.of(grid, region.mask[start : int(top + 1.5)], np.array([0, 0, start]))
        if not layer.count:
            continue
        low, high = _cells(layer.grid, step_mm)
        i, j = map(np.arange, np.maximum(low, first)[:2], np.minimum(high, stop)[:2])
        points = (phase + k * _DRIFT[0] + j[:, None, None] * _DRIFT[1]) + i[:, None] * _DRIFT[2]
        points -= np.floor(points)
        points[..., 0] += i
        points[..., 1] += j[:, None]
        points[..., 2] += k
        points = points.reshape(-1, 3) * step_mm
        found.append(points[np.all([r.contains(points) for r in limits], axis=0)])
    return np.concatenate(found)


def surface_points(region: Region, near: Region, step_mm: float, phase: float) -> Floats:
    """Return points where a structure's dose has its extremes: a thin skin, and its edges."""
    points = scatter(region, step_mm, phase, near)
    steps = step_mm / 2 * np.vstack((np.eye(3), -np.eye(3)))
    skin = points[~np.all([region.contains(points + step) for step in steps], axis=0)]
    edges = _edges(region, step_mm)
    return np.vstack((skin, edges[near.contains(edges)]))


def _edges(region: Region, step_mm: float) -> Floats:
    """Return points a step apart, just inside those edges of voxels that stick out."""
    padded, grid, found = np.pad(region.mask, 1), region.grid, []
    for along in range(3):
        across = [axis for axis in range(3) if axis != along]
        count = math.ceil(grid.spacing_mm[2 - along] / step_mm) + 1
        for signs in itertools.product((-1, 1), repeat=2):
            exposed = region.mask.copy()
            for axis, sign in zip(across, signs, strict=True):
                exposed &= ~np.roll(padded, -sign, axis)[1:-1, 1:-1, 1:-1]
            offsets = np.empty((count, 3))
            offsets[:, across], offsets[:, along] = signs, np.linspace(-1, 1, count)
            found.append((np.argwhere(exposed)[:, None] + 0.49 * offsets).reshape(-1, 3))
    points = np.concatenate(found)[:, ::-1] * grid.spacing_mm + grid.origin_mm
    return points[np.unique(points // step_mm, axis=0, return_index=True)[1]]


def _cells(box: VoxelGrid, step_mm: float) -> Floats:
    """Return the first lattice cell that a box touches, and the one after the last."""
    low = box.origin_mm - np.array(box.spacing_mm) / 2
    high = low + np.multiply(box.size, box.spacing_mm)
    return np.array([np.floor(low / step_mm), np.ceil(high / step_mm)]).astype(int)
