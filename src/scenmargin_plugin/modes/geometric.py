"""The two modes that read the nominal dose alone: no margin, and a PTV or PRV."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ..core.arrays import Floats, Indices
from ..core.geometry import Structure, interpolate
from ..core.motion import Motions
from ..core.region import slices
from ..core.sampling import Cloud, Sample
from ..core.scenarios import Scenario
from ..dose.operator import DoseOperator
from .base import Aim, Mode, ModeContext, weighted_term
from .doses import Term
from .scenario_margin import weights_by_scenario


class Nominal(Mode):
    """The toolkit's own objective."""

    reads_scenarios = False

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        return {s: structure.on(s.image) for s in context.scenarios.references}

    def terms(
        self, aims: Sequence[Aim], context: ModeContext, operator: DoseOperator
    ) -> list[Term]:
        return [
            weighted_term(
                aim._replace(structure=sample), aim.bound(), operator.rows(s, sample), sample.shares
            )
            for aim in aims
            for s, sample in self.request(aim.structure, context).items()
        ]


class GeometricMargin(Mode):
    """The nominal dose in the expanded structure, ``u(y) = max_s v(T_s^-1 y)``.

    With several images, that is the ITV with its margin. Random errors blur the dose, as they do
    every scenario's.
    """

    weights_voxels = True
    ignores_range = True
    reads_scenarios = False

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        return {context.scenarios.unmoved: context.once(_expanded, structure)}

    def terms(
        self, aims: Sequence[Aim], context: ModeContext, operator: DoseOperator
    ) -> list[Term]:
        return [self._term(aim, context, operator) for aim in aims]

    def _term(self, aim: Aim, context: ModeContext, operator: DoseOperator) -> Term:
        structure, expanded = aim.structure, context.once(_expanded, aim.structure)
        rows = operator.rows(context.scenarios.unmoved, expanded)
        if aim.criterion.is_local and isinstance(structure, Structure):
            places, weights, origins = _visitors(structure, expanded, _motions(structure, context))
            return weighted_term(aim, aim.criterion.at(origins), rows[places], weights)
        return weighted_term(
            aim, aim.bound(len(rows) // len(structure.shares)), rows, expanded.shares
        )


def _motions(structure: Sample, context: ModeContext) -> Motions:
    return context.motions.widened(context.extra_margin_mm * structure.is_target)


def _expanded(structure: Sample, context: ModeContext) -> Sample:
    motions, images = _motions(structure, context), context.scenarios.images
    if not isinstance(structure, Structure):
        return _moved_copies(structure, motions, images)
    each = (expand(structure.on(n), motions[np.flatnonzero(images == n)]) for n in set(images))
    union = reduce(np.maximum, (expanded.cube() for expanded in each))
    return Structure.from_cube(structure.name, structure.is_target, structure.grid, union)


def _moved_copies(cloud: Cloud, motions: Motions, images: Indices) -> Cloud:
    """Return the expansion of scattered points: all their moved copies, from every image.

    The margin weights make the copies count once where they overlap.
    """
    (first, _, counts), in_cells = motions.distinct(images), motions.in_cells(cloud.grid)
    weights, clouds = weights_by_scenario(cloud, motions, images), list(map(cloud.on, images))
    cells = [in_cells.moved(n, clouds[n].cells) for n in first]
    shares = [clouds[n].shares * weights[n] * count for n, count in zip(first, counts, strict=True)]
    return replace(cloud, cells=np.concatenate(cells), shares=np.concatenate(shares), elsewhere=())


def expand(structure: Structure, motions: Motions) -> Structure:
    """Return the union of the moved copies of a structure, as far as the grid reaches."""
    grid, cube, cells = structure.grid, structure.cube(), structure.cells
    motions = motions.in_cells(grid)
    distinct = motions.distinct()[0]
    # Interpolation reaches a voxel beyond the structure's own.
    ends = zip(cells.min(axis=0) - 1, cells.max(axis=0) + 1, strict=True)
    corners = np.array(list(itertools.product(*ends)))
    reach = np.concatenate([motions.moved(n, corners) for n in distinct])
    low = np.maximum(np.floor(reach.min(axis=0)), 0).astype(int)
    high = np.minimum(np.ceil(reach.max(axis=0)) + 1, grid.size).astype(int)
    box = slices(low, high)
    points = np.ascontiguousarray(np.mgrid[box].reshape(3, -1)[::-1].T, dtype=np.float64)
    union = np.zeros(len(points))
    for n in distinct:
        np.maximum(union, interpolate(cube, motions.origins(n, points), False), out=union)
    cube[box] = union.reshape(cube[box].shape)
    return Structure.from_cube(structure.name, structure.is_target, grid, cube)


def _visitors(
    structure: Structure, expanded: Sample, motions: Motions
) -> tuple[Indices, Floats, Floats]:
    """Share each voxel of the expansion among the points of the structure that visit it.

    A painted prescription has no single value in a PTV voxel, so each visitor brings its own.
    Returns the place in the expansion, the weight and the point of origin of each visit.
    """
    motions, cube, cells = motions.in_cells(structure.grid), structure.cube(), expanded.cells
    origins = np.array([motions.origins(n, cells) for n in range(len(motions))])
    shares = np.stack([interpolate(cube, points, False) for points in origins])
    scenario, place = np.nonzero(shares)
    weights = shares * (expanded.shares / shares.sum(axis=0))
    return place, weights[scenario, place], origins[scenario, place]
