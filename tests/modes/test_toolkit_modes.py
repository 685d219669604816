"""The names and the smoothed maxima of the toolkit, held to their formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scenmargin_plugin as sm
from scenmargin_plugin.objectives.criteria.quadratic import Quadratic
from scenmargin_plugin.objectives.modes import mode_name
from scenmargin_plugin.objectives.modes.maximum import log_sum_exp, plain_maximum, power_mean

from support import assert_gradient, doses_in, proton_plan, with_objectives
from support.arrays import GRID, context_for, objective_of, random_structure

FORMULAS = [
    ({}, lambda f: np.mean(f**10) ** 0.1),
    ({"p_norm": 20}, lambda f: np.mean(f**20) ** 0.05),
    ({"max_approximation": "pnorm"}, lambda f: np.mean(f**30) ** (1 / 30)),
    ({"max_approximation": "pnorm", "p_norm": 4}, lambda f: np.mean(f**4) ** 0.25),
    ({"max_approximation": "LogSumExp"}, lambda f: np.log(np.exp(f).sum())),
    ({"max_approximation": "none"}, np.max),
]


def test_the_toolkits_names():
    theirs = "none expected_value expected_quantity composite_worst_case objective_worst_case"
    ours = "nominal expected_value expected_quantity worst_case objectivewise_worst_case"
    theirs += " voxel_worst_case voxel_worst_case_inverted"
    ours += " voxelwise_worst_case voxelwise_worst_case_inverse"
    assert list(map(mode_name, theirs.split())) == ours.split()


@pytest.mark.parametrize("mode", ["composite_worst_case", "objective_worst_case"])
@pytest.mark.parametrize(("options", "formula"), FORMULAS)
def test_the_objective_is_the_formula_of_the_toolkits_own_values(on_grid, mode, options, formula):
    _, cst, _, dij, pln = on_grid
    terms = {
        voi.name: [voi.objectives[0].model_copy(update={"priority": 0.01})] for voi in cst.vois[:2]
    }
    cst, weights = with_objectives(cst, **terms), np.ones(dij.total_num_of_bixels)
    weights *= 50 / (dij.physical_dose.flat[0] @ weights).max()
    values = []
    for voi in cst.vois[:2]:
        doses = doses_in(voi.name, cst, dij, weights)
        values.append([0.01 * voi.objectives[0].compute_objective(d) for d in doses])
    values = np.array(values, dtype=float)
    truth = formula(values.sum(axis=0)) if "composite" in mode else sum(map(formula, values))
    pln = sm.make_robust(proton_plan(grid_mm=4), mode, pln.scenarios, **options)
    function = sm.objective_function(cst, dij, pln)
    assert function(weights)[0] == pytest.approx(truth, rel=1e-4)
    assert np.ptp(values[0]) > 0.01 * values[0].max()


@pytest.mark.parametrize("maximum", [power_mean, log_sum_exp, plain_maximum])
@given(seed=st.integers(0, 10_000))
def test_slopes_and_large_values(maximum, seed):
    rng = np.random.default_rng(seed)
    assert_gradient(maximum, values := rng.uniform(1, 5, 7), rng)
    value, slopes = maximum(1e40 * values)
    assert 7**-0.1 <= value / (1e40 * values.max()) <= 1
    assert slopes.argmax() == values.argmax()


@given(seed=st.integers(0, 10_000))
def test_expected_quantity_scores_the_expected_dose(seed):
    rng = np.random.default_rng(seed)
    structure, chances = random_structure(rng, False), rng.dirichlet(np.ones(3))
    context = context_for(np.eye(3, k=-1), probabilities=chances)
    matrices, weights = 20 * rng.random((3, 1, GRID.n_voxels, 5)), rng.random(5)
    found = objective_of(
        "expected_quantity", [(structure, Quadratic(30.0), 7.0)], context, matrices
    )
    expected = chances @ (matrices[:, 0] @ weights)
    assert found.value(weights) == pytest.approx(
        7 * np.mean((expected[structure.voxels] - 30) ** 2)
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_approximation": "softmax"}, "'logsumexp', 'pnorm' or 'none'"),
        ({"p_norm": 0}, "p_norm"),
        ({"max_approximation": "none", "p_norm": 20}, "needs max_approximation"),
    ],
)
def test_a_smoothing_that_would_have_no_effect_is_refused(options, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.make_robust(proton_plan(), "worst_case", "wcScen", **options)
