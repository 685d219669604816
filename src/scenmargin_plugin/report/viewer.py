"""What the report's script draws: cubes, packed small, and DVHs."""

import base64
import zlib
from functools import reduce
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..evaluation.results import Measurements
from ..model.geometry import VoxelGrid
from ..model.goals.indices import DVH_VOLUMES
from ..model.region import Region, slices
from ..text.files import printable
from .style import COLOURS

#: Doses are rounded to a power of ten, of which the highest has at least so many.
_DOSE_STEPS = 300

#: The view holds every dose above this share of the highest.
_FAINT = 0.02
#: It also holds this much around the target.
_AROUND_MM = 40.0

#: CT numbers are clipped to these, and rounded to the step.
_HU_RANGE = (-1000, 1500)
_HU_STEP = 10

_STRUCTURE_COLOURS = (
    *COLOURS[1:6],
    *("#9467BD", "#8C564B", "#BCBD22", "#17BECF", "#0072B2"),
    *("#E7298A", "#66A61E", "#A6761D", "#FB9A99", "#5E3C99"),
)
_OUTER_COLOUR = "#999999"


def curves(results: Measurements) -> dict[str, Any]:
    """Return the plans, the structures, and their DVHs: nominal, lowest and highest."""
    names = _names(results)
    inner = [name for name in names if name not in results.outer]
    colours = dict(zip(inner, np.resize(_STRUCTURE_COLOURS, len(inner)).tolist(), strict=True))
    return {
        "unit": results.dose_unit,
        "prescription": results.prescriptions_gy[names[0]],
        "levels": [
            [printable(name), results.prescriptions_gy[name]]
            for name in results.dose_levels
            if name != names[0]
        ],
        "volumes": DVH_VOLUMES.tolist(),
        "structures": [
            {
                "name": printable(name),
                "colour": colours.get(name, _OUTER_COLOUR),
                "shown": name in results.shown,
            }
            for name in names
        ],
        "plans": [
            {"name": printable(name), "dvhs": [_band(plan.dvhs[structure]) for structure in names]}
            for name, plan in results.plans.items()
        ],
    }


def _names(results: Measurements) -> list[str]:
    return list(dict.fromkeys([*results.shown, *results.structures]))


def _band(doses: np.ndarray) -> list[list[float]]:
    return [
        [float(f"{dose:.4g}") for dose in curve] for curve in (doses[0], doses.min(0), doses.max(0))
    ]


def cubes(results: Measurements, stride: int) -> dict[str, Any]:
    """Return the CT, the structures and each plan's doses, on every `stride`-th voxel."""
    plans = results.plans.values()
    highest = reduce(np.maximum, (plan.maximum for plan in plans))
    top = float(highest.max()) or 1.0
    step = float(10 ** np.floor(np.log10(top / _DOSE_STEPS)))
    box = _box(results, highest > _FAINT * top)
    cut = tuple(slice(span.start, span.stop, stride) for span in slices(box.low, box.high))
    size, spacing = highest[cut].shape[::-1], np.multiply(results.grid.spacing_mm, stride)
    grid = VoxelGrid(size, tuple(spacing.tolist()), box.grid.origin_mm)
    ct_grid, hu = _ct_on(results.ct_image, grid)
    return {
        "grid": vars(grid),
        "ct_grid": vars(ct_grid),
        "ct": _packed(hu.clip(*_HU_RANGE), _HU_STEP),
        "masks": [_packed(results.structures[name].mask()[cut], 1) for name in _names(results)],
        "doses": [
            {
                name: _packed(cube[cut], step)
                for name in ("dose", "minimum", "maximum", "accumulated", "pencil_beam_dose")
                if (cube := getattr(plan, name)) is not None
            }
            for plan in plans
        ],
    }


def _box(results: Measurements, with_dose: np.ndarray) -> Region:
    grid = results.grid
    target = grid.cells(results.structures[results.main_target].voxels)
    room = np.ceil(_AROUND_MM / np.array(grid.spacing_mm)).astype(int)
    with_dose[slices(np.maximum(target.min(axis=0) - room, 0), target.max(axis=0) + room + 1)] = (
        True
    )
    return Region.of(grid, with_dose)


def _ct_on(image: sitk.Image, grid: VoxelGrid) -> tuple[VoxelGrid, np.ndarray]:
    """Resample the CT to a grid's box, twice as finely along each axis where it is that fine."""
    factors = np.where(1.4 * np.array(image.GetSpacing()) < grid.spacing_mm, 2, 1)
    fine = VoxelGrid(
        tuple((factors * (np.array(grid.size) - 1) + 1).tolist()),
        tuple((grid.spacing_mm / factors).tolist()),
        grid.origin_mm,
    )
    resampled = sitk.Resample(
        image,
        fine.size,
        outputOrigin=fine.origin_mm,
        outputSpacing=fine.spacing_mm,
        outputDirection=image.GetDirection(),
        defaultPixelValue=_HU_RANGE[0],
        outputPixelType=sitk.sitkFloat32,
    )
    return fine, sitk.GetArrayFromImage(resampled)


def _packed(cube: np.ndarray, step: float) -> dict[str, Any]:
    """Round to whole steps, and deflate the changes from voxel to voxel: low bytes, then high."""
    changes = np.diff(np.rint(cube.ravel() / step).astype(np.int32), prepend=0)
    # Folded, so that a small change of either sign has no high byte.
    folded = np.where(changes < 0, -2 * changes - 1, 2 * changes).astype("<u2")
    planes = folded.view(np.uint8).reshape(-1, 2).T.tobytes()
    return {"step": step, "bytes": base64.b64encode(zlib.compress(planes)).decode()}
