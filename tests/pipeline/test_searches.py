"""Meeting goals, matching coverage, and simulating courses, as users ask for them."""

import json
import logging
import tomllib

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.planning import search_for
from scenmargin_plugin.planning.objectives import GoalObjectives
from scenmargin_plugin.runs.checkpoints import fingerprint
from scenmargin_plugin.solver.problem import Problem
from scenmargin_plugin.study.opening import open_case

from support import BOX

GOALS = ["CTV D98 >= 95%", "CTV nominal D2 <= 107%", "Cord V30Gy <= 35%"]
QUICK = {"rbe": 1.1, "eval_mm": 4}


def met(results):
    return [[goal["met"] for goal in results.goal_results(name)] for name in results.plans]


@pytest.fixture(scope="module")
def steered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steered")
    case, out = BOX, folder / "out"
    return case, out, sm.plan(case, goals=GOALS, meet_goals=True, out=out, **QUICK)


@pytest.mark.slow
def test_goals_are_met_with_less_dose_than_the_usual_objectives_need(steered):
    case, _, results = steered
    assert met(results) == [[True] * 3]
    (plan,), usual = results.plans.values(), sm.plan(case, match_coverage=True, **QUICK)
    assert plan.indices["CTV"]["D98"].min() < 0.965 * 60
    assert plan.indices["CTV"]["D50"][0] == pytest.approx(60, rel=0.025)
    assert plan.integral_outside_gy_l[0] < usual.plans["scenario_margin"].integral_outside_gy_l[0]


@pytest.mark.slow
def test_the_written_settings_give_the_same_plan_and_an_edited_goal_steers(steered, tmp_path):
    case, out, results = steered
    written = (out / "plan.toml").read_text("utf-8")
    assert tomllib.loads(written)["goals"] == GOALS
    (tmp_path / "edited.toml").write_text(written.replace("D98 >= 95%", "D98 >= 92%"), "utf-8")
    edited = sm.plan(case, config=tmp_path / "edited.toml")
    assert 0 <= edited.goal_results("scenario_margin")[0]["value"] / 60 - 0.92 < 0.01
    plans = (one.plans["scenario_margin"] for one in (results, edited))
    saved_gy_l = next(plans).integral_outside_gy_l[0] - next(plans).integral_outside_gy_l[0]
    price = results.plans["scenario_margin"].solve["search"]["prices"][GOALS[0]]
    assert 0.5 < saved_gy_l / (0.03 * 60 * price) < 2
    again = sm.plan(case, config=out / "plan.toml")
    assert np.array_equal(again.plans["scenario_margin"].weights, np.load(out / "weights.npy"))
    assert again.goal_results("scenario_margin") == results.goal_results("scenario_margin")
    with pytest.raises(sm.InputError, match="its own settings"):
        sm.plan(case, config=out / "plan.toml", out=out, overwrite=True)


@pytest.mark.slow
def test_a_search_carries_on_where_it_was_killed(steered, tmp_path, monkeypatch, caplog):
    case, _, results = steered
    real, steps = Problem.descend, []

    def descend(*arguments):
        steps.append(None)
        if len(steps) == 3:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(Problem, "descend", descend)
    with pytest.raises(KeyboardInterrupt):
        sm.plan(case, goals=GOALS, meet_goals=True, out=tmp_path, **QUICK)
    with pytest.raises(sm.InputError, match="settings differ"):
        sm.plan(case, goals=GOALS[:2], meet_goals=True, out=tmp_path, **QUICK)
    with caplog.at_level(logging.INFO):
        (plan,) = sm.plan(case, goals=GOALS, meet_goals=True, out=tmp_path, **QUICK).plans.values()
    assert len(steps) == plan.solve["search"]["rounds"] + 2
    assert np.array_equal(plan.weights, results.plans["scenario_margin"].weights)
    assert "round 3: " in caplog.text
    assert len(list((tmp_path / "solved").iterdir())) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "order"), [("scenario_margin", 1), ("scenario_margin", -1), ("geometric_margin", 1)]
)
def test_the_earlier_goal_wins_and_is_named(tmp_path, mode, order):
    goals = ["CTV D98 >= 95%", "Cord D2 <= 25 Gy"][::order]
    results = sm.plan(BOX, mode=mode, goals=goals, meet_goals=True, **QUICK)
    assert met(results) == [[True, False]]
    missed = results.goal_results(mode)[1]
    gap = abs(missed["value"] - missed["limit"])
    words = f"misses {goals[1]!r} by {gap:.3g} Gy(RBE). The earlier goal {goals[0]!r} stands in"
    assert any(words in notice for notice in results.notices)


