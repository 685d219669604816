"""Plans that are given only a target and its dose, and what a long command shows meanwhile."""

import logging
import re
import threading

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.console import showing_stages
from scenmargin_plugin.study.opening import open_case

from support import BOX

PATIENT = """
size = [26, 26, {slices}]
spacing_mm = [4, 4, 4]
materials = [{{hu = 0, x_mm = [-48, 48], y_mm = [-48, 48]}}]
structures = [
  {{name = "CTV", type = "TARGET", radius_mm = 16}},
  {{name = "Cord", type = "OAR", x_mm = [-8, 8], y_mm = [24, 36]}},
  {{name = "Body", type = "EXTERNAL", x_mm = [-48, 48], y_mm = [-48, 48]}},
]
"""
ASKED = {"target": "CTV", "dose_gy": 60, "setup_mm": 3, "directions": "axes", "rbe": 1.1}
ASKED |= {"gantry": [90, 270], "spot_mm": 7, "eval_mm": 4}


def scan(folder, slices):
    (path := folder / f"scan{slices}.toml").write_text(PATIENT.format(slices=slices))
    return path


def test_a_cc_costs_the_same_however_much_was_scanned(tmp_path):
    short, long = (open_case(scan(tmp_path, n), None, ASKED).record["objectives"] for n in (24, 96))
    ratios = {
        a["structure"]: b["priority"] / a["priority"] for a, b in zip(short, long, strict=True)
    }
    assert ratios == pytest.approx({"CTV": 1, "Cord": 4, "Body": 4}, rel=1e-3)


@pytest.mark.slow
def test_the_defaults_meet_the_default_goals_as_cheaply_as_a_search_for_them(tmp_path):
    def outside_gy_l(slices, **more):
        results = sm.plan(scan(tmp_path, slices), range_percent=3.5, **ASKED, **more)
        ((mode, plan),) = results.plans.items()
        assert [outcome["met"] for outcome in results.goal_results(mode)] == [True, True]
        return plan.integral_outside_gy_l[0]

    default = outside_gy_l(24)
    assert outside_gy_l(96) == pytest.approx(default, rel=0.02)
    assert default < 1.08 * outside_gy_l(24, meet_goals=True)


@pytest.mark.slow
def test_one_organ_goal_steers_and_the_target_keeps_its_goals(tmp_path):
    def outcomes(limit_gy, **more):
        results = sm.plan(
            scan(tmp_path, 24), goals=[f"Cord mean <= {limit_gy:.2f} Gy"], **ASKED, **more
        )
        return results.goal_results("scenario_margin")

    unsteered_gy = outcomes(1, meet_goals=False)[0]["value"]
    organ, floor, ceiling = outcomes(0.93 * unsteered_gy)
    assert (floor["goal"], ceiling["goal"]) == ("CTV D98 >= 95%", "CTV D2 <= 107%")
    assert (organ["met"], floor["met"]) == (True, True)


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("Cord mean <= 9 Gy", ["D98", "D2"]),
        ("CTV LETd mean >= 2 keV/um", ["D98", "D2"]),
        ("CTV max <= 110%", ["D98"]),
        ("CTV V95% >= 90%", []),
    ],
)
def test_which_default_goals_a_target_keeps(tmp_path, given, kept):
    first, *others = open_case(scan(tmp_path, 24), None, ASKED | {"goals": [given]}).goals
    assert (first.text, [goal.label for goal in others]) == (given, kept)


def test_goals_steer_unless_the_objectives_are_the_users(tmp_path):
    def steers(case, **more):
        return open_case(case, None, {"goals": ["CTV D98 >= 90%"], **more}).settings.meet_goals

    objectives = [{"structure": "CTV", "type": "squared_deviation", "d_ref": 60}]
    assert steers("slab")
    assert steers(BOX, target="CTV", dose_gy=60)
    assert not steers(BOX)
    assert not steers("slab", objectives=objectives)
    assert not steers("slab", match_coverage=True)


@pytest.mark.parametrize(
    ("radiation", "rbe", "range_percent"),
    [("protons", 1.1, 3.5), ("helium", 1, 3.5), ("photons", 1, 0)],
)
def test_each_radiation_has_its_rbe_and_range_error(tmp_path, radiation, rbe, range_percent):
    study = open_case(scan(tmp_path, 24), None, {"dose_gy": 60, "radiation": radiation})
    assert study.rbe == rbe
    assert study.scenarios.largest_range_percent == pytest.approx(range_percent)
    assert study.settings.chooses_beams


def test_photons_refuse_another_rbe():
    with pytest.raises(sm.InputError, match=r"Photons have an RBE of 1, not 1\.1"):
        sm.plan("slab", radiation="photons", rbe=1.1)


def test_a_target_beyond_the_generic_machines_range_is_refused(tmp_path):
    deep = (
        PATIENT.format(slices=24)
        .replace("[26, 26,", "[26, 220,")
        .replace("-48, 48]}", "-430, 48]}")
    )
    (tmp_path / "deep.toml").write_text(deep)
    with pytest.raises(sm.InputError, match="100 % of the target is too deep"):
        sm.plan(tmp_path / "deep.toml", **ASKED | {"gantry": 0})


def test_the_verdict_names_a_target_without_a_dose(tmp_path):
    (case := tmp_path / "two.toml").write_text(PATIENT.format(slices=24).replace("OAR", "TARGET"))
    quick = {"mode": "nominal", "setup_mm": 0, "range_percent": 0, "spot_mm": 12, "eval_mm": 8}
    assert "The target Cord is not planned for" in " ".join(
        str(sm.plan(case, **ASKED | quick)).split()
    )


@pytest.mark.slow
def test_a_nominal_plan_is_not_pressed_for_a_coverage_that_it_cannot_have(tmp_path):
    goals = ["CTV nominal D98 >= 95%", "CTV nominal D2 <= 107%"]
    results = sm.plan(scan(tmp_path, 24), mode="nominal", goals=goals, **ASKED | {"setup_mm": 8})
    floor, ceiling = results.goal_results("nominal")
    assert 57 <= floor["value"] < 58
    assert ceiling["met"]


def test_a_silent_stage_gives_signs_of_life():
    said, reminded = [], threading.Event()

    def say(text):
        said.append(text)
        if text.startswith("Waiting") and text.endswith("so far"):
            reminded.set()

    with showing_stages(say, interval_s=0.01):
        logging.getLogger("scenmargin_plugin.test").info("Waiting")
        assert reminded.wait(60)
    first, second, *_ = (text for text in said if text.startswith("Waiting"))
    assert first == "Waiting ..."
    assert re.fullmatch(r"Waiting \.\.\. \d+ s so far", second)
