"""The Hong pencil beam as compiled loops that fill tiled matrices.

The numbers are those of pyRadPlan's engine. Its lateral cut-off is a step, so a voxel at the rim
of a spot is in or out by the last bit of its distance: distances are therefore rounded to single
precision at the same places as there.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ...beams.base_data import BINS_PER_MM, BaseData
from ...core.arrays import Floats, Indices, Mask
from ..stored.simd import LANES

#: The rings, in mm, over which the toolkit integrates a spot to find its cut-off radius.
_RING_EDGES = np.concatenate(([0], np.logspace(-1, 3, 1200)))
_RING_RADII = 0.5 * (_RING_EDGES[:-1] + _RING_EDGES[1:])
_RING_WIDTHS = np.diff(_RING_EDGES)


class Rays(NamedTuple):
    """One beam's rays and spots in one pose."""

    #: (rays, 3, 3), float32: rows give the lateral, axial and other lateral distance.
    axes: Floats
    #: (rays,), float32: squared tangent of the cone beyond which a ray gives no dose.
    cones: Floats
    #: Ray n owns spots ``starts[n]:starts[n + 1]``.
    starts: Indices
    #: For each spot: its row in the base data, its variance at the skin, and its depth offset.
    energies: Indices
    variances: Floats
    offsets: Floats
    #: (energies, rim points): the squared cut-off radius.
    rims: Floats


@njit(cache=True, nogil=True, inline="always", error_model="numpy")
def _profile(radius_sq: float, narrow: float, broad: float, weight: float, initial: float) -> float:
    """Return the lateral density of a spot, in 1/mm^2."""
    precision = 1 / (narrow * narrow + initial)
    density = math.exp(-0.5 * radius_sq * precision) * precision
    if weight != 0:
        precision = 1 / (broad * broad + initial)
        density += weight * (math.exp(-0.5 * radius_sq * precision) * precision - density)
    return density * (0.5 / math.pi)


@njit(cache=True, nogil=True, error_model="numpy")
def cutoff_radii(data: BaseData, variances: Floats) -> Floats:
    """Return, by energy and depth, the radius that holds the enclosed share of a spot's dose."""
    radii = np.full(data.rim_kernel.shape[:2], _RING_RADII[0])
    for energy in range(len(radii)):
        for point in range(len(radii[energy])):
            dose, narrow, broad, weight = data.rim_kernel[energy, point]
            if dose <= 0 or variances[energy] < 0:
                continue
            share = 0.0
            for radius, width in zip(_RING_RADII, _RING_WIDTHS):  # noqa: B905 - numba has no strict
                density = _profile(radius * radius, narrow, broad, weight, variances[energy])
                share += 2 * math.pi * radius * width * density
                if share >= data.enclosed:
                    radii[energy, point] = radius
                    break
    return radii


@njit(cache=True, nogil=True, inline="always")
def _project(points: Floats, n: int, axes: Floats, ray: int, row: int) -> np.float32:
    """Return a dot product, rounded as a chain of single-precision fused multiply-adds."""
    total = np.float32(0)
    for k in range(3):
        total = np.float32(np.float64(points[n, k]) * np.float64(axes[ray, row, k]) + total)
    return total


@njit(cache=True, nogil=True, inline="always", error_model="numpy")
def _locate(depths: Floats, segments: Indices, energy: int, depth: float) -> tuple[int, float]:
    """Return the table segment that holds a depth, and how far along it the depth lies."""
    n: Any = np.int64(segments[energy, int(max(depth, 0.0) * BINS_PER_MM)])
    while depths[energy, n + 1] < depth:
        n += 1
    return n, max((depth - depths[energy, n]) / (depths[energy, n + 1] - depths[energy, n]), 0.0)


