"""A structure as it is drawn: its voxels on the CT."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from ..runtime.arrays import Floats, Indices, Mask
from ..runtime.compiled import compiled
from .geometry import Cover, VoxelGrid, nearest_value_at

#: The resolution of a region's surroundings, whose edge need not be sharp.
_SURROUNDINGS_MM = 2.5


@dataclass(frozen=True, eq=False)
class Region:
    """Some voxels of an image, kept as the smallest box that holds them."""

    image: VoxelGrid
    #: The (x, y, z) index of the box's first voxel.
    low: Indices
    mask: Mask

    @classmethod
    def of(cls, image: VoxelGrid, cube: np.ndarray, low: Indices | int = 0) -> "Region":
        """Take the voxels that are not 0 in a cube, which begins at the index `low`."""
        rows: Any = cube.any(axis=2)
        if not rows.any():
            return cls(image, np.zeros(3, dtype=int), np.zeros((0, 0, 0), dtype=bool))
        z, y = _span(rows.any(axis=1)), _span(rows.any(axis=0))
        x = _span(cube[z, y].any(axis=(0, 1)))
        return cls(image, low + np.array([x.start, y.start, z.start]), cube[z, y, x] != 0)

    @classmethod
    def union(cls, regions: Iterable["Region"]) -> "Region":
        """Join regions of one image. If one holds all the others, it is itself the result."""
        largest, *others = sorted(regions, key=lambda region: -region.count)
        others = [region for region in others if region.without(largest).count]
        if not others:
            return largest
        low = np.min([region.low for region in (largest, *others)], axis=0)
        high = np.max([region.high for region in (largest, *others)], axis=0)
        joined = largest.cube(low, high)
        for region in others:
            joined[slices(region.low - low, region.high - low)] |= region.mask
        return cls(largest.image, low, joined)

    @property
    def high(self) -> Indices:
        return self.low + np.array(self.mask.shape[::-1])

    @property
    def grid(self) -> VoxelGrid:
        """The box's own grid."""
        return self.image.box(self.low, self.high - self.low)

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.mask))

    @property
    def volume_cc(self) -> float:
        return self.count * self.image.voxel_cc

    def centres_mm(self) -> Floats:
        return self.image.origin_mm + (self.low + np.argwhere(self.mask)[:, ::-1]) * np.array(
            self.image.spacing_mm
        )

    @property
    def centre_mm(self) -> Floats:
        """The centre of mass."""
        cells = self.low + np.argwhere(self.mask)[:, ::-1]
        return self.image.origin_mm + cells.sum(axis=0) / self.count * self.image.spacing_mm

    def cube(self, low: Indices, high: Indices) -> Mask:
        """Return the mask on another box of the image."""
        cube = np.zeros((high - low)[::-1], dtype=bool)
        start, stop = np.maximum(low, self.low), np.minimum(high, self.high)
        if (start < stop).all():
            overlap = self.mask[slices(start - self.low, stop - self.low)]
            cube[slices(start - low, stop - low)] = overlap
        return cube

    def whole(self) -> Mask:
        """Return the mask on all of the image."""
        return self.cube(np.zeros(3, dtype=int), np.array(self.image.size))

    def without(self, other: "Region") -> "Region":
        return self._keeping(self.mask > other.cube(self.low, self.high))

    def within(self, other: "Region") -> "Region":
        return self._keeping(self.mask & other.cube(self.low, self.high))

    def _keeping(self, mask: Mask) -> "Region":
        return self if np.count_nonzero(mask) == self.count else self.of(self.image, mask, self.low)

    def surroundings(self, reach_mm: float) -> "Region":
        """Return all that lies within about this distance, on a coarse image of its own."""
        centres = self.centres_mm()
        if not len(centres):
            return self
        origin = centres.min(axis=0) - reach_mm - _SURROUNDINGS_MM
        cells = np.rint((centres - origin) / _SURROUNDINGS_MM).astype(int)
        size = cells.max(axis=0) + cells.min(axis=0) + 1
        far = np.ones(size[::-1], dtype=bool)
        far[tuple(cells.T[::-1])] = False
        image = VoxelGrid(tuple(size.tolist()), (_SURROUNDINGS_MM,) * 3, tuple(origin.tolist()))
        return self.of(image, distance_transform_edt(far, _SURROUNDINGS_MM) <= reach_mm)

    def cover(self, places: VoxelGrid | None = None) -> Cover:
        """Return the region for places in a grid's voxel coordinates, or else in millimetres."""
        step, start = (places.spacing_mm, places.origin_mm) if places else (1.0, 0.0)
        spacing = np.array(self.image.spacing_mm)
        offset = (np.array(start) - self.grid.origin_mm) / spacing
        return Cover(self.mask, tuple(step / spacing), tuple(offset), interpolated=False)

    def contains(self, points_mm: Floats) -> Mask:
        return _contains(self.cover(), np.ascontiguousarray(points_mm, dtype=np.float64))


def slices(low: Indices, high: Indices) -> tuple[slice, ...]:
    """Return the index of a cube's box between two (x, y, z) corners."""
    return tuple(map(slice, low[::-1], high[::-1]))


def _span(used: Any) -> slice:
    first, last = np.flatnonzero(used)[[0, -1]]
    return slice(first, last + 1)


@compiled(nogil=True)
def _contains(cover: Cover, points: Floats) -> Mask:
    mask, (a, b, c), (x, y, z), _ = cover
    inside = np.empty(len(points), np.bool_)
    for n in range(len(points)):
        inside[n] = nearest_value_at(
            mask, a * points[n, 0] + x, b * points[n, 1] + y, c * points[n, 2] + z
        )
    return inside
