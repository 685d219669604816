"""An imported plan whose own dose is at hand: a wrong beam model is not a bad plan."""

import json

import numpy as np
import pytest
from pydicom import dcmread

import scenmargin_plugin as sm

from support.dicom import BODY, CTV, HEIGHTS, prism, write_case
from support.machines import write_machine
from support.plans import ion_beam, ion_plan, rt_dose, saved

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

SPOTS = [(x, y, 1 + x / 20) for x in range(-6, 13, 6) for y in (-3, 3)]
PTV = ("PTV", "PTV", prism((-12, 18), (-14, 12), HEIGHTS[2:8]))


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    """Returns a plan of beams 3 and 8, what evaluates it from a folder, and its physical doses."""
    home = tmp_path_factory.mktemp("clinic")
    plan = ion_plan([ion_beam(3, [(60, SPOTS)], 90), ion_beam(8, [(55, SPOTS)], 0)], {3: 50, 8: 20})
    case, room = write_case(home / "case", [BODY, PTV, CTV]), write_machine(home / "room")

    def judge(folder, **more):
        settings = {"machine": room, "scenarios": "nomScen", "dose_gy": 60} | more
        return sm.evaluate(case, plan=saved(plan, folder / "RN.dcm"), **settings)

    return plan, judge, judge(home, rbe=1, eval_mm=1)


def test_the_ctv_is_judged_and_an_unchecked_model_is_named(clinic):
    *_, results = clinic
    assert (results.main_target, results.unplanned_targets) == ("CTV", ["PTV"])
    assert "our beam model is unchecked" in str(results)


def test_a_dose_beside_the_plan_is_found_and_agrees(clinic, tmp_path):
    plan, judge, physical = clinic
    saved(rt_dose(physical.plans["imported"].dose, physical.grid, plan), tmp_path / "dose")
    (tmp_path / "notes.txt").write_text("No DICOM")
    results = judge(tmp_path, out=tmp_path / "run")
    found = results.plans["imported"]
    for beam, number in zip(found.original_dose["beams"], (3, 8), strict=True):
        assert beam == pytest.approx(
            {"number": number, "range_mm": 0, "output_percent": 0}, abs=0.2
        )
    theirs = found.original_dose["indices"]["CTV"]["mean"]
    assert theirs == pytest.approx(found.indices["CTV"]["mean"][0], rel=0.01)
    assert [goal["met"] for goal in results.goal_results("imported")] == [False, True]
    assert "its own dose" in str(results)
    assert "DVHs beside the plan" in (tmp_path / "run/report.html").read_text("utf-8")
    assert "by pencil beam" in dcmread(tmp_path / "run/dicom/RD_dose.dcm").DoseComment


@pytest.mark.parametrize("by_beam", [False, True])
def test_each_beams_offset_is_found_and_withholds_the_verdict(clinic, tmp_path, by_beam):
    plan, judge, physical = clinic
    first, second = physical.plans["imported"].beam_doses
    # Their first beam, which travels toward -x, stops 4 mm sooner. Their second gives 5 % less.
    theirs = {3: np.roll(first, 4, axis=2), 8: second / 1.05}
    for beam, dose in theirs.items() if by_beam else [(None, sum(theirs.values()))]:
        saved(
            rt_dose(dose * (first + second > 0), physical.grid, plan, beam),
            tmp_path / f"RD{beam}.dcm",
        )
    results = judge(tmp_path, out=tmp_path / "run")
    beams = results.plans["imported"].original_dose["beams"]
    assert [beam["range_mm"] for beam in beams] == pytest.approx([4, 0], abs=0.5)
    assert beams[1]["output_percent"] == pytest.approx(5, abs=1.5)
    again = sm.evaluate(tmp_path / "run", scenarios="nomScen")
    for found in (results, again, sm.open_run(tmp_path / "run")):
        assert "no verdict on the imported plan" in str(found)
        assert "MISSED" not in str(found)
        assert not [notice for notice in found.notices if "hot spot" in notice]
    stored = json.loads((tmp_path / "run/result.json").read_text("utf-8"))
    assert [goal["met"] for goal in stored["plans"]["imported"]["goals"]] == [None, None]
