"""Planning again from a run's folder."""

import json
import shutil
import zipfile

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.runs.reader import read_study
from scenmargin_plugin.runs.replanning import open_again

from support import BOX, ROOT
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


@pytest.mark.slow
def test_a_run_of_an_earlier_release_keeps_the_defaults_of_its_day(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format8.zip") as archive:
        archive.extractall(tmp_path)
    stored = json.loads((tmp_path / "run/result.json").read_text("utf-8"))["settings"]
    keys = "rbe", "range_percent", "count_outside"
    for study in (open_again(tmp_path / "run", None, {}, "plan"), read_study(tmp_path / "run")):
        assert [study.record[key] for key in keys] == [stored[key] for key in keys]
        assert study.settings.monte_carlo is False
