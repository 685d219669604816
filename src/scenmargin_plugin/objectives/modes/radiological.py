"""Beam-specific margins counted in beam coordinates, so that they follow range errors.

They extend the weights of `beam_specific` from the patient's geometry to water-equivalent depth.
"""

import math
from functools import partial

import numpy as np

from ...model.geometry import Cover, clamped_value_at, interpolate, share_at
from ...model.sampling import Sample
from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled
from ...runtime.parallel import map_threads, single_threaded_blas
from .base import ModeContext
from .beam_specific import BeamSpecificMargin

#: Depths closer than this are equal; the toolkit traces in single precision.
_SAME_DEPTH_MM = 1e-3


class RadiologicalMargin(BeamSpecificMargin):
    """Beam-specific margins whose points are (two lateral positions, water-equivalent depth).

    Notes
    -----
    In scenario s, voxel i lies across the beam where the patient's motion takes it, and at the
    depth ``(1 + rel_s) * depth_i + abs_s``. Scenario t brings another point of the patient there,
    and ``v`` at that point takes the place of ``v(T_t^-1 T_s i)`` in the margin weight.
    """

    ignores_range = False

    def beam_weights(self, structure: Sample, context: ModeContext, beam: int) -> list[Floats]:
        grid, axis, listed = structure.grid, context.beam_axes[beam], context.scenarios
        motions = context.motions.across(axis).in_cells(grid)
        ranges = np.array([(1 + s.range_rel, s.range_abs_mm) for s in listed.scenarios])
        first, which, counts = motions.distinct(ranges, listed.rotations_deg, listed.images)
        motions, ranges, images = motions[first], ranges[first], listed.images[first]
        groups = context.motions[first].by_turn(images)
        views = [listed.scenarios[first[group[0]]] for group in groups]
        cells = {image: structure.on(image).cells for image in set(images)}

        # For each distinct scenario: the depths that it sees, and their greatest and summed shares.
        found = [np.zeros((3, len(cells[image]))) for image in images]
        for group, view in zip(groups, views, strict=True):
            nominal_mm = interpolate(context.depths(beam, view), cells[view.image], True)
            for s in group:
                found[s][0] = ranges[s, 0] * nominal_mm + ranges[s, 1]

        def meet(group: Indices, cover: Cover, depths: Floats, stride: Floats, s: int) -> None:
            places, steps = motions.meeting(s, group, cells[images[s]])
            errors, (seen, most, total) = (
                np.column_stack((steps, ranges[group], counts[group])),
                found[s],
            )
            _add_shares(cover, depths, stride, places, seen, errors, most, total)

        for group, view in zip(groups, views, strict=True):
            stride, cover = grid.steps(axis @ view.turn), structure.on(view.image).cover()
            each = partial(
                meet, group, cover, context.depths(beam, view), stride / np.abs(stride).max()
            )
            with single_threaded_blas():
                map_threads(each, range(len(first)))
        return [found[kind][1] / found[kind][2] for kind in which]


@compiled(nogil=True, error_model="numpy")
def _add_shares(
    cover: Cover,
    depths: Floats,
    stride: Floats,
    places: Floats,
    seen: Floats,
    errors: Floats,
    most: Floats,
    total: Floats,
) -> None:
    """Take the maximum and the sum of the shares that some scenarios bring to the seen depths.

    An error is three lateral steps, a depth's factor and offset, and how often it comes.
    """
    dx, dy, dz = stride
    for n in range(len(places)):
        for t in range(len(errors)):
            x, y = places[n, 0] + errors[t, 0], places[n, 1] + errors[t, 1]
            z, goal = places[n, 2] + errors[t, 2], (seen[n] - errors[t, 4]) / errors[t, 3]
            far = _strides_to(depths, x, y, z, dx, dy, dz, goal)
            if not math.isinf(far):
                share = share_at(cover, x + far * dx, y + far * dy, z + far * dz)
                most[n] = max(most[n], share)
                total[n] += errors[t, 5] * share


@compiled(nogil=True, inline="always", error_model="numpy")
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
