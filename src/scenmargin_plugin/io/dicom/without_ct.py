"""An image for a structure set that comes without its CT, as those of phantoms do."""

import numpy as np
from pydicom import Dataset

from ...model.case import check_size
from ...model.geometry import VoxelGrid
from ...text.messages import notify
from ...text.units import AIR_HU
from .image import SAME_PLACE_MM, CtVolume
from .masks import structure_mask
from .structures import by_number, read_material
from .values import numbers, text

_PIXEL_MM = 1.0
_AROUND_MM = 5.0


def drawn_image(structures: Dataset) -> CtVolume | None:
    """Return water in the outer contour, if that has a density of its own and even planes."""
    drawn, observed = (
        by_number(structures, keyword)
        for keyword in ("ROIContourSequence", "RTROIObservationsSequence")
    )
    for roi in structures.get("StructureSetROISequence", []):
        name, seen = text(roi, "ROIName"), observed[roi.get("ROINumber")]
        contours = [
            c for item in drawn[roi.get("ROINumber")] for c in item.get("ContourSequence") or []
        ]
        outer = any(
            text(observation, "RTROIInterpretedType").upper() == "EXTERNAL" for observation in seen
        )
        if outer and contours and read_material(name, seen) and (grid := _grid_around(contours)):
            check_size(grid.shape, len(structures.StructureSetROISequence))
            notify(
                f"There is no CT, so the case is made of its contours: {name!r} has the density "
                "that the file gives it, in air, and lies head first and supine."
            )
            image = CtVolume(np.full(grid.shape, AIR_HU, np.int16), grid, grid.axis_mm(2), "HFS")
            image.hu[structure_mask(name, contours, image)] = 0
            return image
    return None


def _grid_around(contours: list[Dataset]) -> VoxelGrid | None:
    points = np.vstack([numbers(contour, "ContourData").reshape(-1, 3) for contour in contours])
    steps = np.diff(np.unique(points[:, 2].round(2)))
    if not len(steps) or np.ptp(steps) > SAME_PLACE_MM:
        return None
    spacing = np.array([_PIXEL_MM, _PIXEL_MM, steps.mean()])
    # The outline runs between pixels, and the planes through the slices.
    room = spacing * (np.ceil(_AROUND_MM / spacing) - (0.5, 0.5, 0))
    low, high = points.min(axis=0) - room, points.max(axis=0) + room
    size = np.rint((high - low) / spacing).astype(int) + 1
    return VoxelGrid(*(tuple(values.tolist()) for values in (size, spacing, low)))
