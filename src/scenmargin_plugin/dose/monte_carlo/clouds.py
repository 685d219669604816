"""One beam's scored dose, read at any points.

A tile holds the mean over its volume, and noise. Both are met by one filter, whose second moment is
zero: it takes out what changes from tile to tile, and leaves a parabola as it is. So the shoulder
of a dose, where a D98 is decided, is not rounded off.
"""

from typing import NamedTuple

import numpy as np

from ...model.geometry import VoxelGrid
from ...physics.beams.frame import Frame
from ...runtime.arrays import Floats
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


class DoseCloud(NamedTuple):
    #: The beam's frame as the patient sees it, without the scenario's shift.
    frame: Frame
    #: The tiles, along the frame's x, z and y.
    grid: VoxelGrid
    #: Those of a quadratic B-spline, as far as the beam goes, and the Gy that 1 stands for.
    coefficients: Floats
    gray: float

    @classmethod
    def of(cls, frame: Frame, grid: VoxelGrid, scores: Floats, gray: float) -> "DoseCloud":
        # The outermost tiles have caught whatever left the stack.
        scores[:, [0, -1]] = scores[:, :, [0, -1]] = 0
        sums = scores.sum(axis=(1, 2))
        scores = scores[: np.flatnonzero(sums >= _FAINTEST * sums.max())[-1] + 4]
        return cls(frame, grid, _filtered(scores, _ALONG, _ACROSS), gray)

    def packed(self) -> "DoseCloud":
        """Return it in half the memory, for which rounding is far below the noise."""
        step = (float(self.coefficients.max()) or 1.0) / np.iinfo(np.int16).max
        return self._replace(coefficients=_rounded(self.coefficients, step), gray=step * self.gray)

    def dose(self, points_mm: Floats) -> Floats:
        axes = np.ascontiguousarray(self.frame.rotation[:, [0, 2, 1]] / self.grid.spacing_mm)
        origin = self.frame.iso_mm @ axes + np.divide(self.grid.origin_mm, self.grid.spacing_mm)
        return np.float32(self.gray) * _read(self.coefficients, axes, origin, points_mm)


@compiled(nogil=True, fastmath=True)
def _rounded(cube: Floats, step: float) -> np.ndarray:
    whole, flat, per_step = np.empty(cube.size, np.int16), cube.ravel(), np.float32(1 / step)
    for n in range(len(flat)):
        whole[n] = np.int32(np.rint(flat[n] * per_step))
    return whole.reshape(cube.shape)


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
def _read(cube: Floats, axes: Floats, origin: Floats, points_mm: Floats) -> Floats:
    slabs, rows, columns = cube.shape
    across, doses = np.zeros(4, np.float32), np.zeros(len(points_mm), np.float32)
    for n in range(len(points_mm)):
        x, y, z = points_mm[n, 0], points_mm[n, 1], points_mm[n, 2]
        u = x * axes[0, 0] + y * axes[1, 0] + z * axes[2, 0] - origin[0] - 0.5
        v = x * axes[0, 1] + y * axes[1, 1] + z * axes[2, 1] - origin[1] - 0.5
        w = x * axes[0, 2] + y * axes[1, 2] + z * axes[2, 2] - origin[2] - 0.5
        if not (0 <= u < columns - 3 and 0 <= v < rows - 2 and 0 <= w < slabs - 2):
            continue
        across[0], across[1], across[2] = _spline(u)
        by_row, by_slab = _spline(v), _spline(w)
        first, sums = (int(w) * rows + int(v)) * columns + int(u), zeros(across, 4)
        for slab in range(3):
            for row in range(3):
                at = first + (slab * rows + row) * columns
                sums += as_single(load(cube, at, 4)) * (by_slab[slab] * by_row[row])
        doses[n] = max(total(sums * load(across, 0, 4)), 0)
    return doses


@compiled(nogil=True, fastmath=True, forceinline=True)
def _spline(place: float) -> tuple[np.float32, np.float32, np.float32]:
    part = place - int(place)
    before, after = (1 - part) ** 2 / 2, part**2 / 2
    return np.float32(before), np.float32(1 - before - after), np.float32(after)
