"""A CT series as an evenly spaced cube along the LPS axes."""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pydicom import Dataset
from scipy.ndimage import affine_transform

from ...model.case import check_size
from ...model.geometry import VoxelGrid
from ...physics.images.scan import PADDING_HU
from ...runtime.arrays import Floats
from ...text.messages import InputError, notify
from .pixels import beyond_the_field_of_view, ct_numbers, mention_unusual_numbers
from .scan import DicomFile, is_axial
from .values import number, numbers

#: Positions closer than this are one; scanners round them.
SAME_PLACE_MM = 0.02

_GEOMETRY = {"ImagePositionPatient": 3, "ImageOrientationPatient": 6, "PixelSpacing": 2}


class CtVolume(NamedTuple):
    hu: np.ndarray
    grid: VoxelGrid
    #: Where the scanner's own slices lie. They are the grid's unless the spacing was uneven.
    slices_mm: Floats
    position: str


def read_image(files: list[DicomFile], structures: Dataset) -> CtVolume:
    shape = len(files), files[0].header.get("Rows", 0), files[0].header.get("Columns", 0)
    check_size(shape, len(structures.get("StructureSetROISequence", [])))
    _check_geometry(files)
    files = _without_duplicates(sorted(files, key=_height))
    heights = np.array([_height(file) for file in files])
    _check_complete(files, heights, structures)
    first = files[0].header

    planes = np.empty((len(files), first.Rows, first.Columns), dtype=np.float32)
    for plane, file in zip(planes, files, strict=True):
        plane[:] = ct_numbers(file)
    planes[:, beyond_the_field_of_view(planes, first)] = np.nan
    mention_unusual_numbers(first)
    planes, (dx, dy), (x, y) = _along_lps(planes, first)
    planes, dz = _evenly_spaced(planes, heights, first)
    planes[np.isnan(planes)] = PADDING_HU
    whole = planes.astype(np.int16)
    nz, ny, nx = planes.shape
    grid = VoxelGrid((nx, ny, nz), (dx, dy, dz), (x, y, float(heights[0])))

    position = str(first.get("PatientPosition") or "")
    if not position:
        notify("The CT does not give the patient's position; head first and supine is assumed.")
    return CtVolume(
        whole if np.array_equal(whole, planes) else planes, grid, heights, position or "HFS"
    )


def _height(file: DicomFile) -> float:
    return float(numbers(file.header, "ImagePositionPatient")[2])


def _geometry(file: DicomFile, keyword: str, count: int) -> Floats:
    with suppress(ValueError):
        found = numbers(file.header, keyword)
        if len(found) == count and np.isfinite(found).all():
            return found
    raise InputError(
        f"The CT slice {file.name} is truncated or damaged: it has no proper {keyword}."
    )


def _check_geometry(files: list[DicomFile]) -> None:
    def layout(file: DicomFile) -> Floats:
        found = [_geometry(file, *each) for each in _GEOMETRY.items()]
        return np.hstack([*found, file.header.get("Rows", 0), file.header.get("Columns", 0)])

    first = layout(files[0])
    if not is_axial(files[0].header):
        raise InputError(
            "The CT's slices are not axial (a gantry tilt, or a reformat), which is not supported."
        )
    tolerances = np.array([SAME_PLACE_MM, SAME_PLACE_MM, np.inf, *[1e-4] * 10])
    for file in files:
        if not (np.abs(layout(file) - first) <= tolerances).all():
            raise InputError(
                f"The CT slice {file.name} differs from {files[0].name} in size, spacing, "
                "orientation or lateral position."
            )


def _without_duplicates(files: list[DicomFile]) -> list[DicomFile]:
    kept = files[:1]
    for file in files[1:]:
        if _height(file) - _height(kept[-1]) > SAME_PLACE_MM:
            kept.append(file)
        elif not np.array_equal(ct_numbers(file), ct_numbers(kept[-1]), equal_nan=True):
            raise InputError(
                f"The CT has two different slices at z = {_height(file):g} mm: "
                f"{kept[-1].name} and {file.name}."
            )
    if len(kept) < len(files):
        notify(f"{len(files) - len(kept)} identical duplicates of CT slices were skipped.")
    return kept


