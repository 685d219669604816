"""Goals and objectives on the LET and on the variable RBE."""

import numpy as np
import pytest
from pyRadPlan.dose.engines import get_engine
from pyRadPlan.optimization import objectives as stock

import scenmargin_plugin as sm
from scenmargin_plugin.model.goals.syntax import parse_goal

from support import (
    BOX,
    assert_gradient,
    calculate,
    optimise,
    proton_plan,
    with_objectives,
)

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

DOSES = {"Brain Stem": 60, "LET": 60}
COVERED = ["CTV D98 >= 95%", "CTV D2 <= 107%"]


@pytest.mark.parametrize(
    ("clause", "label", "index", "limit"),
    [
        ("LETd 2% <= 5 keV/um", "LETd 2%", ("D", 2, "let"), 5),
        ("let_d,0,5 % ≤ 4,5 keV/µm", "LETd 0.5%", ("D", 0.5, "let"), 4.5),
        ("LETd2%[keV/\u03bcm]<5", "LETd 2%", ("D", 2, "let"), 5),
        ("nominal LETd mean < 3", "LETd mean", ("mean", 0, "let"), 3),
        ("mean LET < 3 keV per micron", "LETd mean", ("mean", 0, "let"), 3),
        (
            "variable RBE D0.03cc <= 60 Gy",
            "variable RBE D0.03cc",
            ("Dcc", 0.03, "variable_rbe"),
            60,
        ),
        ("worst variable-RBE mean <= 50%", "variable RBE mean", ("mean", 0, "variable_rbe"), 30),
    ],
)
@pytest.mark.parametrize("name", DOSES)
def test_they_are_read(name, clause, label, index, limit):
    goal = parse_goal(f"{name} {clause}", DOSES)
    assert (goal.structure, goal.label, goal.index, goal.limit) == (name, label, index, limit)


@pytest.mark.parametrize(
    ("clause", "cause"),
    [
        ("LETd 2% <= 5 Gy", "limit in keV/um"),
        ("LETd 2% <= 5 keV/mm", "cannot be read"),
        ("LETd 120% <= 5", "up to 100 %"),
        ("D2 <= 5 keV/um", "limit in Gy"),
        ("D2keV/um <= 5 Gy", "volume after the D"),
        ("V5keV/um <= 5 %", "dose after the V"),
        ("variable RBE V20Gy <= 5 %", "dose after the variable RBE"),
        ("variable RBE LETd mean <= 5", "dose after the variable RBE"),
        ("vwmax LETd 2% <= 5", "nominal or worst"),
        ("variable RBE D2 <= 5 Gy in 90%", "nominal or worst"),
    ],
)
def test_what_cannot_be_judged_is_refused(clause, cause):
    with pytest.raises(sm.InputError, match=cause):
        parse_goal(f"Brain Stem {clause}", DOSES)


def test_the_highest_let_needs_a_prescription():
    with pytest.raises(sm.InputError, match="give dose_gy"):
        parse_goal("Cord LETd 2% <= 5", {"Cord": None})


@pytest.mark.parametrize(
    ("objective", "settings", "cause"),
    [
        ({"quantity": "let"}, {}, "LET Deviation"),
        ({"quantity": "rbe_x_dose"}, {}, "Give alpha_beta_gy"),
        ({"quantity": "let_dose"}, {"engine": "stock"}, "needs beam tables"),
        ({"quantity": "let_dose"}, {"radiation": "photons"}, "photons have none"),
        ({"quantity": "let_dose", "type": "let_deviation"}, {}, "has its own"),
    ],
)
def test_what_cannot_be_optimised_is_refused(tmp_path, objective, settings, cause):
    objectives = [
        {"structure": "CTV", "type": "squared_deviation", "d_ref": 60},
        {"structure": "Cord", "type": "mean_dose"} | objective,
    ]
    with pytest.raises(sm.InputError, match=cause):
        sm.plan(BOX, objectives=objectives, **settings)


@pytest.mark.slow
def test_dose_times_let_is_the_stock_engines_in_the_toolkits_calls():
    ct, cst = sm.load_case("example2-3d")
    target, plain = cst.vois[0], proton_plan([0, 270], spot_mm=10, grid_mm=2.5)
    pln = sm.make_robust(plain, "nominal", "nomScen", rbe=1.1)
    mean = stock.MeanDose(d_ref=0, f_diff="linear", quantity="let_dose")
    stf, dij = calculate(ct, cst := with_objectives(cst, **{target.name: [mean]}), pln)
    weights = (rng := np.random.default_rng(0)).random(stf.total_number_of_bixels) ** 3

    (theirs := get_engine(plain)).calc_let = True
    matrices = theirs.calc_dose_influence(ct, cst, stf.model_copy(deep=True))
    voxels = cst.resample_on_new_ct(ct.resample_to_grid(matrices.dose_grid)).vois[0].indices_numpy
    expected = (matrices.let_dose.flat[0] @ weights)[voxels].mean()
    function = sm.objective_function(cst, dij, pln)
    assert function(weights)[0] == pytest.approx(expected, rel=0.01)
    assert_gradient(function, weights, rng)


