"""Water-equivalent depths, traced on the CT itself.

Density is interpolated linearly between the CT's voxels, which is what the toolkit's tracing tends
to as its dose grid gets finer. Rays fan out from the sources on a lattice finer than the CT, and a
point's depth is interpolated between them. So it does not depend on any other point.
"""

from typing import Any, NamedTuple

import numpy as np

from ...model.geometry import VoxelGrid, inner_value_at, interpolate
from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled
from ...runtime.parallel import map_threads
from ...runtime.vectors import load, total
from .frame import Frame
from .patient import Patient

#: The step between rays and along them is a third of the CT's shortest, but within these.
_STEP_MM = (0.6, 1.0)

#: Rows of rays that are traced together. Only they are in memory.
_STRIP = 24

_SAMPLED_RAYS = 64

#: Steps along a ray that are located together, in a loop that the compiler turns into vectors.
_BLOCK = 64

_F = np.float32


def depths_at(patient: Patient, frame: Frame, seen_mm: Floats) -> Floats:
    """Return the depths of points that are given in the beam's frame."""
    if not len(seen_mm):
        return np.zeros(0)
    step = float(np.clip(min(patient.grid.spacing_mm) / 3, *_STEP_MM))
    start, stop = _extent(patient, frame)
    places = np.empty((len(seen_mm), 3))
    places[:, ::2] = frame.across(seen_mm) / step
    places[:, 1] = (seen_mm[:, 1].clip(start, stop) - start) / step

    # In the CT's voxel coordinates: the isocentre, and what a step along each axis adds to a ray.
    grid, density = patient.grid, patient.density
    iso = (frame.iso_mm - grid.origin_mm) / np.array(grid.spacing_mm)
    axes = np.ascontiguousarray(step * frame.rotation.T / grid.spacing_mm)
    sources = np.array(frame.sources_mm) / step

    strips = np.floor(places[:, 2] / _STRIP).astype(np.int16)
    order = np.argsort(strips, kind="stable")
    depths = np.empty(len(places))
    map_threads(
        lambda strip: _trace_strip(
            density, iso, axes, sources, start / step, places, strip, depths
        ),
        np.split(order, np.flatnonzero(np.diff(strips[order])) + 1),
    )
    return step * depths