def _check_complete(files: list[DicomFile], heights: Floats, structures: Dataset) -> None:
    """Tell a missing slice from a change of spacing, which lasts and skips no instance number."""
    gaps = np.diff(heights)
    steps = np.abs(np.diff([number(file.header, "InstanceNumber", 0) for file in files]))
    for n, gap in enumerate(gaps):
        beside = [gaps[k] for k in (n - 1, n + 1) if 0 <= k < len(gaps)]
        if not beside:
            continue
        count = round(gap / max(beside))
        alone = count > 1 and abs(gap - count * max(beside)) < 5 * SAME_PLACE_MM
        skipped = steps[n] > 1 and abs(gap - steps[n] * gaps.min()) < 5 * SAME_PLACE_MM
        if alone or skipped:
            raise InputError(
                f"A CT slice is missing between z = {heights[n]:g} mm ({files[n].name}) and "
                f"z = {heights[n + 1]:g} mm ({files[n + 1].name})."
            )
    # A contour that names an absent slice shows a loss that the spacing cannot, as at either end.
    present = {file.header.get("SOPInstanceUID") for file in files}
    named = {
        image.get("ReferencedSOPInstanceUID"): contour
        for roi in structures.get("ROIContourSequence", [])
        for contour in roi.get("ContourSequence", [])
        for image in contour.get("ContourImageSequence", [])
    }
    if present & named.keys():
        for uid in sorted(named.keys() - present, key=str):
            try:
                height = numbers(named[uid], "ContourData")[2]
            except (ValueError, IndexError):
                continue  # The structure's own notice tells of it.
            if np.abs(heights - height).min() > 5 * SAME_PLACE_MM:
                raise InputError(
                    f"The CT slice at z = {height:g} mm ({uid}) has contours, but is missing."
                )


def _along_lps(planes: np.ndarray, header: Dataset) -> tuple[np.ndarray, list[float], list[float]]:
    """Turn the slices so that columns run along x and rows along y; give spacing and origin too."""
    # Its columns are the steps, in (x, y), from one column and from one row to the next.
    steps = numbers(header, "ImageOrientationPatient").reshape(2, 3)[:, :2].T
    steps = steps * numbers(header, "PixelSpacing")[::-1]
    start = numbers(header, "ImagePositionPatient")[:2]
    last = np.array([header.Columns - 1, header.Rows - 1])
    corners = start + (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * last) @ steps.T
    origin = corners.min(axis=0)

    if (np.abs(steps).min(axis=0) * last).max() < SAME_PLACE_MM:
        if abs(steps[0, 0]) < abs(steps[1, 0]):
            planes, steps = planes.transpose(0, 2, 1), steps[:, ::-1]
        x_sign, y_sign = np.sign(np.diag(steps)).astype(int)
        return planes[:, ::y_sign, ::x_sign], np.abs(np.diag(steps)).tolist(), origin.tolist()

    spacing = float(numbers(header, "PixelSpacing").min())
    nx, ny = np.ceil((corners.max(axis=0) - origin) / spacing).astype(int) + 1
    check_size((len(planes), ny, nx), 0)
    to_pixels = np.linalg.inv(steps)
    matrix, offset = (spacing * to_pixels)[::-1, ::-1], (to_pixels @ (origin - start))[::-1]
    notify("The CT is rotated within its slices, and was resampled along the patient's axes.")
    turned = [affine_transform(p, matrix, offset, (ny, nx), order=1, cval=np.nan) for p in planes]
    return np.array(turned), [spacing, spacing], origin.tolist()


def _evenly_spaced(
    planes: np.ndarray, heights: Floats, header: Dataset
) -> tuple[np.ndarray, float]:
    if len(heights) == 1:
        if not (thickness := number(header, "SliceThickness", 0)):
            raise InputError("The CT has one slice, and does not give its thickness.")
        return planes, thickness
    even, step = np.linspace(heights[0], heights[-1], len(heights), retstep=True)
    if np.abs(even - heights).max() <= 2.5 * SAME_PLACE_MM:
        return planes, round(float(step), 6)

    gaps = [high - low for low, high in pairwise(heights)]
    even, step = np.linspace(
        heights[0], heights[-1], round(np.ptp(heights) / min(gaps)) + 1, retstep=True
    )
    check_size((len(even), *planes.shape[1:]), 0)
    notify(
        f"The CT's slice spacing varies from {min(gaps):g} to {max(gaps):g} mm; "
        f"it was resampled to {step:g} mm."
    )
    places = np.interp(even, heights, np.arange(len(heights)))
    below = np.minimum(places.astype(int), len(heights) - 2)
    shares = (places - below).astype(np.float32)[:, None, None]
    return planes[below] * (1 - shares) + planes[below + 1] * shares, float(step)
