import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize, nnls

from scenmargin_plugin.model.geometry import GridStructure, VoxelGrid
from scenmargin_plugin.objectives.criteria.quadratic import Quadratic
from scenmargin_plugin.objectives.formulation import Formulation
from scenmargin_plugin.objectives.limits import Limit
from scenmargin_plugin.objectives.modes.base import ObjectiveTerm
from scenmargin_plugin.solver.driver import solve
from scenmargin_plugin.solver.lbfgs import ScaledLbfgs

from support.arrays import DenseOperator, context_for

LINE = VoxelGrid((80, 1, 1), (1, 1, 1), (0, 0, 0))
X = np.arange(80)
TARGET = GridStructure.from_cube("target", True, LINE, (X >= 30) & (X < 50))
ORGAN = GridStructure.from_cube("organ", False, LINE, (X >= 58) & (X < 66))
BODY = GridStructure.from_cube("body", False, LINE, X >= 0)
SETTING = context_for([(0, 0, 0), (2, 0, 0), (-1, 0, 0)])


def spots(seed=0):
    """Return (scenarios, 1, voxels, spots) of Gaussians whose heights span three decades."""
    heights = 10 ** np.random.default_rng(seed).uniform(-1.5, 1.5, 25)
    centres = np.linspace(16, 64, 25)
    return np.array(
        [[heights * np.exp(-((X[:, None] + j - centres) ** 2) / 18)] for j in (0, 2, -1)]
    )


def run(terms, limits=(), matrices=None, solver=ScaledLbfgs(), watch=lambda value: True):  # noqa: B008
    operator = DenseOperator(SETTING.scenarios.scenarios, spots() if matrices is None else matrices)
    formulation = Formulation(
        [(ObjectiveTerm(*term), "nominal") for term in terms], list(limits), SETTING
    )
    return solve(formulation, operator, solver, watch)


def least_squares(matrix, dose, priority):
    scales = np.sqrt(10 * priority / 20), np.sqrt(priority / 80)
    return np.vstack((scales[0] * matrix[TARGET.voxels], scales[1] * matrix)), np.append(
        np.full(20, scales[0] * dose), np.zeros(80)
    )


def usual_aims(dose=60.0, priority=1.0):
    return [(TARGET, Quadratic(dose), 10 * priority), (BODY, Quadratic(0.0), priority)]


@given(
    seed=st.integers(0, 99),
    dose=st.sampled_from([1e-3, 2.0, 6e3]),
    priority=st.sampled_from([1e-9, 1, 1e9]),
    unit=st.sampled_from([1e-8, 1, 1e6]),
)
@settings(max_examples=25)
def test_it_ends_within_one_percent_of_the_optimum_at_any_scale(seed, dose, priority, unit):
    matrices = spots(seed)
    optimum = (
        priority * dose**2 * nnls(*least_squares(matrices[0, 0], 1, 1), maxiter=10_000)[1] ** 2
    )
    solution = run(usual_aims(dose, priority), matrices=unit * matrices)
    assert solution.converged
    assert optimum * (1 - 1e-9) <= solution.objective <= 1.01 * optimum


def test_an_objective_that_can_reach_zero_converges():
    solution = run([(TARGET, Quadratic(60.0, "under"), 1.0), (ORGAN, Quadratic(5.0, "over"), 1.0)])
    assert solution.converged
    assert solution.objective < 1e-4


def test_it_says_when_it_stops_early():
    assert (
        "limit of 3 iterations" in run(usual_aims(), solver=ScaledLbfgs(max_iterations=3)).message
    )
    stopped = run(usual_aims(), watch=lambda value: False)
    assert (stopped.converged, stopped.message) == (False, "stopped on request")


def test_hard_limits_hold_in_every_scenario_at_the_constrained_optimum():
    limits = [Limit(TARGET, 57, True), Limit(TARGET, 61, False), Limit(ORGAN, 8, False)]
    solution = run(usual_aims(), [(limit, "scenario_margin") for limit in limits])
    matrices = spots()[:, 0] / spots()[0, 0].max(axis=0)
    a, b = least_squares(matrices[0], 60, 1)
    in_target, in_organ = (matrices[:, s.voxels].reshape(-1, 25) for s in (TARGET, ORGAN))
    truth = minimize(
        lambda w: (np.sum((a @ w - b) ** 2) / 1000, 2 * a.T @ (a @ w - b) / 1000),
        np.full(25, 10.0),
        jac=True,
        method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 1000},
        bounds=[(0, None)] * 25,
        constraints=[LinearConstraint(in_target, 57, 61), LinearConstraint(in_organ, ub=8)],
    )
    dose = spots()[:, 0] @ solution.weights
    worst = max(
        57 - dose[:, TARGET.voxels].min(),
        dose[:, TARGET.voxels].max() - 61,
        dose[:, ORGAN.voxels].max() - 8,
        0,
    )
    assert truth.success
    assert solution.converged
    assert solution.objective > 1.05 * run(usual_aims()).objective
    assert solution.objective == pytest.approx(1000 * truth.fun, rel=0.01)
    assert max(solution.violations_gy.values()) == pytest.approx(worst, abs=1e-9)
    assert worst <= 1e-4 * 61


def test_limits_alone_are_enough():
    solution = run(
        [], [(Limit(TARGET, 57, True), "worst_case"), (Limit(BODY, 63, False), "nominal")]
    )
    assert solution.converged
    assert (spots()[:, 0] @ solution.weights)[:, TARGET.voxels].min() > 56.99


def test_conflicting_limits_are_named():
    beside = GridStructure.from_cube("beside", False, LINE, X == 50)
    solution = run(
        usual_aims(),
        [(Limit(TARGET, 57, True), "worst_case"), (Limit(beside, 5, False), "worst_case")],
    )
    assert solution.conflict
    assert not solution.converged
    assert "conflict" in solution.message
    assert "maximum 5 Gy in 'beside'" in solution.message
