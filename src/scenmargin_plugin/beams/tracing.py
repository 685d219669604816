"""Water-equivalent depths, traced on the CT itself.

Density is interpolated linearly between the CT's voxels, which is what the toolkit's tracing tends
to as its dose grid gets finer. Rays fan out from the source on a lattice finer than the CT, and a
point's depth is interpolated between them. So it does not depend on any other point.
"""

import itertools

import numpy as np
from numba import njit

from ..core.arrays import Floats, Indices
from ..core.geometry import inner_value_at, interpolate
from ..core.parallel import map_threads
from .frame import Frame
from .patient import Patient

#: The step between rays and along them is a third of the CT's shortest, but within these.
_STEP_MM = (0.6, 1.0)

#: Rows of rays that are traced together. Only they are in memory.
_STRIP = 24

_SKIN_RAYS = 64


def depths_at(patient: Patient, frame: Frame, seen_mm: Floats) -> Floats:
    """Return the depths of points that are given in the beam's frame."""
    if not len(seen_mm):
        return np.zeros(0)
    step = float(np.clip(min(patient.grid.spacing_mm) / 3, *_STEP_MM))
    start, stop = _passage(patient, frame)
    places = np.empty((len(seen_mm), 3))
    places[:, ::2] = frame.across(seen_mm) / step
    places[:, 1] = (seen_mm[:, 1].clip(start, stop) - start) / step

    # In the CT's voxel coordinates: the source, and what a step along each axis adds to a ray.
    grid, density = patient.grid, patient.density
    source = (frame.iso_mm - frame.source_mm * frame.rotation[:, 1] - grid.origin_mm) / np.array(
        grid.spacing_mm
    )
    axes = np.ascontiguousarray(step * frame.rotation.T / grid.spacing_mm)
    sizes = (frame.source_mm / step, (frame.source_mm + start) / step)

    strips = np.floor(places[:, 2] / _STRIP).astype(np.int16)
    order = np.argsort(strips, kind="stable")
    depths = np.empty(len(places))
    map_threads(
        lambda own: _trace_strip(density, source, axes, *sizes, places, own, depths),
        np.split(order, np.flatnonzero(np.diff(strips[order])) + 1),
    )
    return step * depths


def skin_distance(patient: Patient, frame: Frame, rays_mm: Floats, threshold: float) -> float:
    """Return the rays' median distance from the source to a density above a threshold."""
    along = np.arange(*_passage(patient, frame))
    distances = []
    for u, v in rays_mm[:: -(-len(rays_mm) // _SKIN_RAYS)]:
        spread = 1 + along / frame.source_mm
        points = np.column_stack((u * spread, along, v * spread)) @ frame.rotation.T + frame.iso_mm
        cells = patient.grid.steps(points - patient.grid.origin_mm)
        distances += along[interpolate(patient.density, cells, False) > threshold][:1].tolist()
    return frame.source_mm + float(np.median(distances or [0]))


def _passage(patient: Patient, frame: Frame) -> tuple[float, float]:
    """Return where along its axis a beam can first and last meet the patient's box."""
    grid = patient.grid
    ends = [(-0.5, count - 0.5) for count in grid.size]
    corners = np.array(list(itertools.product(*ends))) * grid.spacing_mm + grid.origin_mm
    along = frame.seen(corners)[:, 1]
    return float(along.min()), float(along.max())


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _trace_strip(
    density: Floats,
    source: Floats,
    axes: Floats,
    to_isocentre: float,
    to_start: float,
    places: Floats,
    own: Indices,
    depths: Floats,
) -> None:
    """Fill in the depths of some places. All lengths are in steps."""
    u0 = v0 = np.inf
    u1 = v1 = -np.inf
    deepest = 0.0
    for n in own:
        u0, u1 = min(u0, np.floor(places[n, 0])), max(u1, places[n, 0])
        v0, v1 = min(v0, np.floor(places[n, 2])), max(v1, places[n, 2])
        deepest = max(deepest, places[n, 1])
    shape = (int(v1 - v0) + 2, int(u1 - u0) + 2)
    needed = np.zeros(shape, np.int32)
    for n in own:
        row, column, length = int(places[n, 2] - v0), int(places[n, 0] - u0), int(places[n, 1]) + 2
        for corner in range(4):
            ray = (row + corner // 2, column + corner % 2)
            needed[ray] = max(needed[ray], length)

    fan = np.empty((shape[0], shape[1], int(deepest) + 2), np.float32)
    heading = np.empty(3)
    for row in range(shape[0]):
        for column in range(shape[1]):
            u, v = (u0 + column) / to_isocentre, (v0 + row) / to_isocentre
            for a in range(3):
                heading[a] = axes[1, a] + u * axes[0, a] + v * axes[2, a]
            slant = np.sqrt(1 + u * u + v * v)
            _trace_ray(
                density, source, heading, to_start, slant, fan[row, column, : needed[row, column]]
            )
    for n in own:
        depths[n] = inner_value_at(fan, places[n, 1], places[n, 0] - u0, places[n, 2] - v0)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _trace_ray(
    density: Floats, source: Floats, heading: Floats, start: float, slant: float, depths: Floats
) -> None:
    """Fill in the depths at ``source + (start + n) * heading``."""
    enters, leaves = 0.0, 1e9
    for a in range(3):
        inverse = 1 / (heading[a] if abs(heading[a]) > 1e-12 else 1e-12)
        near, far = (-0.5 - source[a]) * inverse, (density.shape[2 - a] - 1.5 - source[a]) * inverse
        enters, leaves = max(enters, min(near, far)), min(leaves, max(near, far))
    nz, ny, nx = density.shape
    (x, y, z), (dx, dy, dz) = source, heading
    total = 0.0
    for n in range(len(depths)):
        depths[n] = total
        begin, end = max(start + n, enters), min(start + n + 1, leaves)
        if begin < end:
            t = 0.5 * (begin + end)
            total += (slant * (end - begin)) * inner_value_at(
                density,
                min(max(x + t * dx, 0.0), nx - 2.0),
                min(max(y + t * dy, 0.0), ny - 2.0),
                min(max(z + t * dz, 0.0), nz - 2.0),
            )
