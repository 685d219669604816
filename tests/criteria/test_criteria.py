import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pyRadPlan.optimization import objectives as stock

import scenmargin_plugin as sm
from scenmargin_plugin.objectives.criteria.response import Complication, TumourControl
from scenmargin_plugin.objectives.criteria.statistics import PowerMean
from scenmargin_plugin.objectives.translation import criterion_of
from scenmargin_plugin.toolkit.objectives.convert import objective_from

from support import assert_gradient
from support.arrays import CRITERIA

seeds = st.integers(0, 10_000)
UNIFORM = {name: criterion for name, criterion in CRITERIA.items() if not criterion.is_local}
STOCK = [
    stock.SquaredDeviation(d_ref=50),
    stock.SquaredOverdosing(d_max=30),
    stock.SquaredUnderdosing(d_min=40),
    stock.MeanDose(d_ref=10),
    stock.MeanDose(d_ref=70, f_diff="linear"),
    stock.EUD(eud_ref=20, k=0.25),
    stock.EUD(eud_ref=20, k=3, f_diff="linear"),
    stock.MaxDVH(d=10, v_max=25),
    stock.MinDVH(d=50, v_min=95),
    stock.MinDVH(d=50, v_min=50),
    stock.DoseUniformity(),
]


@pytest.mark.parametrize("objective", STOCK, ids=lambda o: o.name)
@given(seed=seeds, count=st.integers(2, 60), ties=st.booleans())
def test_unit_weights_give_the_toolkits_value_and_gradient(objective, seed, count, ties):
    # There the toolkit's quantile falls on a voxel, and its rounding decides whether that counts.
    assume(getattr(objective, "v_min", 0) != 95 or (count - 1) % 20)
    rng = np.random.default_rng(seed)
    dose = rng.uniform(1, 60, count)
    if ties:
        dose = 16 * np.ceil(dose / 16)
    criterion = criterion_of(objective_from(objective, "CTV"), None)
    score = criterion.score(dose, np.ones(count), count)
    assert score.value == pytest.approx(
        float(objective.compute_objective(dose)), rel=1e-12, abs=1e-12
    )
    assert score.by_dose == pytest.approx(objective.compute_gradient(dose), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("name", UNIFORM)
@given(seed=seeds)
def test_both_derivatives_match_finite_differences(name, seed):
    rng = np.random.default_rng(seed)
    dose, weights, score = rng.uniform(20, 75, 40), rng.uniform(0.05, 1, 40), UNIFORM[name].score
    assert_gradient(lambda d: score(d, weights, 17.0)[:2], dose, rng)
    assert_gradient(lambda w: score(dose, w, 17.0)[::2], weights, rng)


def poisson(dose, d50, gamma):
    return 2 ** -np.exp(np.e * gamma * (1 - dose / d50))


@given(seed=seeds)
def test_products_take_the_weight_as_an_exponent(seed):
    rng = np.random.default_rng(seed)
    dose, weights = rng.uniform(35, 70, 12), rng.uniform(0.1, 1, 12)
    tcp = np.prod(poisson(dose, 50, 2) ** (weights / 5))
    assert np.exp(-TumourControl(50, 2).score(dose, weights, 5).value) == pytest.approx(
        tcp, rel=1e-12
    )
    ntcp = (1 - np.prod((1 - poisson(dose, 60, 1.5) ** 0.3) ** (weights / 5))) ** (1 / 0.3)
    assert -np.expm1(-Complication(60, 1.5, 0.3).score(dose, weights, 5).value) == pytest.approx(
        ntcp, rel=1e-10
    )


@pytest.mark.parametrize(
    "objective", [sm.PoissonTCP(d50=40), sm.SerialityNTCP(d50=40, seriality=0.2)]
)
def test_a_uniform_d50_gives_one_half(objective):
    assert np.exp(-objective.compute_objective(np.full(9, 40.0))) == pytest.approx(0.5)


def test_the_generalised_eud_is_niemierkos():
    dose = np.array([10.0, 20, 60])
    assert sm.GeneralizedEUD(a=4).compute_objective(dose) == pytest.approx(np.mean(dose**4) ** 0.5)


@pytest.mark.parametrize("name", UNIFORM)
@pytest.mark.parametrize("dose", [[0, 0, 0], [0, 1e-9, 50], [1e6, 1e6, 1e6], [0, 60, 1e6]])
def test_criteria_are_finite_at_zero_and_very_high_dose(name, dose):
    with np.errstate(over="raise", divide="raise", invalid="raise"):
        score = UNIFORM[name].score(np.array(dose, float), np.array([1, 0.3, 0.8]), 3.0)
    assert all(np.isfinite(part).all() for part in score)


def test_complication_still_pushes_back_at_very_high_dose():
    # There 1 - NTCP is -log P(dose), whose logarithm is linear in dose.
    score = Complication(50, 2, 1.0).score(np.full(4, 5000.0), np.ones(4), 4)
    assert score.value == pytest.approx(-np.log(np.log(2)) + np.e * 2 * 99)
    assert score.by_dose.sum() == pytest.approx(np.e * 2 / 50)


def test_a_large_exponent_does_not_overflow():
    assert PowerMean(0, 500, 1).score(np.array([70.0, 10]), np.ones(2), 2).value == pytest.approx(
        70 * 0.5 ** (1 / 500)
    )
