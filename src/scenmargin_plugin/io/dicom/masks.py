"""From a structure's contours to its voxels."""

from itertools import pairwise

import numpy as np
from pydicom import Dataset

from ...model.geometry import VoxelGrid
from ...runtime.arrays import Floats, Mask
from ...text.messages import notify
from .contours import between, combine
from .image import SAME_PLACE_MM, CtVolume
from .values import numbers, text

MAX_CONTOUR_POINTS = 100_000

#: The last is no term of the standard. Some systems mark the contours that they filled in so.
_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR", "INTERPOLATED_PLANAR")
_FLAT_MM = 10 * SAME_PLACE_MM
_FURTHEST_MM = 1e5

#: Planes further apart than this many slices are separate parts of a structure.
_MOST_SLICES = 5

#: A tilted plane is filled on pixels this many times finer than the CT's.
_FINER = 4


class UnreadableError(Exception):
    """A structure gives no voxels. The message ends a sentence that begins with its name."""


def structure_mask(name: str, contours: list[Dataset], image: CtVolume) -> Mask:
    kinds = [text(contour, "ContourGeometricType").upper() or _CLOSED[0] for contour in contours]
    if others := set(kinds) - set(_CLOSED):
        notify(
            f"The {' and '.join(sorted(others))} contours of {name!r} enclose nothing, "
            "and are skipped."
        )
    closed = (_points(c) for c, kind in zip(contours, kinds, strict=True) if kind in _CLOSED)
    polygons, exclusive = [contour for contour in closed if len(contour) > 2], _CLOSED[1] in kinds
    if all(np.ptp(polygon[:, 2]) <= _FLAT_MM for polygon in polygons):
        mask = _from_axial(name, polygons, exclusive, image)
    else:
        mask = _from_tilted(polygons, exclusive, image.grid)
        notify(f"Structure {name!r} is drawn on tilted planes; each voxel takes the nearest one.")
    if not mask.any():
        raise UnreadableError("encloses no voxel")
    cells = image.grid.steps(np.vstack(polygons) - image.grid.origin_mm)[:, :2]
    if ((cells < -2) | (cells > np.add(image.grid.size[:2], 1))).any():
        notify(f"Structure {name!r} reaches beyond the CT's pixels. That part counts for nothing.")
    return mask


def _points(contour: Dataset) -> Floats:
    try:
        points = numbers(contour, "ContourData").reshape(-1, 3)
        points = points + numbers(contour, "ContourOffsetVector").reshape(-1, 3).sum(axis=0)
    except ValueError:
        raise UnreadableError("has a damaged contour") from None
    if not (np.abs(points) < _FURTHEST_MM).all():
        raise UnreadableError("has a damaged contour")
    if len(points) > MAX_CONTOUR_POINTS:
        raise UnreadableError(f"has a contour beyond the limit of {MAX_CONTOUR_POINTS:,} points")
    return points


def _by_plane(polygons: list[Floats], axis: int) -> tuple[Floats, list[list[Floats]]]:
    """Return the rising heights of the planes along an axis, and the polygons on each."""
    heights: list[float] = []
    planes: list[list[Floats]] = []
    for polygon in sorted(polygons, key=lambda contour: contour[:, axis].mean()):
        height = float(polygon[:, axis].mean())
        if not heights or height - heights[-1] > 5 * SAME_PLACE_MM:
            heights.append(height)
            planes.append([])
        planes[-1].append(np.delete(polygon, axis, axis=1))
    return np.array(heights), planes


