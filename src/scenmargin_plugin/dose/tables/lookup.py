"""Reading a table at points, and the transpose of that.

A point reads three by three columns of the table, and four neighbouring depths in each, which are
one vector.
"""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled
from ...runtime.vectors import add_to, load, total, zeros
from .axes import BINS_PER_MM, SLAB, STEPS_PER_SLAB, Axes, Lattice

#: Points that are located together, in loops that the compiler turns into vector operations. The
#: entries that they read stay in the cache from one scenario to the next.
_BLOCK = 128

#: The cubic B-spline's four shares, by falling power of the way from one entry to the next.
_CUBIC = np.ravel([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6

_F = np.float32


class _Block(NamedTuple):
    """Where some points fall in the table."""

    #: The first entry that each one reads of the flattened table, and its depth's part in that.
    corners: Indices
    depths: Indices
    #: The shares of three columns along u and of three along v, each for all the points. The array
    #: is flat, or else the compiler would not take its rows to lie apart.
    across: Floats
    #: How far each lies on the way to the next depth, or -1 beyond the last.
    ways: Floats


@compiled(nogil=True, fastmath=True, error_model="numpy")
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
    It is fastest if scenarios with the same range error follow each other.
    """
    block, cubic = _empty_block(table), _cubic(table)
    corners, _, across, ways = block
    next_v = SLAB * axes.u.size
    for first in range(0, points.shape[1], _BLOCK):
        block_places, located = places[first : first + _BLOCK], np.intp(-1)
        for s in range(len(errors)):
            located = _locate(axes, sources_mm, points, first, errors, s, located, block)
            dose = doses[s]
            for n in range(len(block_places)):
                column = zeros(table, 4)
                for j in range(3):
                    at = corners[n] + j * next_v
                    row = load(table, at, 4) * _share(across, 0, n)
                    row += load(table, at + SLAB, 4) * _share(across, 1, n)
                    row += load(table, at + 2 * SLAB, 4) * _share(across, 2, n)
                    column += row * _share(across, 3 + j, n)
                dose[block_places[n]] += max(total(column * _along(cubic, ways[n])), _F(0))


@compiled(nogil=True, fastmath=True, error_model="numpy")
def spread(
    table: Floats,
    axes: Axes,
    sources_mm: tuple[float, float],
    points: Floats,
    places: Indices,
    errors: Floats,
    dose_gradient: Floats,
) -> None:
    """The transpose of `look_up`: add each gradient to the entries that its dose was read from."""
    block, cubic, values = _empty_block(table), _cubic(table), np.empty(_BLOCK, table.dtype)
    corners, _, across, ways = block
    next_v = SLAB * axes.u.size
    for first in range(0, points.shape[1], _BLOCK):
        block_places, located = places[first : first + _BLOCK], np.intp(-1)
        for s in range(len(errors)):
            pull, pulled = dose_gradient[s], False
            for n in range(len(block_places)):
                values[n] = pull[block_places[n]]
                pulled |= values[n] != 0
            if not pulled:
                continue
            located = _locate(axes, sources_mm, points, first, errors, s, located, block)
            for n in range(len(block_places)):
                corner, column = corners[n], _along(cubic, ways[n]) * values[n]
                left, middle = _share(across, 0, n), _share(across, 1, n)
                right = _share(across, 2, n)
                for j in range(3):
                    at, row = corner + j * next_v, column * _share(across, 3 + j, n)
                    add_to(table, at, row * left)
                    add_to(table, at + SLAB, row * middle)
                    add_to(table, at + 2 * SLAB, row * right)


@compiled(nogil=True)
def _empty_block(table: Floats) -> _Block:
    return _Block(
        np.empty(_BLOCK, np.uint32),
        np.empty(_BLOCK, np.uint32),
        np.empty(6 * _BLOCK, table.dtype),
        np.empty(_BLOCK, table.dtype),
    )


@compiled(nogil=True, forceinline=True)
def _share(across: Floats, row: int, n: int) -> float:
    """An unsigned index spares the check for a negative one, which is a fifth of the loop."""
    return across[np.uintp(row * _BLOCK + n)]


@compiled(nogil=True, forceinline=True)
def _cubic(table: Floats) -> tuple[Any, ...]:
    """Return the rows of `_CUBIC` as vectors in a table's precision."""
    rows = np.empty(len(_CUBIC), table.dtype)
    for n in range(len(rows)):
        rows[n] = _CUBIC[n]
    return load(rows, 0, 4), load(rows, 4, 4), load(rows, 8, 4), load(rows, 12, 4)


@compiled(nogil=True, forceinline=True)
def _along(cubic: tuple[Any, ...], way: float) -> Any:
    """Return the shares of four depths."""
    return ((cubic[0] * way + cubic[1]) * way + cubic[2]) * way + cubic[3]


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _locate(
    axes: Axes,
    sources_mm: tuple[float, float],
    points: Floats,
    first: int,
    errors: Floats,
    s: int,
    located: int,
    block: _Block,
) -> int:
    """Move a block of points from the scenario in which it is `located` to `s`, and return that."""
    stop = min(first + _BLOCK, points.shape[1])
    if located < 0 or errors[s, 3] != errors[located, 3] or errors[s, 4] != errors[located, 4]:
        _locate_in_depth(axes, points[3, first:stop], errors[s], block)

    x, y, z = points[0, first:stop], points[1, first:stop], points[2, first:stop]
    dx, dy, dz = _F(errors[s, 0]), _F(errors[s, 1]), _F(errors[s, 2])
    source_u, source_v = _F(sources_mm[0]), _F(sources_mm[1])
    n_u = np.int32(axes.u.size)
    corners, depths, across, ways = block
    for n in range(len(x)):
        wider, taller = source_u / (source_u - dy + y[n]), source_v / (source_v - dy + y[n])
        i, a, between_u = _cell(axes.u, (x[n] - dx) * wider)
        j, b, between_v = _cell(axes.v, (z[n] - dz) * taller)
        corners[n] = (j * n_u + i) * SLAB + depths[n]
        gain = wider * taller if between_u & between_v & (ways[n] >= 0) else _F(0)
        across[n], across[_BLOCK + n], across[2 * _BLOCK + n] = _quadratic(a, gain)
        across[3 * _BLOCK + n], across[4 * _BLOCK + n], across[5 * _BLOCK + n] = _quadratic(
            b, _F(1)
        )
    return s


@compiled(nogil=True, fastmath=True, error_model="numpy", forceinline=True)
def _cell(lattice: Lattice, place_mm: _F) -> tuple[np.int32, _F, bool]:
    """Return a place's first entry, the way on to the next, and whether it is within the ends."""
    place = (place_mm - _F(lattice.first_mm)) * _F(1 / lattice.step_mm) - _F(0.5)
    entry = np.floor(place)
    kept = min(max(entry, _F(0)), _F(lattice.size - 3))
    return np.int32(kept), place - entry, kept == entry


@compiled(nogil=True, fastmath=True, forceinline=True)
def _quadratic(way: _F, gain: _F) -> tuple[_F, _F, _F]:
    half, back = _F(0.5) * gain, _F(1) - way
    before, after = half * back * back, half * way * way
    return before, gain - before - after, after


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _locate_in_depth(axes: Axes, nominal_mm: Floats, error: Floats, block: _Block) -> None:
    """Only the middle loop, which fetches, cannot be turned into vector operations."""
    stretch, offset = _F(BINS_PER_MM * (1 + error[3])), _F(BINS_PER_MM * error[4])
    steps, depths, ways = axes.depth.steps, block.depths, block.ways
    next_slab = np.int32(SLAB * axes.u.size * axes.v.size - STEPS_PER_SLAB)
    last = _F(len(steps) - 1)
    for n in range(len(nominal_mm)):
        bins = min(max(nominal_mm[n] * stretch + offset, _F(0)), last)
        whole = min(np.floor(bins), last - _F(1))
        depths[n], ways[n] = np.int32(whole), bins - whole
    for n in range(len(nominal_mm)):
        below, above = steps[depths[n]], steps[np.uint32(depths[n] + 1)]
        ways[n] = below + ways[n] * (above - below)
    for n in range(len(nominal_mm)):
        entry = np.floor(ways[n])
        slab = np.int32((entry + _F(0.5)) * _F(1 / STEPS_PER_SLAB))
        depths[n] = np.int32(entry) + np.int32(slab * next_slab)
        ways[n] = ways[n] - entry if nominal_mm[n] * stretch + offset < last else _F(-1)
