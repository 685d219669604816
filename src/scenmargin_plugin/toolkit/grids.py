"""The toolkit's grids, to and from the plugin's."""

from typing import Any

import numpy as np
from pyRadPlan.core import Grid

from ..model.geometry import VoxelGrid
from ..model.scenarios import Vector
from ..text.messages import InputError


def voxel_grid(grid: Grid) -> VoxelGrid:
    if not np.allclose(grid.direction, np.eye(3), atol=1e-6):
        raise InputError("The axes of the dose grid are not those of LPS.")
    spacing_mm = tuple(grid.resolution_vector.tolist())
    return VoxelGrid(grid.dimensions, spacing_mm, tuple(grid.origin.tolist()))


def toolkit_grid(grid: VoxelGrid) -> Grid:
    resolution = dict(zip("xyz", grid.spacing_mm, strict=True))
    return Grid(resolution=resolution, dimensions=grid.size, origin=np.array(grid.origin_mm))


def asked_grid(described: Grid | dict[str, Any] | None) -> VoxelGrid | Vector | None:
    """Read an engine's setting ``dose_grid``: a whole grid, or only its resolution."""
    if described is None:
        return None
    if isinstance(described, Grid) or "dimensions" in described:
        return voxel_grid(Grid.model_validate(described))
    x, y, z = (described.get("resolution", {}).get(axis, np.nan) for axis in "xyz")
    if not (np.isfinite([x, y, z]).all() and min(x, y, z) > 0):
        raise InputError(f"The dose grid needs a resolution above 0 in x, y and z: {described}.")
    return x, y, z