@pytest.mark.slow
def test_the_toolkits_calls_trade_let_for_dose(tmp_path):
    ct, cst = sm.load_case(BOX)
    errors = sm.ExplicitScenarios([(0, 2, 0), (0, -2, 0)], [3, -3])
    pln = sm.make_robust(proton_plan([0, 90]), "worst_case", errors)
    even, found = stock.SquaredDeviation(d_ref=60, priority=1000), []
    for priority in (0, 100):
        cst = with_objectives(cst, CTV=[even], Cord=[sm.LetDeviation(let_ref=4, priority=priority)])
        stf, dij = calculate(ct, cst, pln)
        weights, _ = optimise(ct, cst, stf, dij, pln)
        (plan,) = sm.evaluate(ct, cst, stf, pln, weights, let=True).plans.values()
        found.append(plan.let_indices["Cord"]["LETd mean"].max())
    assert found[1] < 0.85 * found[0]


@pytest.fixture(scope="module")
def unsteered(tmp_path_factory):
    case = BOX
    settings = {"gantry": [0, 90], "setup_mm": 2, "range_percent": 3, "rbe": 1.1}
    settings |= {"meet_goals": True, "alpha_beta_gy": {"Cord": 3}}
    (plan,) = sm.plan(case, goals=COVERED, **settings).plans.values()
    return case, settings, {label: v.max() for label, v in plan.let_indices["Cord"].items()}


def steered(unsteered, label, unit, share, **more):
    """Return a plan that has some share of what the unsteered one has, and its outcome."""
    case, settings, before = unsteered
    goals = [*COVERED, f"Cord {label} <= {share * before[label]:.2f} {unit}"]
    results = sm.plan(case, goals=goals, **settings | more)
    (outcomes,) = map(results.goal_results, results.plans)
    assert [outcome["met"] for outcome in outcomes] == [True] * 3
    return results, outcomes[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "mode"), [("LETd 2%", "voxelwise_worst_case"), ("LETd mean", "scenario_margin")]
)
def test_a_search_just_meets_them(unsteered, label, mode):
    results, outcome = steered(unsteered, label, "keV/um", 0.8, mode=mode)
    assert outcome["value"] == results.plans[mode].let_indices["Cord"][label].max()
    assert outcome["value"] > outcome["limit"] - 0.3


@pytest.mark.slow
def test_a_run_keeps_the_alpha_over_beta_that_a_goal_was_met_for(unsteered, tmp_path):
    _, outcome = steered(unsteered, "variable RBE D2", "Gy", 0.95, out=tmp_path)
    for results in (
        sm.open_run(tmp_path),
        sm.evaluate(tmp_path),
        sm.plan(unsteered[0], config=tmp_path / "plan.toml"),
    ):
        found = results.goal_results("scenario_margin")[2]
        assert found["value"] == pytest.approx(outcome["value"], rel=1e-4)


@pytest.mark.slow
def test_a_monte_carlo_plans_for_them_and_judges_them(unsteered):
    _, outcome = steered(unsteered, "LETd 2%", "keV/um", 0.8, monte_carlo=True, setup_mm=0)
    assert outcome["limit"] - 0.4 < outcome["value"] != outcome["pencil_beam"]
    assert 0 < outcome["error"] < 0.05


@pytest.mark.slow
def test_they_are_judged_on_every_image_and_beside_courses(tmp_path):
    case, goals = BOX, ["Cord LETd 2% <= 1", "CTV D98 >= 90% in 80%"]
    (other := tmp_path / "dense.toml").write_text(case.read_text().replace("hu = 0", "hu = -100"))
    results = sm.plan(case, goals=goals, images=[other], courses=50, out=tmp_path / "run")
    let, chance = results.goal_results("scenario_margin")
    values = results.plans["scenario_margin"].let_indices["Cord"]["LETd 2%"]
    assert values[results.on_image(0)].max() != values[results.on_image(1)].max()
    assert (let["value"], let["met"], let["probability"]) == (values.max(), False, None)
    assert chance["probability"] is not None
    assert f"{values.max():.2f} MISSED" in str(results)
