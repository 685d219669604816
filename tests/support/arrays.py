"""Problems made of plain arrays, with no dose engine."""

import numpy as np

from scenmargin_plugin.dose.operator import DoseOperator
from scenmargin_plugin.model.geometry import GridStructure, VoxelGrid
from scenmargin_plugin.model.scenarios import Scenario, ScenarioSet
from scenmargin_plugin.objectives.criteria.dvh import DoseVolume
from scenmargin_plugin.objectives.criteria.quadratic import Painted, Quadratic
from scenmargin_plugin.objectives.criteria.response import Complication, TumourControl
from scenmargin_plugin.objectives.criteria.statistics import PowerMean, StandardDeviation
from scenmargin_plugin.objectives.formulation import Formulation
from scenmargin_plugin.objectives.modes.base import ModeContext, ObjectiveTerm

GRID = VoxelGrid((11, 10, 9), (2.0, 3.0, 2.5), (0.0, 0.0, 0.0))
CENTRE_MM = np.array([10.0, 13.5, 10.0])

CRITERIA = {
    "deviation": Quadratic(50.0),
    "overdose": Quadratic(45.0, "over"),
    "underdose": Quadratic(55.0, "under"),
    "painting": Painted(np.random.default_rng(0).uniform(40, 60, GRID.shape)),
    "mean": PowerMean(20.0),
    "mean_linear": PowerMean(20.0, power=1),
    "eud_organ": PowerMean(20.0, 8.0, side="over"),
    "eud_target": PowerMean(80.0, -10.0, side="under"),
    "eud_parallel": PowerMean(0.0, 0.4, 1),
    "max_dvh": DoseVolume(30.0, 0.73, "over"),
    "min_dvh": DoseVolume(70.0, 0.87, "under"),
    "uniformity": StandardDeviation(),
    "tcp": TumourControl(48.0, 2.0),
    "ntcp_serial": Complication(55.0, 2.5, 1.0),
    "ntcp_parallel": Complication(45.0, 1.2, 0.05),
}


class DenseOperator(DoseOperator):
    """Holds an array of shape (scenarios, beams, voxels, spots)."""

    def __init__(self, scenarios, matrices):
        self.scenarios, self.matrices = list(scenarios), matrices
        count, self.n_beams, self.n_voxels, self.n_spots = matrices.shape
        self.n_rows = count * self.n_voxels

    def rows(self, scenario, sample):
        return self.scenarios.index(scenario) * self.n_voxels + sample.voxels

    def forward(self, weights):
        return (self.matrices @ weights).transpose(1, 0, 2).reshape(self.n_beams, -1)

    def adjoint(self, slopes, squared=False):
        slopes = slopes.reshape(self.n_beams, -1, self.n_voxels)
        return np.einsum("sbvn,bsv->n", self.matrices ** (1 + squared), slopes)


class DenseSource:
    """Holds such arrays for the dose, and for the dose times its LET."""

    def __init__(self, context, doses, products):
        self._doses, self._products = (
            DenseOperator(context.scenarios.scenarios, m) for m in (doses, products)
        )

    def operator(self, request):
        return self._doses

    def let_operator(self, request):
        return self._products


def context_for(
    displacements_mm, axes=((1.0, 0, 0),), ranges=None, depths=None, probabilities=None, turns=None
):
    count = len(displacements_mm)
    ranges = np.zeros(count) if ranges is None else ranges
    turns = np.zeros((count, 3)) if turns is None else turns
    scenarios = tuple(
        Scenario.from_row([*-np.array(j), r, 0, *turn])
        for j, r, turn in zip(displacements_mm, ranges, turns, strict=True)
    )
    chances = np.ones(count) / count if probabilities is None else probabilities
    return ModeContext(
        ScenarioSet(scenarios, chances),
        np.array(axes, float),
        lambda beam, turn: depths[beam],
        CENTRE_MM,
    )


def random_structure(rng, partial, is_target=True):
    """Return a ragged shape that stays on the grid when it moves by two voxels."""
    cube = np.zeros(GRID.shape)
    inner = cube[2:-2, 2:-2, 2:-2]
    inner[:] = rng.random(inner.shape) < 0.5
    if partial:
        inner *= np.minimum(rng.uniform(0.05, 1.5, inner.shape), 1)
    return GridStructure.from_cube("shape", is_target, GRID, cube)


def lopsided_steps(rng, count=5):
    """Return the zero step and a few distinct others, in voxels, with no symmetry."""
    steps = [(0, 0, 0), (2, 0, 1), *map(tuple, rng.integers(-1, 3, (count, 3)))]
    return np.array(list(dict.fromkeys(steps)))


def static_cloud(rng, steps, n_spots=6):
    """Return matrices in which voxel i of scenario s gets the nominal dose of voxel i + j(s)."""
    nominal = rng.random((*GRID.shape, n_spots)) * 100 / n_spots
    moved = [np.roll(nominal, -step[::-1], axis=(0, 1, 2)) for step in steps]
    return np.reshape(moved, (len(steps), 1, -1, n_spots))


def random_problem(rng, criterion):
    displacements = np.vstack((np.zeros(3), rng.uniform(-4, 4, (3, 3))))
    axes = [(0.6, 0.8, 0), (0, 0.28, -0.96)]
    depths = [
        (GRID.positions_mm(np.arange(GRID.n_voxels)) @ a + 60).reshape(GRID.shape) for a in axes
    ]
    context = context_for(
        displacements, axes, [0, 0.03, -0.03, 0], depths, np.array([0.4, 0.3, 0.2, 0.1])
    )
    matrices = rng.random((4, 2, GRID.n_voxels, 6)) * 100 / 6
    matrices[:, 0, :, 3:] = matrices[:, 1, :, :3] = 0
    terms = [
        (random_structure(rng, True), criterion, 3.0),
        (random_structure(rng, False, False), Quadratic(45.0, "over"), 0.01),
    ]
    return terms, context, matrices


def objective_of(mode, terms, context, matrices):
    formulation = Formulation([(ObjectiveTerm(*term), mode) for term in terms], [], context)
    return formulation.objective(DenseOperator(context.scenarios.scenarios, matrices))
