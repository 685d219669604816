"""Stopping by the DVHs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scenmargin_plugin as sm
from scenmargin_plugin.solver.settling import Settling

from support import calculate, optimise, proton_plan

ROWS = [np.arange(100), np.arange(100, 300)]
DOSE = np.append(np.linspace(58, 62, 100), np.linspace(0, 20, 200))


def settles_after(dose_at):
    settling = Settling(ROWS, 0.005, 0)
    for iteration in range(1, 2001):
        settling.note(dose_at(iteration))
        if settling.is_settled:
            return iteration
    return None


@given(st.floats(0.05, 1), st.sampled_from([1e-3, 1, 1e3]))
def test_little_is_left_to_change_where_the_error_falls_as_one_over_k(error, unit):
    stop = settles_after(lambda k: unit * DOSE * (1 + error / k))
    assert 0.001 < error / stop < 0.01


def test_doses_that_only_swap_places_do_not_count():
    rng = np.random.default_rng(0)
    assert settles_after(lambda k: np.concatenate([rng.permutation(DOSE[r]) for r in ROWS])) == 30


def test_a_low_dose_that_keeps_falling_counts():
    assert settles_after(lambda k: np.where(DOSE < 30, DOSE * 30 / (k + 30), DOSE)) > 300


@pytest.mark.slow
def test_the_default_stops_sooner_with_the_same_dvh_and_a_tolerance_keeps_its_meaning(box):
    pln = proton_plan(spot_mm=5, grid_mm=3)
    pln = sm.make_robust(pln, "scenario_margin", sm.SetupScenarios(3, "axes"))
    (stf, dij), found = calculate(*box, pln), []
    for solver in ("scaled_lbfgs", {"tolerance": 0.001}):
        pln.prop_opt["solver"] = solver
        weights, info = optimise(*box, stf, dij, pln)
        (plan,) = sm.evaluate(*box, stf, pln, weights, eval_mm=4).plans.values()
        found.append((info, [plan.indices["CTV"][label] for label in ("D98", "D2")]))
    (default, early), (strict, late) = found
    assert "gained under 0.1 %" in strict["message"]
    assert default["converged"]
    assert default["num_iter"] < strict["num_iter"] / 2
    assert np.array(early) == pytest.approx(np.array(late), abs=0.6)
