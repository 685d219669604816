"""The patient as one beam meets it: a stack of thin slabs across the beam, each a grid of cells."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from ...model.geometry import VoxelGrid
from ...model.materials import scattering_per_depth
from ...model.scenarios import Vector
from ...physics.beams.frame import Frame
from ...physics.beams.patient import Patient
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.compiled import compiled
from ...runtime.memory import require_memory
from ...runtime.parallel import map_threads

#: A cell holds its stopping power, which stands for a material: one 32-bit number. Its low half is
#: that, and its high half the scatter for each mm of water-equivalent depth,
#: both relative to water and in units of this.
UNIT = 1 / 2048

#: Vacuum is as thin as air, so that a dose to water can be scored in it.
_VACUUM = 2

#: Air that is thinner than this, outside the patient, is not stepped through.
_THIN_AIR = round(0.01 / UNIT)
#: The dose is scored in tiles of two by two cells.
CELLS_PER_TILE = 2

#: Where the patient begins and ends is known for blocks of so many cells by so many.
BLOCK = 8

#: Far from their peak, protons cross so many slabs in one step.
STRIDE = 3

#: The stack goes on for so many tiles beyond the patient, so that smoothing finds no edge there.
_SPARE_TILES = 6

#: Each cell is the mean of the CT's voxels at so many places: across the beam, and along it.
_ACROSS = 2
_ALONG = 2

_LEVELS = np.arange(2**16)
MATERIALS = (
    _LEVELS.clip(min=_VACUUM)
    | np.rint(scattering_per_depth(UNIT * _LEVELS) / UNIT).astype(int) << 16
).astype(np.uint32)


class Slabs(NamedTuple):
    """Lengths are in the beam's frame, in which it travels along y."""

    #: (2, slabs, rows along z, columns along x): the slabs, and the means over a stride about each.
    #: The outermost tiles are vacuum, and so are the first slabs.
    cells: np.ndarray
    materials: np.ndarray
    #: (2, rows, columns) of blocks: the first and the last slab near the patient.
    ends: Indices
    #: The corner at which the first cell begins.
    x_mm: float
    y_mm: float
    z_mm: float
    width_mm: float
    thickness_mm: float

    @property
    def tiles(self) -> VoxelGrid:
        """The grid of the scored dose. Its axes are x, z and y."""
        _, slabs, rows, columns = self.cells.shape
        tile_mm = CELLS_PER_TILE * self.width_mm
        return VoxelGrid(
            (columns // CELLS_PER_TILE, rows // CELLS_PER_TILE, slabs),
            (tile_mm, tile_mm, self.thickness_mm),
            (self.x_mm + tile_mm / 2, self.z_mm + tile_mm / 2, self.y_mm + self.thickness_mm / 2),
        )


def uniform_material(stopping_power: float, scatter: float) -> np.ndarray:
    """Return what stands for `MATERIALS` in a slab whose cells are all 0."""
    return np.array([round(stopping_power / UNIT) | round(scatter / UNIT) << 16], np.uint32)


def slabs_of(
    patient: Patient, frame: Frame, sides_mm: Floats, tile_mm: float, step_mm: float
) -> Slabs:
    """Cut the patient into slabs. `sides_mm` holds the least and the greatest x and z to keep."""
    power, grid = patient.density, patient.grid
    corners = frame.seen(patient.corners_mm)
    steps = np.array([tile_mm, step_mm, tile_mm])
    low = corners.min(axis=0) / steps - _SPARE_TILES
    high = corners.max(axis=0) / steps + _SPARE_TILES
    low[::2] = np.maximum(low[::2], sides_mm[0] / tile_mm)
    high[::2] = np.minimum(high[::2], sides_mm[1] / tile_mm)
    low = np.floor(low)
    columns, count, rows = np.maximum(np.ceil(high) - low, _SPARE_TILES).astype(int)
    shape = count, *(BLOCK * math.ceil(CELLS_PER_TILE * n / BLOCK) for n in (rows, columns))
    require_memory(6 * np.prod(shape), "A beam's slabs for the Monte Carlo", "Use smaller fields.")

    # In the CT's voxels: the first corner, and the edges of a cell along x, y and z.
    corner_mm, width_mm = low * steps, tile_mm / CELLS_PER_TILE
    origin = (frame.iso_mm + frame.rotation @ corner_mm - grid.origin_mm) / grid.spacing_mm + 0.5
    edges = (frame.rotation * (width_mm, step_mm, width_mm)).T / grid.spacing_mm
    levels = np.zeros(shape, np.uint16)
    map_threads(lambda n: _fill(power, origin + n * edges[1], edges, levels[n]), range(count))

    near = _near(levels, patient, frame, corner_mm, (BLOCK * width_mm, step_mm, BLOCK * width_mm))
    kept = np.flatnonzero(near.any(axis=(1, 2))) if near.any() else np.arange(_SPARE_TILES)
    span = slice(kept[0], kept[-1] + 1)
    cells, ends = _cells(levels[span]), _ends(near[span])
    x_mm, y_mm, z_mm = corner_mm.tolist()
    return Slabs(
        cells, MATERIALS, ends, x_mm, y_mm + float(kept[0] * step_mm), z_mm, width_mm, step_mm
    )


def _near(
    levels: np.ndarray, patient: Patient, frame: Frame, corner_mm: Floats, block_mm: Vector
) -> Mask:
    """Mark each slab's blocks that are near matter, or near the patient's air, which has a dose."""
    count, rows, _ = levels.shape
    blocks = (
        levels.reshape(count, rows // BLOCK, BLOCK, -1, BLOCK).max(axis=2).max(axis=3) > _THIN_AIR
    )
    slab, row, column = np.indices(blocks.shape).reshape(3, -1) + 0.5
    centres_mm = corner_mm + np.column_stack((column, slab, row)) * block_mm
    inside = patient.inside.contains(centres_mm @ frame.rotation.T + frame.iso_mm)
    return maximum_filter(blocks | inside.reshape(blocks.shape), (2 * _SPARE_TILES + 1, 3, 3))


def _ends(near: Mask) -> Indices:
    """A block that is nowhere near the patient begins after it has ended."""
    first = np.where(near.any(axis=0), near.argmax(axis=0), len(near))
    last = np.where(near.any(axis=0), len(near) - 1 - near[::-1].argmax(axis=0), -1)
    return np.array([first, last], np.int32)


@compiled(nogil=True, fastmath=True)
def _fill(power: Floats, origin: Floats, edges: Floats, levels: np.ndarray) -> None:
    """Fill in one slab's mean stopping powers, leaving its outermost tiles empty."""
    nz, ny, nx = power.shape[0] - 1, power.shape[1] - 1, power.shape[2] - 1  # Less the padding.
    rows, columns = levels.shape
    sums = np.zeros((rows, columns), np.float32)
    for part in range(_ACROSS**2 * _ALONG):
        across, up = (part % _ACROSS + 0.5) / _ACROSS, (part // _ACROSS % _ACROSS + 0.5) / _ACROSS
        # No two of a cell's places are equally deep.
        along = (part + 0.5) / (_ACROSS**2 * _ALONG)
        x0, y0, z0 = origin + across * edges[0] + along * edges[1] + up * edges[2]
        for row in range(CELLS_PER_TILE, rows - CELLS_PER_TILE):
            x1, y1, z1 = x0 + row * edges[2, 0], y0 + row * edges[2, 1], z0 + row * edges[2, 2]
            for column in range(CELLS_PER_TILE, columns - CELLS_PER_TILE):
                x, y = x1 + column * edges[0, 0], y1 + column * edges[0, 1]
                z = z1 + column * edges[0, 2]
                if 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
                    sums[row, column] += power[np.uint32(z), np.uint32(y), np.uint32(x)]
    levels[:] = sums / (_ACROSS**2 * _ALONG * UNIT) + 0.5


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _cells(levels: np.ndarray) -> np.ndarray:
    """Return the two stacks of `Slabs`."""
    count, size = len(levels), levels[0].size
    cells, flat = np.empty((2, count, size), np.uint16), levels.reshape(count, size)
    sums = np.empty(size, np.float32)
    for slab in range(count):
        sums[:] = 0
        for near in range(slab - STRIDE // 2, slab + STRIDE // 2 + 1):
            single = flat[min(max(near, 0), count - 1)]
            for cell in range(size):
                sums[cell] += np.int32(single[cell])
        for cell in range(size):
            cells[0, slab, cell] = flat[slab, cell]
            cells[1, slab, cell] = np.int32(sums[cell] / STRIDE + 0.5)
    return cells.reshape((2, *levels.shape))
