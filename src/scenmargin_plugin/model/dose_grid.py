"""The dose grid, and a region's voxels on it. Both are as the toolkit has them."""

import numpy as np

from ..runtime.arrays import Floats, Mask
from ..text.messages import InputError
from .case import Structure
from .geometry import GridStructure, VoxelGrid
from .itk import resampled
from .region import Region
from .scenarios import Vector

MAX_DOSE_VOXELS = 100_000_000


def dose_grid_over(ct: VoxelGrid, spacing_mm: Vector) -> VoxelGrid:
    """Return the smallest grid of this spacing that covers a CT, and has the same centre."""
    # Below any real grid's, so that its size is still a number that can be refused.
    spacing = np.maximum(spacing_mm, 1e-6)
    size = np.ceil(np.multiply(ct.size, ct.spacing_mm) / spacing).astype(int)
    growth_mm = (size - 1) * spacing - np.subtract(ct.size, 1) * ct.spacing_mm
    origin_mm = ct.origin_mm - growth_mm / 2
    return VoxelGrid(tuple(size.tolist()), tuple(spacing.tolist()), tuple(origin_mm.tolist()))


def check_dose_grid(grid: VoxelGrid) -> None:
    if grid.n_voxels > MAX_DOSE_VOXELS:
        raise InputError(
            f"A dose grid of {' x '.join(map(str, grid.size))} voxels is beyond the limit of "
            f"{MAX_DOSE_VOXELS:,}; each dose on it would take {8e-9 * grid.n_voxels:.1f} GB of "
            "memory. Use a coarser grid."
        )


def on_grid(structure: Structure, grid: VoxelGrid, partial_volumes: bool = False) -> GridStructure:
    """Return the voxels whose centres lie in a structure, or else all with their shares of it."""
    region = structure.region
    cube = (
        _shares(region, grid) if partial_volumes else resampled(region.whole(), region.image, grid)
    )
    return GridStructure.from_cube(structure.name, structure.is_target, grid, cube)


def voxels_with_dose(inside: Region, grid: VoxelGrid) -> Mask:
    """Mark the voxels in which the toolkit's engines calculate a dose."""
    return resampled(inside.whole(), inside.image, grid, outside=None)


def _shares(region: Region, grid: VoxelGrid) -> Floats:
    """Return the exact share of each dose voxel that a region covers."""
    fine, cube = region.grid, region.mask
    # Each pass contracts the leading axis and appends the new one, so three restore the order.
    for axis in (2, 1, 0):
        gaps = np.abs(fine.axis_mm(axis)[:, None] - grid.axis_mm(axis))
        widths = fine.spacing_mm[axis], grid.spacing_mm[axis]
        cube = np.tensordot(cube, (sum(widths) / 2 - gaps).clip(0, min(widths)) / widths[1], (0, 0))
    return np.round(cube, 9)
