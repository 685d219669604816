"""Scenario-based margins: ``sum_s sum_i p_is * phi(d_i(s))``, for a penalty phi on each point i.

Where the dose is static, the weights p make that the penalty of the nominal dose in the PTV.
Fredriksson and Bokrantz, Phys. Med. Biol. 61 (2016) 2067.
"""

from collections.abc import Sequence

import numpy as np

from ...dose.operator import DoseOperator
from ...model.geometry import inner_value_at
from ...model.motion import Motions
from ...model.sampling import Sample
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.compiled import compiled
from ...runtime.parallel import map_threads, single_threaded_blas
from .base import Mode, ModeContext, ObjectiveTerm, scenario_rows, weighted_summand, with_shares
from .doses import Summand


class ScenarioMargin(Mode):
    """Every scenario's real dose, each voxel weighted so that the whole counts as one PTV."""

    weights_voxels = True
    ignores_range = True

    def margin_weights(self, structure: Sample, context: ModeContext) -> Floats:
        return margin_weights(structure, context.motions)

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        weights = {
            structure: context.once(_weighted_shares, structure)
            for structure in {term.structure for term in terms}
        }
        return [
            weighted_summand(
                term,
                term.bound(len(context.scenarios)),
                np.concatenate(scenario_rows(term.structure, context, operator)),
                weights[term.structure],
            )
            for term in terms
        ]


def _weighted_shares(structure: Sample, context: ModeContext) -> Floats:
    weights = weights_by_scenario(structure, context.motions, context.scenarios.images)
    return with_shares(structure, context, weights)


def margin_weights(structure: Sample, motions: Motions) -> Floats:
    """Return the weights p on one image, of shape (scenarios, voxels)."""
    return np.array(weights_by_scenario(structure, motions, np.zeros(len(motions), dtype=int)))


def weights_by_scenario(structure: Sample, motions: Motions, images: Indices) -> list[Floats]:
    """Return the weights p of each scenario's points.

    Notes
    -----
    With ``T_s`` the patient's motion in scenario s, and ``v_t = v(T_t^-1 T_s i)`` in the image of
    scenario t, the weight is ``p_is = max_t v_t / sum_t v_t``. For a binary mask this is one over
    the number of scenarios in which the structure covers the point that voxel i moves to.
    """
    first, which, counts = (motions := motions.in_cells(structure.grid)).distinct(images)
    motions, images = motions[first], images[first]
    cells = {image: structure.on(image).cells for image in set(images)}
    covers = {image: structure.on(image).cover() for image in cells}
    # A border of zeros, to which every place beyond the cube is moved.
    padded = {image: np.pad(cover.cube, (1, 2)) for image, cover in covers.items()}
    groups = motions.by_turn(images)

    def in_scenario(scenario: int) -> Floats:
        most, total = np.zeros((2, len(cells[images[scenario]])))
        for group in groups:
            _, scale, offset, interpolated = covers[image := images[group[0]]]
            places, steps = motions.meeting(scenario, group, cells[images[scenario]])
            places = (places * scale + offset + 1).T.copy()
            read = _read_between if interpolated else _read_nearest
            read(padded[image], places, steps * scale, counts[group], most, total)
        return most / total

    with single_threaded_blas():
        found = map_threads(in_scenario, range(len(motions)))
    return [found[kind] for kind in which]


@compiled(nogil=True)
def _read_between(
    cube: Floats, places: Floats, moves: Floats, repeats: Floats, most: Floats, total: Floats
) -> None:
    """Take the maximum and the sum of a cube's values at each place, over the moves."""
    nz, ny, nx = cube.shape
    for t in range(len(moves)):
        for n in range(len(most)):
            share = inner_value_at(
                cube,
                min(max(places[0, n] + moves[t, 0], 0.0), nx - 2.0),
                min(max(places[1, n] + moves[t, 1], 0.0), ny - 2.0),
                min(max(places[2, n] + moves[t, 2], 0.0), nz - 2.0),
            )
            most[n] = max(most[n], share)
            total[n] += repeats[t] * share


@compiled(nogil=True, fastmath={"nnan", "nsz"})
def _read_nearest(
    cube: Mask, places: Floats, moves: Floats, repeats: Floats, most: Floats, total: Floats
) -> None:
    """Do the same for a mask, in which each place finds itself."""
    nz, ny, nx = cube.shape
    for t in range(len(moves)):
        dx, dy, dz, repeat = moves[t, 0] + 0.5, moves[t, 1] + 0.5, moves[t, 2] + 0.5, repeats[t]
        for n in range(len(most)):
            i = np.uint32(min(max(places[0, n] + dx, 0.0), nx - 1.0))
            j = np.uint32(min(max(places[1, n] + dy, 0.0), ny - 1.0))
            k = np.uint32(min(max(places[2, n] + dz, 0.0), nz - 1.0))
            total[n] += repeat * cube[k, j, i]
    for n in range(len(most)):
        most[n] = 1
