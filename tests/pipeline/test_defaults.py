"""Plans that are given only a target and its dose, and what a long command shows meanwhile."""

import logging
import re
import threading

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.console import showing_stages
from scenmargin_plugin.study.opening import open_case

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
ASKED |= {"spot_mm": 7, "eval_mm": 4}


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
def test_goals_without_meet_goals_judge_the_default_plan_and_do_not_steer_it(tmp_path):
    plain = sm.plan(scan(tmp_path, 24), out=tmp_path / "run", **ASKED)
    judged = sm.plan(scan(tmp_path, 24), goals=["CTV D98 >= 99.9%"], **ASKED)
    assert (plain.plans["scenario_margin"].weights == judged.plans["scenario_margin"].weights).all()
    assert not (tmp_path / "run" / "plan.toml").exists()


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
