"""Scenario-based margins (Fredriksson and Bokrantz)."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from ..core.arrays import Floats
from ..core.geometry import Cover, share_at
from ..core.parallel import map_threads
from ..core.sampling import Sample
from ..dose.operator import DoseOperator
from .base import Aim, Mode, Setting, Term, scenario_rows, weighted_term


class ScenarioMargin(Mode):
    """Every scenario's real dose, each voxel weighted so that the whole counts as one PTV."""

    weights_voxels = True
    ignores_range = True

    def margin_weights(self, structure: Sample, setting: Setting) -> Floats:
        return margin_weights(structure, setting.scenarios.displacements_mm)

    def terms(self, aims: Sequence[Aim], setting: Setting, operator: DoseOperator) -> list[Term]:
        weights = {
            structure: structure.shares * self.margin_weights(structure, setting)
            for structure in {aim.structure for aim in aims}
        }
        return [
            weighted_term(
                aim,
                aim.bound(len(setting.scenarios)),
                scenario_rows(aim.structure, setting, operator).ravel(),
                weights[aim.structure].ravel(),
            )
            for aim in aims
        ]


def margin_weights(structure: Sample, displacements_mm: Floats) -> Floats:
    """Return the weights p, of shape (scenarios, voxels).

    Notes
    -----
    ``p_is = max_t v(i + j(s) - j(t)) / sum_t v(i + j(s) - j(t))``. For a binary mask this is one
    over the number of scenarios in which the structure covers the point that voxel i moves to.
    """
    cover, cells = structure.cover(), structure.cells
    steps, which, counts = np.unique(
        structure.grid.steps(displacements_mm), axis=0, return_inverse=True, return_counts=True
    )
    repeats = counts.astype(np.float64)
    distinct = map_threads(lambda step: _weights(cover, cells, step - steps, repeats), steps)
    return np.array(distinct)[which.ravel()]


@njit(cache=True, nogil=True)
def _weights(cover: Cover, cells: Floats, offsets: Floats, repeats: Floats) -> Floats:
    weights = np.empty(len(cells))
    for n in range(len(cells)):
        x, y, z = cells[n]
        most = total = 0.0
        for t in range(len(offsets)):
            share = share_at(cover, x + offsets[t, 0], y + offsets[t, 1], z + offsets[t, 2])
            most = max(most, share)
            total += repeats[t] * share
        weights[n] = most / total
    return weights