class Passage(NamedTuple):
    """Where some rays of a beam meet the patient. Distances are counted from the isocentre."""

    #: Each ray's distance to the skin. Those that miss the patient are left out.
    skins_mm: Floats
    #: The rays' median distance at each whole millimetre of depth.
    medians_mm: Floats

    @classmethod
    def of(cls, patient: Patient, frame: Frame, rays_mm: Floats, threshold: float) -> "Passage":
        """The skin is the first density above the threshold."""
        along, grid = np.arange(*_extent(patient, frame)), patient.grid
        skins, distances, wanted = [], [], along - along[0]
        for ray in rays_mm[:: -(-len(rays_mm) // _SAMPLED_RAYS)]:
            points = np.insert(ray * frame.widening(along), 1, along, axis=1)
            cells = grid.steps(points @ frame.rotation.T + frame.iso_mm - grid.origin_mm)
            density = interpolate(patient.density, cells, False)
            if len(inside := np.flatnonzero(density > threshold)):
                through = slice(inside[0], inside[-1] + 1)
                skins.append(along[inside[0]])
                distances.append(_continued(wanted, np.cumsum(density[through]), along[through]))
        if not skins:
            return cls(np.zeros(1), np.zeros(1))
        return cls(np.array(skins), np.median(distances, axis=0))

    @property
    def skin_mm(self) -> float:
        return float(np.median(self.skins_mm))

    def along_mm(self, depths_mm: Floats) -> Floats:
        """Return the distance at which the beam typically has some depths."""
        return _continued(depths_mm, np.arange(len(self.medians_mm), dtype=float), self.medians_mm)


def _continued(depths_mm: Floats, known_mm: Floats, along_mm: Floats) -> Floats:
    """Interpolate distances by depth, as if water went on where the patient ends."""
    return np.interp(depths_mm, known_mm, along_mm) + np.maximum(depths_mm - known_mm[-1], 0)


def _extent(patient: Patient, frame: Frame) -> tuple[float, float]:
    """Return where along its axis a beam can first and last meet the patient's box."""
    along = frame.seen(patient.corners_mm)[:, 1]
    return float(along.min()), float(along.max())


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _trace_strip(
    density: Floats,
    iso: Floats,
    axes: Floats,
    sources: Floats,
    start: float,
    places: Floats,
    strip: Indices,
    depths: Floats,
) -> None:
    """Fill in the depths of some places. All lengths are in steps."""
    u0 = v0 = np.inf
    u1 = v1 = -np.inf
    deepest = 0.0
    for n in strip:
        u0, u1 = min(u0, np.floor(places[n, 0])), max(u1, places[n, 0])
        v0, v1 = min(v0, np.floor(places[n, 2])), max(v1, places[n, 2])
        deepest = max(deepest, places[n, 1])
    shape = (int(v1 - v0) + 2, int(u1 - u0) + 2)
    needed = np.zeros(shape, np.int32)
    for n in strip:
        row, column, length = int(places[n, 2] - v0), int(places[n, 0] - u0), int(places[n, 1]) + 2
        for corner in range(4):
            cell = (row + corner // 2, column + corner % 2)
            needed[cell] = max(needed[cell], length)

    fan = np.empty((shape[0], shape[1], int(deepest) + 2), np.float32)
    crossing, heading = np.empty(3), np.empty(3)
    voxels, shares = np.empty(_BLOCK, np.int64), np.empty(6 * _BLOCK, np.float32)
    for row in range(shape[0]):
        for column in range(shape[1]):
            u, v = (u0 + column) / sources[0], (v0 + row) / sources[1]
            for a in range(3):
                crossing[a] = iso[a] + (u0 + column) * axes[0, a] + (v0 + row) * axes[2, a]
                heading[a] = axes[1, a] + u * axes[0, a] + v * axes[2, a]
            slant = np.sqrt(1 + u * u + v * v)
            if needed[row, column]:
                ray = fan[row, column, : needed[row, column]]
                _trace_ray(density, crossing, heading, start, slant, ray, voxels, shares)
    for n in strip:
        depths[n] = inner_value_at(fan, places[n, 1], places[n, 0] - u0, places[n, 2] - v0)


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _trace_ray(
    density: Floats,
    origin: Floats,
    heading: Floats,
    start: float,
    slant: float,
    depths: Floats,
    voxels: Indices,
    shares: Floats,
) -> None:
    """Fill in the depths at ``origin + (start + n) * heading``. The last two are working room."""
    enters, leaves = -1e9, 1e9
    for a in range(3):
        inverse = 1 / (heading[a] if abs(heading[a]) > 1e-12 else 1e-12)
        near, far = (-0.5 - origin[a]) * inverse, (density.shape[2 - a] - 1.5 - origin[a]) * inverse
        enters, leaves = max(enters, min(near, far)), min(leaves, max(near, far))
    nz, ny, nx = density.shape
    x, y, z = _F(origin[0]), _F(origin[1]), _F(origin[2])
    dx, dy, dz = _F(heading[0]), _F(heading[1]), _F(heading[2])
    zero, one, depth = _F(0), _F(1), 0.0
    for first in range(0, len(depths), _BLOCK):
        for n in range(_BLOCK):
            before = _F(start + first) + _F(np.int32(n))
            begin, end = max(before, _F(enters)), min(before + one, _F(leaves))
            t, length = _F(0.5) * (begin + end), _F(slant) * max(end - begin, zero)
            i, a = _voxel(x + t * dx, nx)
            j, b = _voxel(y + t * dy, ny)
            k, c = _voxel(z + t * dz, nz)
            voxels[n] = (k * ny + j) * nx + i
            shares[2 * n], shares[2 * n + 1] = length * (one - a), length * a
            shares[2 * _BLOCK + n], shares[3 * _BLOCK + n] = (one - b) * (one - c), b * (one - c)
            shares[4 * _BLOCK + n], shares[5 * _BLOCK + n] = (one - b) * c, b * c
        block = depths[first : first + _BLOCK]
        for n in range(len(block)):
            block[n], below, above = depth, voxels[n], voxels[n] + ny * nx
            pair = load(density, below, 2) * shares[2 * _BLOCK + n]
            pair += load(density, below + nx, 2) * shares[3 * _BLOCK + n]
            pair += load(density, above, 2) * shares[4 * _BLOCK + n]
            pair += load(density, above + nx, 2) * shares[5 * _BLOCK + n]
            depth += total(pair * load(shares, 2 * n, 2))


@compiled(nogil=True, fastmath=True, forceinline=True)
def _voxel(place: Any, count: int) -> tuple[np.int32, _F]:
    """Return the voxel before a coordinate, which has a next one, and the way on to that."""
    place = min(max(place, _F(0)), _F(count - 2))
    whole = np.floor(place)
    return np.int32(whole), place - whole


def depth_cube(patient: Patient, frame: Frame, grid: VoxelGrid) -> Floats:
    """Return the depth of each voxel in the patient's box, or a voxel from it; elsewhere NaN."""
    box, near = patient.grid, []
    for axis in (2, 1, 0):
        low, high = box.axis_mm(axis)[[0, -1]]
        room = (high - low) / 2 + grid.spacing_mm[axis] + box.spacing_mm[axis]
        near.append(np.abs(grid.axis_mm(axis) - (low + high) / 2) <= room)
    voxels = np.ravel_multi_index(np.ix_(*near), grid.shape).ravel()
    cube = np.full(grid.shape, np.nan, dtype=np.float32)
    cube.flat[voxels] = depths_at(patient, frame, frame.seen(grid.positions_mm(voxels)))
    return cube
