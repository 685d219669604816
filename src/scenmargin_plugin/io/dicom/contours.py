"""Between polygons and masks, within one slice and across slices."""

from collections.abc import Sequence

import contourpy
import numpy as np
from scipy.ndimage import distance_transform_edt

from ...runtime.arrays import Floats, Mask


def fill(polygon: Floats, shape: tuple[int, int]) -> Mask:
    """Mark the pixels whose centres lie inside a polygon of (column, row) points."""
    (x0, y0), (x1, y1) = polygon.T, np.roll(polygon, -1, axis=0).T
    low, high = np.clip(np.ceil([y0.min(), y0.max()]), 0, shape[0]).astype(int)
    rows = np.arange(low, high)[:, None]
    row, edge = np.nonzero((y0 <= rows) != (y1 <= rows))
    crossing = x0[edge] + (row + low - y0[edge]) * (x1 - x0)[edge] / (y1 - y0)[edge]
    # Each crossing flips every pixel to its right.
    flips = np.zeros((high - low, shape[1] + 1), dtype=np.uint8)
    np.bitwise_xor.at(flips, (row, np.clip(np.ceil(crossing), 0, shape[1]).astype(int)), 1)
    mask = np.zeros(shape, dtype=bool)
    mask[low:high] = np.bitwise_xor.accumulate(flips, axis=1)[:, :-1]
    return mask


def combine(polygons: Sequence[Floats], shape: tuple[int, int], exclusive: bool) -> Mask:
    """Return one slice of a structure.

    A polygon inside the others is a hole. One that only overlaps them joins them, unless the
    contours are `exclusive` (CLOSEDPLANAR_XOR).
    """
    if not exclusive:
        polygons = list({polygon.tobytes(): polygon for polygon in polygons}.values())
    mask = np.zeros(shape, dtype=bool)
    for part in sorted(
        (fill(polygon, shape) for polygon in polygons), key=np.count_nonzero, reverse=True
    ):
        if exclusive or mask[part].all():
            mask ^= part
        else:
            mask |= part
    return mask


def between(lower: Mask, upper: Mask, share: float) -> Mask:
    """Return the shape `share` of the way from one slice's to another's."""
    if not (lower.any() and upper.any()):
        return np.zeros_like(lower)
    mask = (1 - share) * _depth_inside(lower) + share * _depth_inside(upper) > 0
    # Shapes that hardly overlap, as a slanting nerve's do, have nothing between them.
    return mask if mask.any() else (lower if share < 0.5 else upper)


def _depth_inside(mask: Mask) -> Floats:
    padded = np.pad(mask, 1)
    return (distance_transform_edt(padded) - distance_transform_edt(~padded))[1:-1, 1:-1]


def trace(mask: Mask) -> list[Floats]:
    """Return polygons of (column, row) points, from which `combine` gives the same mask."""
    # The padding closes the contours of a mask that touches the border.
    lines = contourpy.contour_generator(
        z=np.pad(mask, 1).astype(float), line_type="Separate"
    ).lines(0.5)
    polygons = []
    for line in lines:
        points = np.asarray(line)[:-1] - 1
        before, after = points - np.roll(points, 1, axis=0), np.roll(points, -1, axis=0) - points
        polygons.append(
            points[np.abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]) > 1e-9]
        )
    return polygons
