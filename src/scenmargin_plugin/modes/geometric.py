"""The two modes that read the nominal dose alone: no margin, and a PTV or PRV."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..core.arrays import Floats, Indices
from ..core.geometry import Structure, interpolate
from ..core.sampling import Cloud, Sample
from ..core.scenarios import NOMINAL, Scenario
from ..dose.operator import DoseOperator
from .base import Aim, Mode, Setting, Term, weighted_term
from .scenario_margin import margin_weights


class Nominal(Mode):
    """The toolkit's own objective."""

    reads_scenarios = False

    def request(self, structure: Sample, setting: Setting) -> Mapping[Scenario, Sample]:
        return {NOMINAL: structure}

    def terms(self, aims: Sequence[Aim], setting: Setting, operator: DoseOperator) -> list[Term]:
        return [
            weighted_term(
                aim, aim.bound(), operator.rows(NOMINAL, aim.structure), aim.structure.shares
            )
            for aim in aims
        ]


class GeometricMargin(Mode):
    """The nominal dose in the expanded structure, ``u(y) = max_s v(y - j(s))``."""

    weights_voxels = True
    ignores_range = True
    reads_scenarios = False

    def request(self, structure: Sample, setting: Setting) -> Mapping[Scenario, Sample]:
        return {NOMINAL: setting.once(_expanded, structure)}

    def terms(self, aims: Sequence[Aim], setting: Setting, operator: DoseOperator) -> list[Term]:
        return [self._term(aim, setting, operator) for aim in aims]

    def _term(self, aim: Aim, setting: Setting, operator: DoseOperator) -> Term:
        structure, expanded = aim.structure, setting.once(_expanded, aim.structure)
        rows = operator.rows(NOMINAL, expanded)
        if aim.criterion.is_local and isinstance(structure, Structure):
            places, weights, origins = _visitors(
                structure, expanded, setting.scenarios.displacements_mm
            )
            return weighted_term(aim, aim.criterion.at(origins), rows[places], weights)
        return weighted_term(
            aim, aim.bound(len(rows) // len(structure.shares)), rows, expanded.shares
        )


def _expanded(structure: Sample, setting: Setting) -> Sample:
    if isinstance(structure, Structure):
        return expand(structure, setting.scenarios.displacements_mm)
    return _moved_copies(structure, setting.scenarios.displacements_mm)


def _moved_copies(cloud: Cloud, displacements_mm: Floats) -> Cloud:
    """Return the expansion of scattered points: all their displaced copies.

    The margin weights make the copies count once where they overlap.
    """
    distinct, first, counts = np.unique(
        displacements_mm, axis=0, return_index=True, return_counts=True
    )
    cells = cloud.cells + cloud.grid.steps(distinct)[:, None]
    shares = cloud.shares * margin_weights(cloud, displacements_mm)[first] * counts[:, None]
    return replace(cloud, cells=cells.reshape(-1, 3), shares=shares.ravel())


def expand(structure: Structure, displacements_mm: Floats) -> Structure:
    """Return the union of the displaced copies of a structure, as far as the grid reaches."""
    grid, cube = structure.grid, structure.cube()
    steps = np.unique(grid.steps(displacements_mm), axis=0)
    cells = grid.cells(structure.voxels)
    low = np.maximum(np.floor(cells.min(axis=0) + steps.min(axis=0)), 0).astype(int)
    high = np.minimum(np.ceil(cells.max(axis=0) + steps.max(axis=0)) + 1, grid.size).astype(int)
    box = tuple(slice(low[axis], high[axis]) for axis in (2, 1, 0))
    points = np.ascontiguousarray(np.mgrid[box].reshape(3, -1)[::-1].T, dtype=np.float64)
    union = np.zeros(len(points))
    for step in steps:
        np.maximum(union, interpolate(cube, points - step, False), out=union)
    cube[box] = union.reshape(cube[box].shape)
    return Structure.from_cube(structure.name, structure.is_target, grid, cube)


def _visitors(
    structure: Structure, expanded: Sample, displacements_mm: Floats
) -> tuple[Indices, Floats, Floats]:
    """Share each voxel of the expansion among the points of the structure that visit it.

    A painted prescription has no single value in a PTV voxel, so each visitor brings its own.
    Returns the place in the expansion, the weight and the point of origin of each visit.
    """
    grid, cube = structure.grid, structure.cube()
    origins = expanded.cells - grid.steps(displacements_mm)[:, None]
    shares = np.stack([interpolate(cube, points, False) for points in origins])
    scenario, place = np.nonzero(shares)
    weights = shares * (expanded.shares / shares.sum(axis=0))
    return place, weights[scenario, place], origins[scenario, place]
