"""The two modes that read the nominal dose alone: no margin, and a PTV or PRV."""

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Floats, Indices
from ..core.geometry import Structure, interpolate
from ..core.scenarios import NOMINAL
from ..dose.operator import DoseOperator, Request
from .base import Aim, Mode, Setting, Term, weighted_term


class Nominal(Mode):
    """The toolkit's own objective."""

    def request(self, structure: Structure, setting: Setting) -> Request:
        return {NOMINAL: structure.voxels}

    def terms(self, aims: Sequence[Aim], setting: Setting, operator: DoseOperator) -> list[Term]:
        return [
            weighted_term(
                aim, aim.bound(), operator.rows(NOMINAL, aim.structure.voxels), aim.structure.shares
            )
            for aim in aims
        ]


class GeometricMargin(Mode):
    """The nominal dose in the expanded structure, ``u(y) = max_s v(y - j(s))``."""

    weights_voxels = True
    ignores_range = True

    def request(self, structure: Structure, setting: Setting) -> Request:
        return {NOMINAL: expand(structure, setting.scenarios.displacements_mm).voxels}

    def terms(self, aims: Sequence[Aim], setting: Setting, operator: DoseOperator) -> list[Term]:
        terms = []
        displacements = setting.scenarios.displacements_mm
        for aim in aims:
            expanded = expand(aim.structure, displacements)
            voxels, weights, criterion = expanded.voxels, expanded.shares, aim.criterion
            if criterion.is_local:
                voxels, weights, origins = _visitors(aim.structure, expanded, displacements)
                criterion = criterion.at(origins)
            terms.append(weighted_term(aim, criterion, operator.rows(NOMINAL, voxels), weights))
        return terms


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
    structure: Structure, expanded: Structure, displacements_mm: Floats
) -> tuple[Indices, Floats, Floats]:
    """Share each voxel of the expansion among the points of the structure that visit it.

    A painted prescription has no single value in a PTV voxel, so each visitor brings its own.
    Returns the voxel, the weight and the point of origin of each visit.
    """
    grid, cube = structure.grid, structure.cube()
    origins = grid.cells(expanded.voxels) - grid.steps(displacements_mm)[:, None]
    shares = np.stack([interpolate(cube, points, False) for points in origins])
    scenario, place = np.nonzero(shares)
    weights = shares * (expanded.shares / shares.sum(axis=0))
    return expanded.voxels[place], weights[scenario, place], origins[scenario, place]
