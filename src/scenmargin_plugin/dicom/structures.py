"""An RT structure set as toolkit structures."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
from pydicom import Dataset
from pyRadPlan import CT

from ..core.arrays import Floats, Mask
from ..core.messages import InputError, notify
from ..toolkit.case import make_voi
from .contours import between, combine
from .image import SAME_PLACE_MM, Image

_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")

#: Every other interpreted type (support, bolus, marker, ...) is a HELPER.
_TYPES = {
    **dict.fromkeys(("PTV", "CTV", "GTV", "ITV"), "TARGET"),
    **dict.fromkeys(("ORGAN", "OAR", "AVOIDANCE"), "OAR"),
    "EXTERNAL": "EXTERNAL",
}

_TARGET_WORD = r"(?<![a-z])i?[gcpi]tv|(?<![a-z])(target|tumou?r|boost)"
_DERIVED = re.compile(
    rf"(?<![a-z])(ring|shell|minus|without|sub|excl|avoid|not)(?![a-z])|(ring|shell)\d*$|\w\s*[-\u2212\\!]\s*({_TARGET_WORD})"
)
#: A hyphen after a target subtracts, unless a dose level or a side follows.
_LESS_AN_ORGAN = re.compile(
    r"tv\w*\s*-\s*(?!high|low|mid|int|left|right|node|prim|boost|total)[a-z]{3}"
)
_OUTER = re.compile(r"(body|external|skin|outline|patient|outer)([ _](contour|outline))?[ _]?\d*")
_SUPPORT = re.compile(r"couch|table|bolus")


def type_by_name(name: str) -> str:
    """Guess the type of a structure that has none. A subtraction or a ring is never a target."""
    name = name.strip().lower()
    if _DERIVED.search(name) or _LESS_AN_ORGAN.search(name) or _SUPPORT.search(name):
        return "HELPER"
    if re.search(_TARGET_WORD, name):
        return "TARGET"
    return "EXTERNAL" if _OUTER.fullmatch(name) else "OAR"


def read_structures(dataset: Dataset, image: Image, ct: CT) -> list[Any]:
    if "RTROIObservationsSequence" not in dataset:
        if len(dataset.get("ROIContourSequence", [])) < len(dataset.StructureSetROISequence):
            raise InputError("The structure set is truncated: it lacks contours and their types.")
        notify("The structure set gives no types, so they are guessed. Is the file complete?")
    contours = {
        int(roi.ReferencedROINumber): roi.get("ContourSequence") or []
        for roi in dataset.get("ROIContourSequence", [])
    }
    types = {
        int(seen.ReferencedROINumber): str(seen.get("RTROIInterpretedType") or "").upper()
        for seen in dataset.get("RTROIObservationsSequence", [])
    }
    vois = []
    for roi in dataset.StructureSetROISequence:
        number = int(roi.ROINumber)
        name = str(roi.get("ROIName") or f"ROI {number}")
        mask = _mask(name, contours.get(number, []), image)
        if not mask.any():
            notify(f"Structure {name!r} encloses no voxel, and is skipped.")
            continue
        voi_type = _TYPES.get(types[number], "HELPER") if types.get(number) else type_by_name(name)
        vois.append(make_voi(name, voi_type, mask, ct))
    if not vois:
        raise InputError("No structure of the structure set encloses a voxel of the CT.")
    return vois


def _mask(name: str, contours: list[Dataset], image: Image) -> Mask:
    grid, heights = image.grid, image.slices_mm
    planes = _planes(name, contours, image)
    exclusive = any(contour.ContourGeometricType == _CLOSED[1] for contour in contours)
    mask = np.zeros((len(heights), *grid.shape[1:]), dtype=bool)
    for index, polygons in planes.items():
        mask[index] = combine(polygons, grid.shape[1:], exclusive)
    _bridge_gaps(name, mask, sorted(planes), heights)
    if len(heights) == grid.size[2]:
        return mask
    return mask[np.abs(grid.axis_mm(2)[:, None] - heights).argmin(axis=1)]


def _planes(name: str, contours: list[Dataset], image: Image) -> dict[int, list[Floats]]:
    """Return, by slice, the closed contours of the plane nearest to it, in pixel coordinates."""
    grid, heights = image.grid, image.slices_mm
    if others := {str(c.ContourGeometricType) for c in contours} - set(_CLOSED):
        notify(
            f"The {' and '.join(sorted(others))} contours of {name!r} enclose nothing, "
            "and are skipped."
        )
    found: dict[int, list[tuple[float, Floats]]] = {}
    outside = 0
    for contour in contours:
        if contour.ContourGeometricType not in _CLOSED or not contour.get("ContourData"):
            continue
        points = np.array(contour.ContourData, dtype=float).reshape(-1, 3)
        if not np.isfinite(points).all() or np.ptp(points[:, 2]) > 10 * SAME_PLACE_MM:
            raise InputError(f"A contour of {name!r} does not lie in an axial plane.")
        height = points[:, 2].mean()
        if max(heights[0] - height, height - heights[-1]) > grid.spacing_mm[2] / 2:
            outside += 1
            continue
        index = int(np.abs(heights - height).argmin())
        pixels = (points[:, :2] - grid.origin_mm[:2]) / grid.spacing_mm[:2]
        found.setdefault(index, []).append((height - heights[index], pixels))
    if outside:
        notify(f"{outside} contours of {name!r} lie beyond the CT's slices, and are skipped.")
    planes = {}
    for index, own in found.items():
        nearest = min((offset for offset, _ in own), key=abs)
        planes[index] = [
            pixels for offset, pixels in own if abs(offset - nearest) <= 5 * SAME_PLACE_MM
        ]
    return planes


def _bridge_gaps(name: str, mask: Mask, drawn: list[int], heights: Floats) -> None:
    """Interpolate a structure that was drawn on every second or third slice; report other gaps."""
    steps = np.diff(drawn)
    if not (steps > 1).any():
        return
    usual = int(np.median(steps))
    if len(steps) > 1 and 1 < usual <= 5:
        for low, high in pairwise(drawn):
            for index in range(low + 1, high if high - low <= usual else low):
                share = (heights[index] - heights[low]) / (heights[high] - heights[low])
                mask[index] = between(mask[low], mask[high], share)
        notify(
            f"Structure {name!r} is drawn on one slice in {usual}; "
            "the slices between were interpolated."
        )
        if steps.max() <= usual:
            return
    notify(
        f"Structure {name!r} has slices without a contour between its ends; they are left empty."
    )