def _from_axial(name: str, polygons: list[Floats], exclusive: bool, image: CtVolume) -> Mask:
    grid, slices = image.grid, image.slices_mm
    middle, reach = (slices[0] + slices[-1]) / 2, (np.ptp(slices) + grid.spacing_mm[2]) / 2
    within = [polygon for polygon in polygons if abs(polygon[:, 2].mean() - middle) <= reach]
    if outside := len(polygons) - len(within):
        notify(f"{outside} contours of {name!r} lie beyond the CT's slices, and are skipped.")
    heights, planes = _by_plane(within, 2)
    places = np.interp(heights, slices, np.arange(len(slices)))
    # Each slice takes the nearest of the planes that are nearest to it.
    order = np.argsort(-np.abs(places - np.rint(places)), kind="stable")
    drawn = {round(places[n]): planes[n] for n in order}
    mask = np.zeros((len(slices), *grid.shape[1:]), dtype=bool)
    for index, on_slice in drawn.items():
        pixels = [(polygon - grid.origin_mm[:2]) / grid.spacing_mm[:2] for polygon in on_slice]
        mask[index] = combine(pixels, grid.shape[1:], exclusive)
    _bridge_gaps(name, mask, places)
    if len(slices) == grid.size[2]:
        return mask
    return mask[np.abs(grid.axis_mm(2)[:, None] - slices).argmin(axis=1)]


def _bridge_gaps(name: str, mask: Mask, places: Floats) -> None:
    """Interpolate where planes lie further apart than the slices throughout; report other gaps."""
    gaps = [(low, high) for low, high in pairwise(places.tolist()) if round(high) > round(low) + 1]
    if not gaps:
        return
    steps = np.diff(places)
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    regular = usual <= _MOST_SLICES + 0.1 and (len(steps) > 1 or usual < 1.9)
    bridged = [(low, high) for low, high in gaps if regular and high - low < usual + 0.5]
    for low, high in bridged:
        for index in range(round(low) + 1, round(high)):
            mask[index] = between(mask[round(low)], mask[round(high)], (index - low) / (high - low))
    if bridged:
        notify(
            f"Structure {name!r} is drawn on planes {usual:.2g} slices apart; "
            "the slices between were interpolated."
        )
    if len(bridged) < len(gaps):
        notify(
            f"Structure {name!r} has slices without a contour between its ends; "
            "they are left empty."
        )


def _from_tilted(polygons: list[Floats], exclusive: bool, grid: VoxelGrid) -> Mask:
    """Take each of some parallel planes for a slab as thick as their usual spacing."""
    centred = np.vstack([polygon - polygon.mean(axis=0) for polygon in polygons])
    axes = np.linalg.eigh(centred.T @ centred)[1]  # The first is the planes' normal.
    if np.abs(centred @ axes[:, 0]).max() > _FLAT_MM:
        raise UnreadableError("is not drawn on parallel planes")
    heights, planes = _by_plane([polygon @ axes for polygon in polygons], 0)
    if len(planes) < 2:
        raise UnreadableError("is drawn on one tilted plane, which gives it no thickness")
    half = float(np.median(np.diff(heights))) / 2

    corners = np.vstack(polygons)
    near = [
        np.flatnonzero((axis_mm >= low - half) & (axis_mm <= high + half))
        for axis_mm, low, high in zip(
            map(grid.axis_mm, range(3)), corners.min(0), corners.max(0), strict=True
        )
    ]
    cells = np.stack(np.meshgrid(*near, indexing="ij"), axis=-1).reshape(-1, 3)
    seen = (cells * grid.spacing_mm + grid.origin_mm) @ axes
    nearest = np.searchsorted((heights[1:] + heights[:-1]) / 2, seen[:, 0])
    nearest[np.abs(seen[:, 0] - heights[nearest]) > half + SAME_PLACE_MM] = -1

    mask, step = np.zeros(grid.shape, dtype=bool), min(grid.spacing_mm) / _FINER
    for n, plane in enumerate(planes):
        if not len(on_plane := np.flatnonzero(nearest == n)):
            continue
        start = seen[on_plane, 1:].min(axis=0)
        columns, rows = np.rint((seen[on_plane, 1:] - start) / step).astype(int).T
        shape = (rows.max() + 1, columns.max() + 1)
        filled = combine([(polygon - start) / step for polygon in plane], shape, exclusive)
        mask[tuple(cells[on_plane].T[::-1])] = filled[rows, columns]
    return mask
