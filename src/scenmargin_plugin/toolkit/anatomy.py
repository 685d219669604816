"""The patient on the dose grid: the grid itself, and the structures."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, StructureSet
from pyRadPlan.core import Grid, resample_image
from pyRadPlan.cst import validate_voi

from ..model.geometry import GridStructure, VoxelGrid
from ..model.itk import as_image
from ..model.region import Region
from ..runtime.arrays import Floats, Mask
from ..text.messages import InputError
from .objectives.classes import objectives_of

MAX_DOSE_VOXELS = 100_000_000

#: An outer contour that is not typed as one holds this much of every other structure.
_ENCLOSED = 0.95


def dose_grid_for(ct: CT, described: Grid | dict[str, Any] | None, default_mm: float = 5.0) -> Grid:
    """Return the dose grid that the toolkit's engines make of a ``dose_grid`` setting."""
    if ct.num_of_ct_scen != 1:
        raise InputError("The CT has several phases, which are not supported.")
    if described is None:
        described = {"resolution": dict.fromkeys("xyz", default_mm)}
    if isinstance(described, Grid):
        grid = described
    elif "dimensions" in described:
        grid = Grid.model_validate(described)
    else:
        resolution = [described.get("resolution", {}).get(axis, np.nan) for axis in "xyz"]
        if not (np.isfinite(resolution).all() and min(resolution) > 0):
            raise InputError(
                f"The dose grid needs a resolution above 0 in x, y and z: {described}."
            )
        # Below any real grid's, so that its size is still a number that can be refused.
        grid = ct.grid.resample(np.maximum(resolution, 1e-6).tolist())
    if np.prod(grid.dimensions, dtype=float) > MAX_DOSE_VOXELS:
        raise InputError(
            f"A dose grid of {' x '.join(map(str, grid.dimensions))} voxels is beyond the limit of "
            f"{MAX_DOSE_VOXELS:,}; each dose on it would take "
            f"{8e-9 * np.prod(grid.dimensions, dtype=float):.1f} GB of memory. Use a coarser grid."
        )
    return grid


def voxel_grid(grid: Grid) -> VoxelGrid:
    if not np.allclose(grid.direction, np.eye(3), atol=1e-6):
        raise InputError(
            "The image axes are not those of LPS, which the toolkit's ray tracer needs. "
            "scenmargin_plugin.load_case reorients a case."
        )
    return VoxelGrid(
        grid.dimensions, tuple(grid.resolution_vector.tolist()), tuple(grid.origin.tolist())
    )


def mask_on(mask: sitk.Image, grid: Grid, extrapolate: Any = 0) -> Mask:
    """Return the toolkit's binary mask on a grid."""
    image = resample_image(
        mask, sitk.sitkNearestNeighbor, target_grid=grid, extrapolate=extrapolate
    )
    return sitk.GetArrayViewFromImage(image) > 0


def union_mask(vois: Iterable[Any]) -> sitk.Image:
    first, *others = (voi.mask for voi in vois)
    union = sitk.GetArrayViewFromImage(first) > 0
    for mask in others:
        union |= sitk.GetArrayViewFromImage(mask) > 0
    image = sitk.GetImageFromArray(union.view(np.uint8))
    image.CopyInformation(first)
    return image


def planned_targets(cst: StructureSet) -> list[Any]:
    """Return the targets that have objectives; all targets, if none has."""
    targets = [voi for voi in cst.vois if voi.voi_type == "TARGET"]
    return list(filter(objectives_of, targets)) or targets


def in_play(cst: StructureSet, ignore_idle: bool) -> StructureSet:
    """Return the structures that draw spots: in matRad, those with objectives."""
    if not (ignore_idle and any(map(objectives_of, cst.vois))):
        return cst
    return cst.model_copy(update={"vois": list(filter(objectives_of, cst.vois))})


def ahead_of(voi: Any, cst: StructureSet) -> list[Any]:
    """Return the structures that claim what they share with one. Idle ones claim nothing."""
    ahead = (other for other in cst.vois if other.overlap_priority < voi.overlap_priority)
    return list(filter(objectives_of, ahead))


def structure_on(
    cst: StructureSet, voi: Any, grid: Grid, overlap: bool = False, partial_volumes: bool = False
) -> GridStructure:
    """Put a structure on the dose grid, less what structures of higher priority claim of it."""
    mask = voi.mask
    if overlap and (ahead := ahead_of(voi, cst)):
        mask = sitk.MaskNegated(mask, union_mask(ahead))
    cube = _shares(mask, voxel_grid(grid)) if partial_volumes else mask_on(mask, grid)
    return GridStructure.from_cube(voi.name, voi.voi_type == "TARGET", voxel_grid(grid), cube)


def _shares(mask: sitk.Image, grid: VoxelGrid) -> Floats:
    """Return the exact share of each dose voxel that a mask's voxels cover."""
    fine = voxel_grid(Grid.from_sitk_image(mask))
    cube: np.ndarray = sitk.GetArrayViewFromImage(mask) > 0
    # Each pass contracts the leading axis and appends the new one, so three restore the order.
    for axis in (2, 1, 0):
        gaps = np.abs(fine.axis_mm(axis)[:, None] - grid.axis_mm(axis))
        widths = fine.spacing_mm[axis], grid.spacing_mm[axis]
        cube = np.tensordot(cube, (sum(widths) / 2 - gaps).clip(0, min(widths)) / widths[1], (0, 0))
    return np.round(cube, 9)


def outer_contours(cst: StructureSet) -> list[Any]:
    """Return the structures typed EXTERNAL or, failing that, the one that encloses all others."""
    if typed := [voi for voi in cst.vois if voi.voi_type == "EXTERNAL"]:
        return typed
    masks = [sitk.GetArrayViewFromImage(voi.mask) for voi in cst.vois]
    counts = [np.count_nonzero(mask) for mask in masks]
    largest = int(np.argmax(counts))
    encloses = all(
        np.count_nonzero(np.logical_and(masks[largest], mask)) >= _ENCLOSED * count
        for mask, count in zip(masks, counts, strict=True)
    )
    candidate = cst.vois[largest]
    return [candidate] if encloses and candidate.voi_type != "TARGET" else []


def region_of(voi: Any) -> Region:
    grid = voxel_grid(Grid.from_sitk_image(voi.mask))
    return Region.of(grid, sitk.GetArrayViewFromImage(voi.mask))


def voxels_with_dose(inside: Region, grid: Grid) -> Mask:
    """Mark the voxels in which the toolkit's engines calculate a dose."""
    whole = inside.whole()
    return mask_on(as_image(whole.view(np.uint8), inside.image), grid, extrapolate="nearest")


def as_targets(cst: StructureSet, names: Collection[str]) -> StructureSet:
    """Return a structure set in which some structures are targets, of one overlap priority."""
    vois, typed = (
        list(cst.vois),
        [v for v in cst.vois if v.name in names and v.voi_type == "TARGET"],
    )
    first = typed[0].overlap_priority if typed else min(voi.overlap_priority for voi in vois) - 1
    for n, voi in enumerate(vois):
        if voi.name in names and voi.voi_type != "TARGET":
            kept = {key: getattr(voi, key) for key in ("name", "mask", "grid", "objectives")}
            vois[n] = validate_voi(voi_type="TARGET", overlap_priority=first, **kept)
    return cst.model_copy(update={"vois": vois})
