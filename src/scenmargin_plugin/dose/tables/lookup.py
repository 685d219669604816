"""Reading a table at points, and the transpose of that."""

import numpy as np
from numba import njit

from ...core.arrays import Floats, Indices
from .axes import LONG_STEP, Axes
from .pairs import add_pair, copy_pair

#: Points that are located together, in loops that the compiler turns into vector operations.
#: Only moving the table's entries is left to do point by point.
_BLOCK = 256

_F = np.float32


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _locate(
    axes: Axes,
    sources_mm: tuple[float, float],
    points: Floats,
    first: int,
    error: Floats,
    corners: Indices,
    parts: Floats,
) -> int:
    """Locate a block of points in one scenario, and return how many it has.

    `corners` gets each one's first entry in the table. The rows of `parts` get how far it lies
    toward the next in u, v and depth, and the product of its two magnifications.
    """
    count = min(_BLOCK, points.shape[1] - first)
    x, y = points[0, first : first + count], points[1, first : first + count]
    z, depths = points[2, first : first + count], points[3, first : first + count]
    dx, dz, source_u, source_v = _F(error[0]), _F(error[2]), _F(sources_mm[0]), _F(sources_mm[1])
    behind_u, behind_v = _F(sources_mm[0] - error[1]), _F(sources_mm[1] - error[1])
    per_mm, u0, v0 = _F(1 / axes.step_mm), _F(axes.u_mm), _F(axes.v_mm)
    stretch, offset = _F(1 + error[3]), _F(error[4])
    start, stop = _F(axes.close_from_mm), _F(axes.close_to_mm)
    long = _F(1 / (LONG_STEP * axes.depth_step_mm))
    extra = _F(1 / axes.depth_step_mm) - long
    n_u, n_v, n_depths = np.int32(axes.n_u), np.int32(axes.n_v), np.int32(axes.n_depths)
    last_u, last_v, last_depth = _F(n_u - 1), _F(n_v - 1), _F(n_depths - 1)
    zero, one = _F(0), _F(1)
    for n in range(count):
        wider, taller = source_u / (behind_u + y[n]), source_v / (behind_v + y[n])
        u = min(max(((x[n] - dx) * wider - u0) * per_mm, zero), last_u)
        v = min(max(((z[n] - dz) * taller - v0) * per_mm, zero), last_v)
        depth = max(depths[n] * stretch + offset, zero)
        w = min(depth * long + (min(max(depth, start), stop) - start) * extra, last_depth)
        i, j = min(np.floor(u), last_u - one), min(np.floor(v), last_v - one)
        k = min(np.floor(w), last_depth - one)
        corners[n] = (np.int32(k) * n_v + np.int32(j)) * n_u + np.int32(i)
        parts[0, n], parts[1, n], parts[2, n], parts[3, n] = u - i, v - j, w - k, wider * taller
    return count


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def look_up(
    table: Floats,
    axes: Axes,
    sources_mm: tuple[float, float],
    points: Floats,
    places: Indices,
    errors: Floats,
    doses: Floats,
) -> None:
    """Add the dose of point n in scenario s to ``doses[s, places[n]]``.

    The rows of `points` are the three coordinates in the beam's frame, and the nominal depth. An
    error is the isocentre's shift in that frame, and the relative and the absolute range error.
    """
    corners, parts, pairs, values = _scratch(table)
    for first in range(0, points.shape[1], _BLOCK):
        own = places[first:]
        for s in range(len(errors)):
            count = _locate(axes, sources_mm, points, first, errors[s], corners, parts)
            for n in range(count):
                for k, step in enumerate(_steps(axes)):
                    copy_pair(pairs, 2 * (k * _BLOCK + n), table, corners[n] + step)
            _interpolate(count, parts, pairs, values)
            dose = doses[s]
            for n in range(count):
                dose[own[n]] += values[n]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def spread(
    table: Floats,
    axes: Axes,
    sources_mm: tuple[float, float],
    points: Floats,
    places: Indices,
    errors: Floats,
    slopes: Floats,
) -> None:
    """The transpose of `look_up`: add the slopes to the entries that they were read from."""
    corners, parts, pairs, values = _scratch(table)
    for first in range(0, points.shape[1], _BLOCK):
        own = places[first : first + _BLOCK]
        for s in range(len(errors)):
            slope, pulled = slopes[s], False
            for n in range(len(own)):
                values[n] = slope[own[n]]
                pulled |= values[n] != 0
            if not pulled:
                continue
            count = _locate(axes, sources_mm, points, first, errors[s], corners, parts)
            _share_out(count, parts, values, pairs)
            for n in range(count):
                for k, step in enumerate(_steps(axes)):
                    add_pair(table, corners[n] + step, pairs, 2 * (k * _BLOCK + n))


@njit(cache=True, nogil=True, forceinline=True)
def _scratch(table: Floats) -> tuple[Indices, Floats, Floats, Floats]:
    """A point's eight entries are four pairs along u. Each has a row in the third array."""
    return (
        np.empty(_BLOCK, np.uint32),
        np.empty((4, _BLOCK), np.float32),
        np.empty((4, 2 * _BLOCK), table.dtype),
        np.empty(_BLOCK, table.dtype),
    )


@njit(cache=True, nogil=True, forceinline=True)
def _steps(axes: Axes) -> tuple[int, int, int, int]:
    """Return the way from a point's first entry to each of its pairs."""
    plane = axes.n_u * axes.n_v
    return 0, axes.n_u, plane, plane + axes.n_u


@njit(cache=True, nogil=True, fastmath=True)
def _interpolate(count: int, parts: Floats, pairs: Floats, values: Floats) -> None:
    for n in range(count):
        a, b, c, gain = parts[0, n], parts[1, n], parts[2, n], parts[3, n]
        i, j = 2 * n, 2 * n + 1
        near = _between(
            _between(pairs[0, i], pairs[0, j], a), _between(pairs[1, i], pairs[1, j], a), b
        )
        deep = _between(
            _between(pairs[2, i], pairs[2, j], a), _between(pairs[3, i], pairs[3, j], a), b
        )
        values[n] = max(gain * _between(near, deep, c), _F(0))


@njit(cache=True, nogil=True, forceinline=True)
def _between(start: float, end: float, share: float) -> float:
    return start + share * (end - start)


@njit(cache=True, nogil=True, fastmath=True)
def _share_out(count: int, parts: Floats, values: Floats, pairs: Floats) -> None:
    for k in range(4):
        # Each factor is the share itself for the further entry, and 1 less it for the nearer.
        b0, b1, c0, c1 = _F(1 - k % 2), _F(k % 2 * 2 - 1), _F(1 - k // 2), _F(k // 2 * 2 - 1)
        own = pairs[k]
        for n in range(count):
            value = values[n] * parts[3, n]
            value = c0 * value + c1 * parts[2, n] * value
            value = b0 * value + b1 * parts[1, n] * value
            own[2 * n], own[2 * n + 1] = value - parts[0, n] * value, parts[0, n] * value
