"""Reading a table at points, and the transpose of that."""

import numpy as np
from numba import njit

from ...core.arrays import Floats, Indices
from .axes import LONG_STEP, Axes

#: Points that are located together, in a loop that the compiler turns into vector operations.
_BLOCK = 256

_F = np.float32


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _locate(
    axes: Axes,
    source_mm: float,
    points: Floats,
    first: int,
    error: Floats,
    corners: Indices,
    parts: Floats,
) -> int:
    """Locate a block of points in one scenario, and return how many it has.

    `corners` gets each one's first entry in the table. The rows of `parts` get how far it lies
    toward the next in u, v and depth, and the square of its magnification.
    """
    count = min(_BLOCK, points.shape[1] - first)
    x, y = points[0, first : first + count], points[1, first : first + count]
    z, depths = points[2, first : first + count], points[3, first : first + count]
    dx, dz, source, behind = _F(error[0]), _F(error[2]), _F(source_mm), _F(source_mm - error[1])
    per_mm, u0, v0 = _F(1 / axes.step_mm), _F(axes.u_mm), _F(axes.v_mm)
    stretch, offset = _F(1 + error[3]), _F(error[4])
    start, stop = _F(axes.close_from_mm), _F(axes.close_to_mm)
    long = _F(1 / (LONG_STEP * axes.depth_step_mm))
    extra = _F(1 / axes.depth_step_mm) - long
    n_u, n_v, n_depths = np.int32(axes.n_u), np.int32(axes.n_v), np.int32(axes.n_depths)
    last_u, last_v, last_depth = _F(n_u - 1), _F(n_v - 1), _F(n_depths - 1)
    zero, one = _F(0), _F(1)
    for n in range(count):
        larger = source / (behind + y[n])
        u = min(max(((x[n] - dx) * larger - u0) * per_mm, zero), last_u)
        v = min(max(((z[n] - dz) * larger - v0) * per_mm, zero), last_v)
        depth = max(depths[n] * stretch + offset, zero)
        w = min(depth * long + (min(max(depth, start), stop) - start) * extra, last_depth)
        i, j = min(np.floor(u), last_u - one), min(np.floor(v), last_v - one)
        k = min(np.floor(w), last_depth - one)
        corners[n] = (np.int32(k) * n_v + np.int32(j)) * n_u + np.int32(i)
        parts[0, n], parts[1, n], parts[2, n], parts[3, n] = u - i, v - j, w - k, larger * larger
    return count


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def look_up(
    table: Floats,
    axes: Axes,
    source_mm: float,
    points: Floats,
    places: Indices,
    errors: Floats,
    doses: Floats,
) -> None:
    """Add the dose of point n in scenario s to ``doses[s, places[n]]``.

    The rows of `points` are the three coordinates in the beam's frame, and the nominal depth. An
    error is the isocentre's shift in that frame, and the relative and the absolute range error.
    """
    corners, parts = np.empty(_BLOCK, np.uint32), np.empty((4, _BLOCK), np.float32)
    flat, one = table.ravel(), np.uint64(1)
    row, plane = np.uint64(axes.n_u), np.uint64(axes.n_u * axes.n_v)
    for first in range(0, points.shape[1], _BLOCK):
        own = places[first:]
        for s in range(len(errors)):
            dose = doses[s]
            for n in range(_locate(axes, source_mm, points, first, errors[s], corners, parts)):
                a, b, c, gain = parts[0, n], parts[1, n], parts[2, n], parts[3, n]
                p = np.uint64(corners[n])
                q, r, t = p + row, p + plane, p + plane + row
                left = flat[p] + c * (flat[r] - flat[p])
                right = flat[p + one] + c * (flat[r + one] - flat[p + one])
                left += b * (flat[q] + c * (flat[t] - flat[q]) - left)
                right += b * (flat[q + one] + c * (flat[t + one] - flat[q + one]) - right)
                dose[own[n]] += gain * (left + a * (right - left))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def spread(
    table: Floats,
    axes: Axes,
    source_mm: float,
    points: Floats,
    places: Indices,
    errors: Floats,
    slopes: Floats,
) -> None:
    """The transpose of `look_up`: add the slopes to the entries that they were read from."""
    corners, parts = np.empty(_BLOCK, np.uint32), np.empty((4, _BLOCK), np.float32)
    flat, one, values = table.ravel(), np.uint64(1), np.empty(_BLOCK, table.dtype)
    row, plane = np.uint64(axes.n_u), np.uint64(axes.n_u * axes.n_v)
    for first in range(0, points.shape[1], _BLOCK):
        own = places[first : first + _BLOCK]
        for s in range(len(errors)):
            slope, pulled = slopes[s], False
            for n in range(len(own)):
                values[n] = slope[own[n]]
                pulled |= values[n] != 0
            if not pulled:
                continue
            for n in range(_locate(axes, source_mm, points, first, errors[s], corners, parts)):
                a, b, c, value = parts[0, n], parts[1, n], parts[2, n], parts[3, n] * values[n]
                if value == 0:
                    continue
                p = np.uint64(corners[n])
                deep = c * value
                for at, share in ((p, value - deep), (p + plane, deep)):
                    far = b * share
                    near = share - far
                    flat[at] += near - a * near
                    flat[at + one] += a * near
                    flat[at + row] += far - a * far
                    flat[at + row + one] += a * far