@pytest.mark.slow
def test_a_plan_that_cannot_see_the_errors_says_so(tmp_path):
    case, goals = BOX, ["CTV D98 >= 95%"]
    results = sm.plan(case, mode="nominal", setup_mm=10, goals=goals, meet_goals=True, **QUICK)
    assert met(results) == [[False]]
    assert any("It is judged under errors" in notice for notice in results.notices)


@pytest.mark.slow
def test_goals_of_every_kind_steer_in_other_modes(tmp_path):
    goals = ["CTV vwmin D98 >= 90%", "CTV D98 >= 95% in 90%", "Cord nominal mean <= 20 Gy"]
    modes, case = ["geometric_margin", "worst_case", "VWWC"], BOX
    results = sm.compare(
        case, modes, goals=goals, meet_goals=True, courses=200, out=tmp_path / "out", **QUICK
    )
    assert met(results) == [[True] * 3] * 3
    assert 'mode = "worst_case"' in (tmp_path / "out/worst_case/plan.toml").read_text("utf-8")


@pytest.mark.slow
def test_expected_value_meets_goals_in_its_least_likely_scenarios():
    results = sm.plan("lung", mode="expected_value", directions="axes", meet_goals=True, **QUICK)
    assert met(results) == [[True, True]]


@pytest.mark.slow
def test_coverage_is_matched_by_optimising_again(tmp_path):
    words = ["--modes=geometric_margin,scenario_margin", "--match-coverage=94", "--eval-mm=4"]
    assert main(["compare", str(BOX), *words, f"--out={tmp_path}/o"]) == 0
    plans = json.loads((tmp_path / "o/result.json").read_text("utf-8"))["plans"]
    for name in plans:
        assert plans[name]["table"]["CTV"]["D98"]["worst"] == pytest.approx(
            0.94 * 60, abs=0.003 * 60
        )
        assert plans[name]["scale"] == pytest.approx(1, abs=0.02)
    trials = plans["geometric_margin"]["solve"]["search"]["trials"]
    assert len({trial["extra_margin_mm"] for trial in trials}) > 1
    # Each trial is scaled to the coverage before it is ranked.
    rivals = [
        trial["integral_outside_gy_l"] * 94 / trial["coverage_percent"]
        for trial in trials
        if abs(94 / trial["coverage_percent"] - 1) <= 0.02 and not trial["hot_spots"]
    ]
    assert len(rivals) > 1
    assert np.ptp(rivals) > 0.01 * min(rivals)
    chosen = plans["geometric_margin"]["integral_outside_gy_l"][0]
    assert chosen == pytest.approx(min(rivals), rel=1e-4)


@pytest.mark.slow
def test_a_margin_that_is_given_is_not_sought(tmp_path):
    given = {"mode": "geometric_margin", "match_coverage": 90, "extra_margin_mm": 1}
    (plan,) = sm.plan(BOX, **given, **QUICK).plans.values()
    assert {trial["extra_margin_mm"] for trial in plan.solve["search"]["trials"]} == {1}


@pytest.mark.slow
def test_a_coverage_out_of_reach_is_not_made_up_by_scaling():
    results = sm.plan(BOX, mode="nominal", match_coverage=120, **QUICK)
    assert results.plans["nominal"].scale == 1
    assert any("cannot reach a worst-scenario D98 of 120 %" in notice for notice in results.notices)


@pytest.mark.parametrize(
    ("clauses", "mean_gy"),
    [(["D98 >= 95%"], 60), (["D50 >= 100%", "mean <= 101%"], 60), (["D95 >= 100%"], 62.1)],
)
def test_the_mean_leaves_the_prescription_only_for_a_goal_on_the_edge(clauses, mean_gy):
    study = open_case(
        BOX, None, {"goals": [f"CTV {clause}" for clause in clauses], "meet_goals": True}
    )
    tables = [one.table() for one in GoalObjectives(study).minimised]
    assert [table["eud_ref"] for table in tables if table.get("side") == "both"] == [mean_gy]


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    out = tmp_path_factory.mktemp("planned")
    errors = {"rotation_deg": (0, 0, 3), "random_mm": 1.5, "range_percent": 2}
    return out, sm.plan(BOX, out=out, **errors, **QUICK)


