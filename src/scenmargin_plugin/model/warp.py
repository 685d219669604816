"""Where each point of the planning CT lies in another image."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import SimpleITK as sitk

from ..runtime.arrays import Floats
from .geometry import VoxelGrid, grid_over, interpolate
from .itk import as_image, resampled
from .region import Region

#: An inverse is sought in damped steps, until they are shorter than `_EXACT_MM`.
_MOST_STEPS = 60
_DAMPING = 0.7
_EXACT_MM = 0.01


def origins_of(displacements: Callable[[Floats], Floats], points_mm: Floats) -> Floats:
    """Return the points that a displacement takes to these."""
    origins, open_ = points_mm.copy(), np.arange(len(points_mm))
    for _ in range(_MOST_STEPS):
        misses = points_mm[open_] - origins[open_] - displacements(origins[open_])
        origins[open_] += _DAMPING * misses
        if not len(open_ := open_[np.abs(misses).max(axis=1) > _EXACT_MM]):
            break
    return origins


@dataclass(frozen=True, eq=False)
class Warp:
    grid: VoxelGrid
    #: (3, z, y, x), in mm. Beyond the grid, they are those of its edge.
    vectors: Floats

    @classmethod
    def of(cls, field: sitk.Image) -> "Warp":
        grid = VoxelGrid(field.GetSize(), field.GetSpacing(), field.GetOrigin())
        vectors = np.moveaxis(sitk.GetArrayViewFromImage(field), 3, 0)
        return cls(grid, np.array(vectors, np.float32, order="C"))

    @classmethod
    def sampled(cls, grid: VoxelGrid, displacements: Callable[[Floats], Floats]) -> "Warp":
        vectors = displacements(grid.positions_mm(np.arange(grid.n_voxels))).T
        return cls(grid, np.array(vectors.reshape(3, *grid.shape), np.float32, order="C"))

    def as_field(self) -> sitk.Image:
        parts = [as_image(component.astype(np.float64), self.grid) for component in self.vectors]
        return sitk.Compose(parts)

    def displacements(self, points_mm: Floats) -> Floats:
        cells = (points_mm - self.grid.origin_mm) / self.grid.spacing_mm
        return np.column_stack([interpolate(component, cells, True) for component in self.vectors])

    def __call__(self, points_mm: Floats) -> Floats:
        return points_mm + self.displacements(points_mm)

    def folded_share(self, region: Region) -> float:
        """Return the share of a region that is turned inside out, as no tissue can be."""
        slopes = np.array(
            [
                np.gradient(component, *self.grid.spacing_mm[::-1])[::-1]
                for component in self.vectors
            ]
        )
        inside = resampled(region.mask, region.grid, self.grid)
        volumes = np.linalg.det(np.moveaxis(slopes[:, :, inside], 2, 0) + np.eye(3))
        return float((volumes <= 0).sum() / max(len(volumes), 1))


@dataclass(frozen=True, eq=False)
class Carrier:
    """Takes regions of the planning CT to an image's grid."""

    warp: Warp
    onto: VoxelGrid

    @cached_property
    def _back(self) -> sitk.Transform:
        warp = self.warp
        grid = grid_over(self.onto.ends_mm(), warp.grid)
        back = Warp.sampled(grid, lambda points: origins_of(warp.displacements, points) - points)
        return sitk.DisplacementFieldTransform(back.as_field())

    def __call__(self, region: Region) -> Region:
        if not region.count:
            return Region.of(self.onto, np.zeros((1, 1, 1)))
        reach = np.abs(self.warp.vectors).max(axis=(1, 2, 3)) + region.image.spacing_mm
        box_mm = region.grid.ends_mm() + np.outer([-1, 1], reach)
        box = grid_over(box_mm.clip(*self.onto.ends_mm()), self.onto)
        mask = resampled(region.mask, region.grid, box, self._back)
        if not mask.any():  # A marker that falls between the voxels keeps the nearest.
            cell = np.rint(box.steps(self.warp(region.centres_mm()[:1])[0] - box.origin_mm))
            mask[tuple(cell.clip(0, np.array(box.size) - 1).astype(int)[::-1])] = True
        low = np.rint(self.onto.steps(np.subtract(box.origin_mm, self.onto.origin_mm)))
        return Region.of(self.onto, mask, low.astype(int))
