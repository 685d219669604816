"""Margins counted in beam coordinates: this project's extension of the beam-specific form."""

import math

import numpy as np
from numba import njit

from ..core.arrays import Floats
from ..core.geometry import Cover, clamped_value_at, share_at
from ..core.parallel import map_threads
from ..core.sampling import Sample
from .base import Setting
from .beam_specific import BeamSpecificMargin, across_beam

#: Depths closer than this are equal; the toolkit traces in single precision.
_SAME_DEPTH_MM = 1e-3


class RadiologicalMargin(BeamSpecificMargin):
    """Beam-specific margins whose points are (two lateral positions, water-equivalent depth).

    Notes
    -----
    In scenario s, voxel i lies across the beam at ``x_i + j(s)`` and at the depth
    ``(1 + rel_s) * depth_i + abs_s``. Scenario t brings another point of the patient there, and
    ``v`` at that point takes the place of ``v(i + j(s) - j(t))`` in the margin weight.
    """

    ignores_range = False

    def beam_weights(self, structure: Sample, setting: Setting, beam: int) -> Floats:
        grid = structure.grid
        cover, depths = structure.cover(), setting.depths(beam).astype(np.float64)
        cells = structure.cells
        ranges = [(1 + s.range_rel, s.range_abs_mm) for s in setting.scenarios.scenarios]
        errors, which, counts = np.unique(
            np.column_stack((grid.steps(across_beam(setting, beam)), ranges)),
            axis=0,
            return_inverse=True,
            return_counts=True,
        )
        stride = grid.steps(setting.beam_axes[beam])
        stride /= np.abs(stride).max()
        repeats = counts.astype(np.float64)
        distinct = map_threads(
            lambda own: _weights(cover, depths, cells, stride, own, errors, repeats), errors
        )
        return np.array(distinct)[which.ravel()]


@njit(cache=True, nogil=True, error_model="numpy")
def _weights(
    cover: Cover,
    depths: Floats,
    cells: Floats,
    stride: Floats,
    own: Floats,
    errors: Floats,
    repeats: Floats,
) -> Floats:
    """Return one scenario's weights. An error is (three lateral steps, depth factor, offset)."""
    weights = np.empty(len(cells))
    dx, dy, dz = stride
    for n in range(len(cells)):
        i, j, k = cells[n]
        seen = own[3] * clamped_value_at(depths, i, j, k) + own[4]
        most = total = 0.0
        for t in range(len(errors)):
            x, y, z = (
                i + (own[0] - errors[t, 0]),
                j + (own[1] - errors[t, 1]),
                k + (own[2] - errors[t, 2]),
            )
            far = _strides_to(depths, x, y, z, dx, dy, dz, (seen - errors[t, 4]) / errors[t, 3])
            if not math.isinf(far):
                share = share_at(cover, x + far * dx, y + far * dy, z + far * dz)
                most = max(most, share)
                total += repeats[t] * share
        weights[n] = most / total
    return weights


@njit(cache=True, nogil=True, inline="always", error_model="numpy")
def _strides_to(
    depths: Floats, x: float, y: float, z: float, dx: float, dy: float, dz: float, goal: float
) -> float:
    """Walk along the beam to a depth; return the signed strides, or infinity if it is nowhere.

    Where the beam was not traced it gives no dose, and the point stays where it is.
    """
    gap = goal - clamped_value_at(depths, x, y, z)
    if math.isnan(gap) or abs(gap) < _SAME_DEPTH_MM:
        return 0.0
    direction = 1.0 if gap > 0 else -1.0
    for count in range(max(depths.shape)):
        far = direction * (count + 1)
        after = goal - clamped_value_at(depths, x + far * dx, y + far * dy, z + far * dz)
        if direction * after <= 0:
            return direction * (count + gap / (gap - after))
        if math.isnan(after):
            break
        gap = after
    return math.inf