@njit(cache=True, nogil=True)
def _tile_bounds(points: Floats, depths: Floats) -> Floats:
    """Return each tile's extent: least and most of both lateral tangents, and least depth."""
    bounds = np.full((len(depths) // LANES, 5), np.inf)
    bounds[:, 1] = bounds[:, 3] = -np.inf
    for n in range(len(depths)):
        if not math.isnan(depths[n]):
            box = bounds[n // LANES]
            u, v = points[n, 0] / points[n, 1], points[n, 2] / points[n, 1]
            box[0], box[1] = min(box[0], u), max(box[1], u)
            box[2], box[3] = min(box[2], v), max(box[3], v)
            box[4] = min(box[4], depths[n])
    return bounds


@njit(cache=True, nogil=True, error_model="numpy")
def _near_ray(
    rays: Rays,
    ray: int,
    points: Floats,
    depths: Floats,
    bounds: Floats,
    tiles: Indices,
    radii_sq: Floats,
) -> int:
    """List the tiles within a ray's cone, and their voxels' squared distances; return the count."""
    axes, cone = rays.axes, rays.cones[ray]
    u, v = axes[ray, 1, 0] / axes[ray, 1, 1], axes[ray, 1, 2] / axes[ray, 1, 1]
    # A cone around an oblique ray is a little wider in these coordinates.
    reach = 1.05 * math.sqrt(cone) * (1 + u * u + v * v)
    count = 0
    for tile in range(len(bounds)):
        if (
            max(bounds[tile, 0] - u, u - bounds[tile, 1], bounds[tile, 2] - v, v - bounds[tile, 3])
            > reach
        ):
            continue
        hit = False
        for lane in range(LANES):
            n = tile * LANES + lane
            a, b = _project(points, n, axes, ray, 0), _project(points, n, axes, ray, 2)
            along = _project(points, n, axes, ray, 1)
            inside = a * a + b * b <= cone * along * along and not math.isnan(depths[n])
            radii_sq[count, lane] = a * a + b * b if inside else np.inf
            hit |= inside
        if hit:
            tiles[count] = tile
            count += 1
    return count


@njit(cache=True, nogil=True, error_model="numpy")
def influence(
    data: BaseData, rays: Rays, points: Floats, depths: Floats, wanted: Mask
) -> tuple[Indices, Indices, Floats]:
    """Return the arrays of one beam's tiled matrix on one chunk, for the wanted spots.

    `points` are the voxels in the beam's frame, from the source, and `depths` their
    water-equivalent depths, NaN where they get no dose. Both are padded to whole tiles.
    """
    bounds = _tile_bounds(points, depths)
    near, radii_sq = np.empty(len(bounds), np.int64), np.empty((len(bounds), LANES))
    starts = np.zeros(len(wanted) + 1, np.int32)
    tiles, values = np.empty(0, np.uint16), np.empty((0, LANES), np.float32)
    size = 0
    for ray in range(len(rays.cones)):
        first, last = rays.starts[ray], rays.starts[ray + 1]
        count = 0
        if wanted[first:last].any():
            count = _near_ray(rays, ray, points, depths, bounds, near, radii_sq)
        needed = size + count * (last - first)
        if needed > len(tiles):
            tiles, values = _resized(tiles, values, size, max(3 * needed, 1 << 16))
        for spot in range(first, last):
            if wanted[spot] and count:
                size = _add_spot(
                    data, rays, spot, depths, bounds, near[:count], radii_sq, tiles, values, size
                )
            starts[spot + 1] = size
    tiles, values = _resized(tiles, values, size, size)
    return starts, tiles, values


@njit(cache=True, nogil=True)
def _resized(tiles: Indices, values: Floats, used: int, size: int) -> tuple[Indices, Floats]:
    new_tiles, new_values = np.empty(size, np.uint16), np.empty((size, LANES), np.float32)
    for n in range(used):
        new_tiles[n] = tiles[n]
        for lane in range(LANES):
            new_values[n, lane] = values[n, lane]
    return new_tiles, new_values


@njit(cache=True, nogil=True, error_model="numpy")
def _add_spot(
    data: BaseData,
    rays: Rays,
    spot: int,
    depths: Floats,
    bounds: Floats,
    near: Indices,
    radii_sq: Floats,
    tiles: Indices,
    values: Floats,
    size: int,
) -> int:
    """Append a spot's entries, and return the new number of entries."""
    energy, offset, variance = rays.energies[spot], rays.offsets[spot], rays.variances[spot]
    kernel, rims = data.kernel[energy], rays.rims[energy]
    table, segments = data.table.depths, data.table.segments
    rim_table, rim_segments = data.rim_table.depths, data.rim_table.segments
    shallowest = rim_table[energy, 0]
    deepest = min(data.rim_table.last[energy], data.table.last[energy])
    widest, gain = rims.max(), 1 / data.enclosed
    for k in range(len(near)):
        tile = near[k]
        if bounds[tile, 4] - offset > deepest:
            continue
        hit = False
        for lane in range(LANES):
            values[size, lane] = 0
            radius_sq, depth = radii_sq[k, lane], depths[tile * LANES + lane] - offset
            if radius_sq > widest or not shallowest <= depth <= deepest:
                continue
            n, t = _locate(rim_table, rim_segments, energy, depth)
            if radius_sq > rims[n] + t * (rims[n + 1] - rims[n]):
                continue
            n, t = _locate(table, segments, energy, depth)
            dose = kernel[n, 0] + t * (kernel[n + 1, 0] - kernel[n, 0])
            narrow = kernel[n, 1] + t * (kernel[n + 1, 1] - kernel[n, 1])
            broad = kernel[n, 2] + t * (kernel[n + 1, 2] - kernel[n, 2])
            weight = kernel[n, 3] + t * (kernel[n + 1, 3] - kernel[n, 3])
            values[size, lane] = gain * dose * _profile(radius_sq, narrow, broad, weight, variance)
            hit = True
        if hit:
            tiles[size] = tile
            size += 1
    return size
