"""Goals as constraints, against exact linear programs on a line of voxels."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from scenmargin_plugin.model.geometry import GridStructure, VoxelGrid
from scenmargin_plugin.objectives.criteria.tails import Mean, TailMean
from scenmargin_plugin.objectives.formulation import Formulation
from scenmargin_plugin.objectives.modes import MODES
from scenmargin_plugin.objectives.modes.base import ObjectiveTerm
from scenmargin_plugin.objectives.statements import stated
from scenmargin_plugin.solver.driver import solve
from scenmargin_plugin.solver.lbfgs import ScaledLbfgs
from scenmargin_plugin.solver.multipliers import Multipliers, Round

from support import assert_gradient
from support.arrays import DenseOperator, context_for

LINE, X = VoxelGrid((80, 1, 1), (1, 1, 1), (0, 0, 0)), np.arange(80)
TARGET = GridStructure.from_cube("target", True, LINE, (X >= 20) & (X < 50))
ORGAN = GridStructure.from_cube("organ", False, LINE, (X >= 54) & (X < 74))
BODY = GridStructure.from_cube("body", False, LINE, X >= 0)
SHIFTS = (0, 2, -1)
CONTEXT = context_for([(j, 0, 0) for j in SHIFTS])
MATRICES = np.array([np.exp(-((X[:, None] + j - np.arange(10, 62, 2)) ** 2) / 18) for j in SHIFTS])
OPERATOR = DenseOperator(CONTEXT.scenarios.scenarios, MATRICES[:, None])
SOURCE = SimpleNamespace(operator=lambda _: OPERATOR)

#: A goal holds the mean of a tenth: (structure, 1 for the hottest or -1 for the coldest, limit).
FLOOR, CEILING = (TARGET, -1, 95), (TARGET, 1, 107)


def miss(goal, weights):
    structure, sign, limit = goal
    doses = np.sort(sign * MATRICES[:, structure.voxels] @ weights)
    return doses[:, -len(structure.voxels) // 10 :].mean(axis=1).max() - sign * limit


def searched(goals, mode="worst_case", rounds=40):
    base = Formulation([(ObjectiveTerm(BODY, Mean(1), 1), "nominal")], [], CONTEXT)
    constraints = [
        stated(
            ObjectiveTerm(structure, TailMean(sign, 0.1, 0.3), 1), sign < 0, MODES[mode], CONTEXT
        )
        for structure, sign, _ in goals
    ]
    weights = np.full(MATRICES.shape[2], 25.0)
    multipliers = Multipliers.first(MATRICES[0].mean(axis=0) @ weights, constraints)
    for _ in range(rounds):
        this = Round(base, SOURCE, constraints)
        penalised = this.penalised(weights, [miss(goal, weights) for goal in goals], multipliers)
        weights = solve(penalised, OPERATOR, ScaledLbfgs(0, 40), lambda _: True, weights).weights
        multipliers = this.multipliers(weights)
    return weights, multipliers


def exact(goals, relaxed=None):
    """Return the least mean dose, or the least miss of a `relaxed` goal, and the goals' duals."""
    n_spots, blocks = MATRICES.shape[2], [(g, m) for g in goals for m in MATRICES]
    starts = n_spots + 1 + np.cumsum([0, *(1 + len(g[0].voxels) for g, _ in blocks)])
    rows, limits, tails = [], [], []
    for (goal, matrix), level in zip(blocks, starts, strict=False):
        structure, sign, limit = goal
        count = len(structure.voxels)
        block = np.zeros((count + 1, starts[-1]))
        block[:count, :n_spots] = sign * matrix[structure.voxels]
        block[:count, level], block[:count, level + 1 : level + 1 + count] = -1, -np.eye(count)
        block[count, level], block[count, level + 1 : level + 1 + count] = 1, 10 / count
        block[count, n_spots] = -(goal is relaxed)
        rows.append(block)
        limits += [0] * count + [sign * limit]
        tails.append(len(limits) - 1)
    cost = np.zeros(starts[-1])
    cost[: n_spots + 1] = [0] * n_spots + [1] if relaxed else [*MATRICES[0].mean(axis=0), 0]
    bounds = [(None if n in starts else 0, None) for n in range(starts[-1])]
    found = linprog(cost, np.vstack(rows), limits, bounds=bounds)
    return found.fun, -found.ineqlin.marginals[tails].reshape(len(goals), -1).sum(axis=1)


@pytest.mark.parametrize("organ_gy", [60, 48])
def test_goals_that_can_be_met_cost_what_the_linear_program_says(organ_gy):
    goals = [FLOOR, CEILING, (ORGAN, 1, organ_gy)]
    (weights, multipliers), (least, duals) = searched(goals), exact(goals)
    assert max(miss(goal, weights) for goal in goals) < 0.1
    assert MATRICES[0].mean(axis=0) @ weights == pytest.approx(least, rel=0.003)
    assert multipliers.scale * multipliers.totals == pytest.approx(duals, rel=0.2, abs=0.02)


@pytest.mark.parametrize("order", [1, -1])
def test_a_later_goal_comes_as_near_as_the_earlier_ones_allow(order):
    earlier, later = [FLOOR, (ORGAN, 1, 4)][::order]
    goals = [CEILING, earlier, later]
    (weights, multipliers), (nearest, _) = searched(goals), exact(goals, later)
    assert nearest > 5
    assert miss(CEILING, weights) < 0.1
    assert miss(earlier, weights) == pytest.approx(0, abs=0.1)
    assert miss(later, weights) == pytest.approx(nearest, abs=0.5)
    assert multipliers.are_capped[2]
    assert multipliers.obstacle(2) == 1


def test_in_a_static_dose_a_margin_meets_its_goals_as_its_ptv_does():
    margin, ptv = (
        searched([FLOOR, CEILING], mode, 15)[0] for mode in ("scenario_margin", "geometric_margin")
    )
    assert MATRICES[0] @ margin == pytest.approx(MATRICES[0] @ ptv, abs=0.3)


@given(st.integers(0, 99), st.sampled_from([1, -1]), st.sampled_from([0.02, 0.1, 0.45, 1]))
def test_a_tail_mean_is_that_of_the_sorted_doses_and_has_its_derivatives(seed, sign, share):
    rng = np.random.default_rng(seed)
    dose, weights = rng.uniform(1, 70, 200), rng.uniform(0.1, 2, 200)
    sharp, count = TailMean(sign, share, 1e-6), round(200 * share)
    tail = np.sort(sign * dose)[-count:][:20]
    assert sharp.score(dose, np.ones(200), 200).value == pytest.approx(tail.mean(), abs=1e-4)
    for criterion in (replace(sharp, blur=2), Mean(sign)):

        def both(x, criterion=criterion):
            value, by_dose, by_weight = criterion.score(x[:200], x[200:], 200)
            return value, np.append(by_dose, by_weight)

        assert_gradient(both, np.append(dose, weights), rng, rtol=1e-4)
