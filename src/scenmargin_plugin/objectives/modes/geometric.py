"""The two modes that read the nominal dose alone: no margin, and a PTV or PRV."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ...dose.operator import DoseOperator
from ...model.geometry import GridStructure, interpolate
from ...model.motion import Motions
from ...model.region import slices
from ...model.sampling import Cloud, Sample
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats, Indices
from .base import Mode, ModeContext, ObjectiveTerm, weighted_summand
from .doses import Summand
from .scenario_margin import weights_by_scenario


class Nominal(Mode):
    """The toolkit's own objective."""

    reads_scenarios = False

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        return {s: structure.on(s.image) for s in context.scenarios.references}

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        return [
            weighted_summand(
                term._replace(structure=sample),
                term.bound(),
                operator.rows(s, sample),
                sample.shares,
            )
            for term in terms
            for s, sample in self.request(term.structure, context).items()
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

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        return [self._term(term, context, operator) for term in terms]

    def _term(self, term: ObjectiveTerm, context: ModeContext, operator: DoseOperator) -> Summand:
        structure, expanded = term.structure, context.once(_expanded, term.structure)
        rows = operator.rows(context.scenarios.unmoved, expanded)
        if term.criterion.is_local and isinstance(structure, GridStructure):
            places, weights, origins = _visitors(structure, expanded, _motions(structure, context))
            return weighted_summand(term, term.criterion.at(origins), rows[places], weights)
        return weighted_summand(
            term, term.bound(len(rows) // len(structure.shares)), rows, expanded.shares
        )


def _motions(structure: Sample, context: ModeContext) -> Motions:
    return context.motions.widened(context.extra_margin_mm * structure.is_target)


def _expanded(structure: Sample, context: ModeContext) -> Sample:
    motions, images = _motions(structure, context), context.scenarios.images
    if not isinstance(structure, GridStructure):
        return _moved_copies(structure, motions, images)
    each = (expand(structure.on(n), motions[np.flatnonzero(images == n)]) for n in set(images))
    union = reduce(np.maximum, (expanded.cube() for expanded in each))
    return GridStructure.from_cube(structure.name, structure.is_target, structure.grid, union)


def _moved_copies(cloud: Cloud, motions: Motions, images: Indices) -> Cloud:
    """Return the expansion of scattered points: all their moved copies, from every image.

    The margin weights make the copies count once where they overlap.
    """
    (first, _, counts), in_cells = motions.distinct(images), motions.in_cells(cloud.grid)
    weights, clouds = weights_by_scenario(cloud, motions, images), list(map(cloud.on, images))
    cells = [in_cells.moved(n, clouds[n].cells) for n in first]
    shares = [clouds[n].shares * weights[n] * count for n, count in zip(first, counts, strict=True)]
    return replace(cloud, cells=np.concatenate(cells), shares=np.concatenate(shares), elsewhere=())


def expand(structure: GridStructure, motions: Motions) -> GridStructure:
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
    return GridStructure.from_cube(structure.name, structure.is_target, grid, cube)


def _visitors(
    structure: GridStructure, expanded: Sample, motions: Motions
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
