"""Objectives that read the LET, on plain arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenmargin_plugin.dose.let import DoseTimesLet, LetExcess, VariableRbeDose
from scenmargin_plugin.objectives.criteria.quadratic import Quadratic
from scenmargin_plugin.objectives.formulation import Formulation
from scenmargin_plugin.objectives.limits import Limit
from scenmargin_plugin.objectives.modes import available_modes
from scenmargin_plugin.objectives.modes.base import ObjectiveTerm
from scenmargin_plugin.solver.driver import solve
from scenmargin_plugin.solver.lbfgs import ScaledLbfgs

from support import assert_gradient
from support.arrays import (
    CRITERIA,
    GRID,
    DenseSource,
    context_for,
    lopsided_steps,
    objective_of,
    random_problem,
    random_structure,
    static_cloud,
)

QUANTITIES = [DoseTimesLet(1.1), LetExcess(0.5), VariableRbeDose(3.0, 30, 1.1)]

seeds = st.integers(0, 10_000)


def with_let(mode, terms, context, matrices, products, **more):
    formulation = Formulation([(ObjectiveTerm(*term), mode) for term in terms], [], context, **more)
    return formulation.objective(formulation.operator(DenseSource(context, matrices, products)))


@pytest.mark.parametrize("quantity", QUANTITIES, ids=repr)
@given(seed=seeds, name=st.sampled_from(["deviation", "overdose", "max_dvh", "uniformity"]))
def test_scenario_margin_is_the_geometric_margin_in_a_static_cloud(quantity, seed, name):
    rng = np.random.default_rng(seed)
    steps, weights = lopsided_steps(rng), rng.uniform(0.5, 1.5, 6)
    problem = (
        [(random_structure(rng, True), CRITERIA[name], 7.0, quantity)],
        context_for(steps * GRID.spacing_mm),
        static_cloud(rng, steps),
        3 * static_cloud(rng, steps),
    )
    value, gradient = with_let("geometric_margin", *problem)(weights)
    scenario_value, scenario_gradient = with_let("scenario_margin", *problem)(weights)
    assert value > 0
    assert scenario_value == pytest.approx(value, rel=1e-10)
    assert np.abs(scenario_gradient - gradient).max() <= 1e-10 * np.abs(gradient).max()


@pytest.mark.parametrize("mode", available_modes())
@settings(max_examples=3)
@given(seed=seeds, single_field=st.booleans())
def test_every_gradient_matches_finite_differences(mode, seed, single_field):
    rng = np.random.default_rng(seed)
    terms, context, matrices = random_problem(rng, Quadratic(50.0))
    terms += [(s, Quadratic(40.0, "over"), 0.3, q) for s, *_ in terms for q in QUANTITIES]
    products = matrices * rng.uniform(1, 4, matrices.shape)
    objective = with_let(mode, terms, context, matrices, products, single_field=single_field)
    assert_gradient(objective, rng.uniform(0.7, 1.3, 6), rng, 1e-7)


@pytest.mark.parametrize("mode", available_modes())
def test_an_even_let_only_scales_the_dose(mode):
    """So the composite worst case still takes both terms in the same scenario."""
    ((target, criterion, _), organ), context, matrices = random_problem(
        np.random.default_rng(5), Quadratic(50.0)
    )
    terms = [(target, Quadratic(4 * 50.0), 1.0, DoseTimesLet()), organ]
    expected = objective_of(mode, [(target, criterion, 4**2), organ], context, matrices)
    found = with_let(mode, terms, context, matrices, 4 * matrices)
    assert found.value(np.ones(6)) == pytest.approx(expected.value(np.ones(6)), rel=1e-12)


def test_a_hard_limit_holds_the_dose_times_let():
    rng = np.random.default_rng(2)
    (term, (organ, *_)), context, matrices = random_problem(rng, Quadratic(50.0))
    products = matrices * rng.uniform(1, 4, matrices.shape)
    limits = [(Limit(organ, 120.0, False, DoseTimesLet()), "worst_case")]
    formulation = Formulation([(ObjectiveTerm(*term), "nominal")], limits, context)
    operator = formulation.operator(DenseSource(context, matrices, products))
    solution = solve(formulation, operator, ScaledLbfgs(), lambda _: True)
    assert (products @ solution.weights).sum(axis=1)[:, organ.voxels].max() == pytest.approx(
        120, abs=0.1
    )
    assert list(solution.violations_gy) == ["maximum 120 Gy keV/µm in 'shape'"]
