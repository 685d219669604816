"""The motion of a phantom: a ball that moves as one, in surroundings that give way."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import SimpleITK as sitk
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from ..model.geometry import VoxelGrid, grid_over
from ..model.warp import Warp, origins_of
from ..runtime.arrays import Floats
from ..text.keys import Table

#: Tissue may be squeezed to this share of its length.
_MOST_SQUEEZED = 0.2

#: A field is smooth, so it is written no finer than this.
_FINEST_MM = 2.0


class Breathing(Table):
    phases: int = Field(ge=2, le=20)
    #: The displacement halfway through the cycle.
    amplitude_mm: tuple[float, float, float]
    centre_mm: tuple[float, float, float] = (0, 0, 0)
    #: All within the first radius moves as one, and all beyond the second stands still.
    rigid_mm: NonNegativeFloat
    still_mm: PositiveFloat

    @model_validator(mode="after")
    def _without_folds(self) -> Self:
        least = self.rigid_mm + np.pi / 2 * np.linalg.norm(self.amplitude_mm) / (1 - _MOST_SQUEEZED)
        if self.still_mm <= least:
            raise ValueError(f"still_mm must be over {least:.3g}, or the tissue between would fold")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"Phase {100 * n / self.phases:.3g}%" for n in range(self.phases))

    def displacements(self, phase: int, points_mm: Floats) -> Floats:
        """Return how far points of the first phase have moved."""
        radii = np.linalg.norm(points_mm - self.centre_mm, axis=1)
        angles = np.interp(radii, (self.rigid_mm, self.still_mm), (np.pi / 2, 0))
        return np.outer(
            (np.sin(angles) * np.sin(np.pi * phase / self.phases)) ** 2, self.amplitude_mm
        )

    def fields(self, grid: VoxelGrid) -> Iterator[sitk.Image]:
        """Yield the displacements of each phase after the first, over a CT's grid."""
        x, y, z = (max(step, _FINEST_MM) for step in grid.spacing_mm)
        grid = grid_over(grid.ends_mm(), replace(grid, spacing_mm=(x, y, z)))
        for phase in range(1, self.phases):
            yield Warp.sampled(grid, partial(self.displacements, phase)).as_field()

    def origins_mm(self, grid: VoxelGrid, phase: int) -> tuple[Floats, ...]:
        """Return the cubes of z, y and x at which each voxel's tissue lay in the first phase."""
        cubes, plane = np.empty((3, *grid.shape)), np.arange(grid.size[0] * grid.size[1])
        for z in range(grid.size[2]):
            points_mm = grid.positions_mm(plane + z * len(plane))
            origins = origins_of(partial(self.displacements, phase), points_mm)
            cubes[:, z] = origins.T.reshape(3, *grid.shape[1:])
        return tuple(cubes[::-1])