@pytest.mark.slow
def test_a_plan_with_all_errors_is_judged_on_them_by_the_default_goals(planned):
    out, results = planned
    assert results.default_goals
    assert [goal.text for goal in results.goals] == ["CTV D98 >= 95%", "CTV D2 <= 107%"]
    assert [scenario.random_mm for scenario in results.scenarios[:3]] == [0, 1.5, 1.5]
    unseen = [s for s, seen in zip(results.scenarios, results.optimised, strict=True) if not seen]
    assert {scenario.rotation_deg for scenario in unseen} == {(0, 0, -3), (0, 0, 3)}
    again = sm.evaluate(out, goals=["CTV vwmin D98 >= 94%"])
    assert again.scenarios == results.scenarios
    lowest = results.plans["scenario_margin"].d98_of_minimum["CTV"]
    assert again.goal_results("scenario_margin")[0]["value"] == pytest.approx(lowest)


@pytest.mark.slow
def test_courses_give_each_goal_a_probability(planned, tmp_path):
    def simulated(words):
        assert (
            main(["evaluate", str(planned[0]), *words.split(), f"--out={tmp_path}", "--overwrite"])
            == 0
        )
        result = json.loads((tmp_path / "result.json").read_text("utf-8"))
        return result["courses"], result["plans"]["scenario_margin"]["goals"][0]

    courses, goal = simulated("--courses 200 --systematic-mm 4 --random-mm 2 --rotation-deg 1")
    assert courses["fractions"] == 30
    assert courses["range_sd_percent"] == pytest.approx(2 / 1.96, rel=1e-3)
    assert 0 < goal["interval"][0] < goal["probability"] < goal["interval"][1] < 0.9
    courses, simulated_goal = simulated("--courses 50")
    assert courses["systematic_mm"] == pytest.approx([4 / 2.795] * 3, rel=1e-3)
    assert simulated_goal["probability"] > goal["probability"]
    none = dict.fromkeys(("systematic_mm", "range_sd_percent", "random_mm", "rotation_deg"), 0)
    (plan,) = sm.evaluate(planned[0], courses=2, **none).plans.values()
    nominal = plan.indices["CTV"]["D98"][0]
    assert plan.course_indices["CTV"]["D98"] == pytest.approx([nominal] * 2, rel=0.003)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--goal", "CTV D98 >= 95% in 99%", "--courses", "300"], "Use at least 368"),
        (["--courses", "0"], "courses"),
        (["--courses", "100000", "--fractions", "200", "--random-mm", "1"], "limit of 10,000,000"),
        (["--systematic-mm", "1,2"], "1 or 3 numbers"),
        (["--range-sd-percent", "30"], "15 at most"),
        (["--meet-goals", "--match-coverage"], "Choose one"),
        (["--match-coverage", "0"], "above 0"),
        (["--extra-margin-mm", "-1"], "extra_margin_mm"),
        (["--extra-margin-mm", "2", "--setup-mm", "0", "--range-percent", "3"], "a setup error"),
        (["--rotation-deg", "100"], "between 0 and 90"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(tmp_path, capsys, words, message):
    assert main(["plan", str(BOX), *words, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_a_search_steers_on_no_scenario_that_the_verdict_calls_unseen():
    study = open_case(BOX, None, {"range_percent": 3, "meet_goals": True})
    search = search_for(study)
    verdict, steering = (
        set(evaluator.scenarios(search.optimiser.spots))
        for evaluator in (search.evaluator, search.evaluator.for_steering())
    )
    assert verdict & steering == set(study.scenarios.with_nominal) < steering


def test_a_mode_that_brings_more_spots_does_not_take_the_others_checkpoints():
    def key(*modes):
        return fingerprint(
            open_case(BOX, None, {"modes": modes, "match_coverage": 94}, "comparison")
        )

    assert (
        key("worst_case") == key("worst_case", "nominal") != key("worst_case", "geometric_margin")
    )


@pytest.mark.slow
def test_every_dose_level_is_matched():
    levels = {"CTV": 60, "Cord": 50}
    given = {"dose_gy": levels, "match_coverage": 93, "directions": "axes"}
    (plan,) = sm.plan(BOX, **given, **QUICK).plans.values()
    percents = [100 * plan.indices[name]["D98"].min() / levels[name] for name in levels]
    assert min(percents) == pytest.approx(93, abs=0.01)
    assert max(percents) < 93.8
    assert plan.solve["search"]["matched"]
