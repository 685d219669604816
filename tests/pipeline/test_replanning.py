"""Planning again from a run's folder."""

import shutil

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main

from support import BOX
from support.machines import write_machine

pytestmark = pytest.mark.slow

MODE, QUICK = "scenario_margin", {"rbe": 1.1, "eval_mm": 4, "directions": "axes"}
GOALS = ["CTV D98 >= 95%", "Cord mean <= 40 Gy"]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """Its case and its machine are gone."""
    inputs, out = tmp_path_factory.mktemp("inputs"), tmp_path_factory.mktemp("run")
    case, machine = shutil.copy(BOX, inputs), write_machine(inputs)
    results = sm.plan(case, machine=machine, goals=GOALS, meet_goals=True, out=out, **QUICK)
    shutil.rmtree(inputs)
    return out, results


def test_an_edited_goal_steers_in_few_steps(first, tmp_path):
    out, before = shutil.copytree(first[0], tmp_path / "run"), first[1]
    written = (out / "plan.toml").read_text("utf-8")
    (out / "plan.toml").write_text(written.replace("D98 >= 95%", "D98 >= 94%"), "utf-8")
    assert main(["plan", str(out), f"--out={out}"]) == 2
    assert main(["plan", str(out), f"--out={out}", "--overwrite"]) == 0
    after = sm.open_run(out)
    assert 0 <= after.goal_results(MODE)[0]["value"] / 60 - 0.94 < 0.006
    assert after.plans[MODE].solve["num_iter"] <= before.plans[MODE].solve["num_iter"]
    assert (after.machine, after.rbe) == (before.machine, 1.1)
    assert "D98 >= 94%" in (out / "plan.toml").read_text("utf-8")


def test_other_beams_start_from_nothing_and_say_so(first):
    results = sm.plan(first[0], gantry=[0], mode="worst_case")
    assert any("planned from nothing" in notice for notice in results.notices)
    assert [goal["met"] for goal in results.goal_results("worst_case")] == [True, True]


def test_a_run_without_a_settings_file_keeps_its_objectives_and_its_levels(tmp_path):
    objectives = [
        {"structure": "CTV", "type": "squared_deviation", "d_ref": 60, "priority": 100},
        {"structure": "Cord", "type": "squared_deviation", "d_ref": 30, "priority": 50},
        {"structure": "Body", "type": "squared_overdosing", "d_max": 0, "priority": 1},
    ]
    given = {"dose_gy": {"CTV": 60, "Cord": 30}, "objectives": objectives, "setup_mm": 2}
    before = sm.plan(BOX, out=tmp_path, **given, **QUICK)
    after = sm.plan(tmp_path)
    assert after.settings == before.settings
    assert list(after.structures) == list(before.structures)
    start, end = after.plans[MODE].history[0], before.plans[MODE].solve["objective"]
    assert start == pytest.approx(end, rel=0.02)
    assert np.array_equal(sm.open_run(tmp_path).plans[MODE].weights, before.plans[MODE].weights)
