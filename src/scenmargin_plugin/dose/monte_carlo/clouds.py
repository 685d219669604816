"""One beam's scored dose, read at any points.

A tile holds the mean over its volume, and noise. Both are met by one filter, whose second moment is
zero: it takes out what changes from tile to tile, and leaves a parabola as it is. So the shoulder
of a dose, where a D98 is decided, is not rounded off.
"""

from typing import NamedTuple

import numpy as np

from ...model.geometry import VoxelGrid
from ...physics.beams.frame import Frame
from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled
from ...runtime.vectors import as_single, load, total, zeros

#: The variance, in squared steps, that a tile's width and a quadratic spline together blur by.
_BLUR = 1 / 12 + 1 / 4


def _filter(smoothing: list[float]) -> Floats:
    """Return a smoothing, followed by the sharpening that undoes its variance and `_BLUR`."""
    kernel = np.array(smoothing) / sum(smoothing)
    variance = kernel @ (np.arange(len(kernel)) - len(kernel) // 2) ** 2 + _BLUR
    return np.convolve(kernel, [-variance / 2, 1 + variance, -variance / 2])


#: Along the beam, neighbouring slabs have the same protons, and so the same noise.
_ACROSS = _filter([1, 4, 1])
_ALONG = _filter([1])


#: The slabs behind the last one with this share of the greatest dose are dropped.
_FAINTEST = 1e-4
#: The slabs that are read as one vector.
_LANES = 4


class DoseCloud(NamedTuple):
    #: The beam's frame as the patient sees it, without the scenario's shift.
    frame: Frame
    #: The tiles, along the frame's x, z and y.
    grid: VoxelGrid
    #: Those of a quadratic B-spline, in 16 bits, and the Gy that 1 stands for. Most of the grid is
    #: empty, so each column along the beam keeps only its stretch with dose, between zeros.
    coefficients: np.ndarray
    gray: float
    #: (rows, columns, 3): where a column's first slab would lie, and its first and last entry.
    columns: Indices

    @classmethod
    def of(cls, frame: Frame, grid: VoxelGrid, scores: Floats, gray: float) -> "DoseCloud":
        # The outermost tiles have caught whatever left the stack.
        scores[:, [0, -1]] = scores[:, :, [0, -1]] = 0
        sums = scores.sum(axis=(1, 2))
        scores = scores[: np.flatnonzero(sums >= _FAINTEST * sums.max())[-1] + 4]
        cube = _filtered(scores, _ALONG, _ACROSS)
        step = (float(cube.max()) or 1.0) / np.iinfo(np.int16).max
        coefficients, columns = _packed(cube, step)
        return cls(frame, grid, coefficients, step * gray, columns)

    def dose(self, points_mm: Floats) -> Floats:
        axes = np.ascontiguousarray(self.frame.rotation[:, [0, 2, 1]] / self.grid.spacing_mm)
        origin = self.frame.iso_mm @ axes + np.divide(self.grid.origin_mm, self.grid.spacing_mm)
        return np.float32(self.gray) * _read(
            self.coefficients, self.columns, axes, origin, points_mm
        )


@compiled(nogil=True, fastmath=True)
def _packed(cube: Floats, step: float) -> tuple[np.ndarray, Indices]:
    """Return a `DoseCloud`'s coefficients and columns."""
    slabs, rows, width = cube.shape
    flat, per_step = cube.reshape(slabs, rows * width), np.float32(1 / step)
    first, stop = np.full(rows * width, slabs, np.int32), np.zeros(rows * width, np.int32)
    for slab in range(slabs):
        for n in range(rows * width):
            has_dose = abs(flat[slab, n]) * per_step >= 0.5
            first[n] = min(first[n], slab if has_dose else slabs)
            stop[n] = slab + 1 if has_dose else stop[n]
    columns, used = np.empty((rows * width, 3), np.int32), 0
    for n in range(rows * width):
        length = _LANES + max(stop[n] - first[n], 0)
        columns[n, 0], columns[n, 1], columns[n, 2] = used + _LANES - first[n], used, used + length
        used += length
    whole = np.zeros(used + _LANES, np.int16)
    for row in range(rows):
        for slab in range(slabs):
            for n in range(row * width, (row + 1) * width):
                if first[n] <= slab < stop[n]:
                    whole[columns[n, 0] + slab] = np.int32(np.rint(flat[slab, n] * per_step))
    return whole, columns.reshape(rows, width, 3)


@compiled(nogil=True, fastmath=True)
def _filtered(cube: Floats, along: Floats, across: Floats) -> Floats:
    """Filter along all axes. The first and last slab repeat, and beside the cube is nothing."""
    slabs, rows, columns = cube.shape
    size, reach = rows * columns, len(across) // 2
    flat, result = cube.reshape(slabs, size), np.zeros((slabs, size), np.float32)
    first, second = np.zeros((2, size + 2 * reach * columns), np.float32)
    for slab in range(slabs):
        first[:] = second[:] = 0
        for tap in range(len(along)):
            near = min(max(slab + tap - len(along) // 2, 0), slabs - 1)
            _add(first[reach : reach + size], along[tap], flat[near])
        for tap in range(len(across)):
            _add(second[reach * columns : reach * columns + size], across[tap], first[tap:])
        for tap in range(len(across)):
            _add(result[slab], across[tap], second[tap * columns :])
    return result.reshape(cube.shape)


@compiled(nogil=True, fastmath=True)
def _add(sums: Floats, factor: float, values: Floats) -> None:
    for n in range(len(sums)):
        sums[n] += np.float32(factor) * values[n]


@compiled(nogil=True, fastmath=True)
def _read(
    whole: np.ndarray, columns: Indices, axes: Floats, origin: Floats, points_mm: Floats
) -> Floats:
    rows, width, _ = columns.shape
    along, doses = np.zeros(_LANES, np.float32), np.zeros(len(points_mm), np.float32)
    for n in range(len(points_mm)):
        x, y, z = points_mm[n, 0], points_mm[n, 1], points_mm[n, 2]
        u = x * axes[0, 0] + y * axes[1, 0] + z * axes[2, 0] - origin[0] - 0.5
        v = x * axes[0, 1] + y * axes[1, 1] + z * axes[2, 1] - origin[1] - 0.5
        w = x * axes[0, 2] + y * axes[1, 2] + z * axes[2, 2] - origin[2] - 0.5
        if not (0 <= u < width - 2 and 0 <= v < rows - 2 and w >= 0):
            continue
        along[0], along[1], along[2] = _spline(w)
        by_column, by_row, sums = _spline(u), _spline(v), zeros(along, _LANES)
        for row in range(3):
            for column in range(3):
                j, i = np.uint32(int(v) + row), np.uint32(int(u) + column)
                at = min(max(columns[j, i, 0] + int(w), columns[j, i, 1]), columns[j, i, 2])
                sums += as_single(load(whole, at, _LANES)) * (by_row[row] * by_column[column])
        doses[n] = max(total(sums * load(along, 0, _LANES)), 0)
    return doses


@compiled(nogil=True, fastmath=True, forceinline=True)
def _spline(place: float) -> tuple[np.float32, np.float32, np.float32]:
    part = place - int(place)
    before, after = (1 - part) ** 2 / 2, part**2 / 2
    return np.float32(before), np.float32(1 - before - after), np.float32(after)
