"""One question has one answer: by flag, file or keyword, and to plan, compare or evaluate."""

import json
import shlex
import shutil
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import pydicom
import pytest
import tomli_w

import scenmargin_plugin as sm
from scenmargin_plugin import pipeline
from scenmargin_plugin.cli import main
from scenmargin_plugin.cli.parser import parse
from scenmargin_plugin.evaluation.measuring import QUANTITIES
from scenmargin_plugin.evaluation.quantities.probabilities import courses_of
from scenmargin_plugin.io.cases import read_case
from scenmargin_plugin.objectives.setup import ProblemOptions
from scenmargin_plugin.runs.reader import read_study
from scenmargin_plugin.settings.settings import KEYS, CaseSettings, declaration_of, keys_for
from scenmargin_plugin.study import finished, opening

from support import BOX

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

#: For every setting: a value that is not its default, and the same as flags.
SAMPLES = {
    "series": ("planning", "--series planning"),
    "structure_set": ("approved", "--structure-set approved"),
    "target": ("ctv", "--target ctv"),
    "radiation": ("helium", "--radiation Helium"),
    "machine": ("room.mat", "--machine room.mat"),
    "calibration": ("hu.csv", "--calibration hu.csv"),
    "density_overrides": ({"Cord": 1.2}, None),
    "count_outside": (False, "--no-count-outside"),
    "focus": (1, "--focus 1"),
    "rbe": (1.05, "--rbe 1,05"),
    "dose_gy": ({"CTV": 70, "Cord": 50}, "--dose-gy CTV=70Gy --dose-gy Cord=5000cGy"),
    "setup_mm": ([1, 2, 3], "--setup-mm 0.1,0.2,0.3cm"),
    "range_percent": (2.5, "--range-percent 2.5%"),
    "rotation_deg": ([0, 0, 2], "--rotation-deg 0,0,2"),
    "random_mm": (1.5, "--random-mm 1.5"),
    "scenarios": ("wcScen", "--scenarios wcScen"),
    "mode": ("composite_worst_case", "--mode COWC"),
    "modes": (["nominal", "worst_case"], "--modes nominal --modes worst_case"),
    "structures": (["CTV"], None),
    "objectives": ([{"structure": "CTV", "type": "squared_deviation", "d_ref": 60}], None),
    "directions": ("corners", "--directions corners"),
    "gantry": ([80, 270], "--gantry 80 --gantry 270"),
    "couch": ([-10, 10], "--couch -10,10"),
    "isocentre_mm": ([1, 2, 3], None),
    "range_shifter": (["20", "none"], "--range-shifter 20 --range-shifter none"),
    "air_gap_mm": (30, "--air-gap-mm 3cm"),
    "spot_mm": (11, "--spot-mm 11"),
    "grid_mm": (3, "--grid-mm 3"),
    "fractions": (5, "--fractions 5"),
    "single_field": (True, "--single-field"),
    "extra_margin_mm": (2, "--extra-margin-mm 0.2cm"),
    "engine": ("direct", "--engine direct"),
    "limit_hot_spots": (False, "--no-limit-hot-spots"),
    "quantity": ("physical_dose", None),
    "partial_volumes": (True, None),
    "apply_overlap": (False, None),
    "max_approximation": ("none", "--max-approximation none"),
    "p_norm": (8, "--p-norm 8"),
    "solver": ({"tolerance": 0.1}, None),
    "avoid_sectors": ([[150, 210], [-20, 20]], "--avoid-sectors 150-210 --avoid-sectors=-20-20"),
    "avoid_structures": (["Cord"], "--avoid-structures Cord"),
    "separation_deg": (40, "--separation-deg 40deg"),
    "meet_goals": (True, "--meet-goals"),
    "match_coverage": (True, "--match-coverage"),
    "images": (["a", "b"], "--images a --images b"),
    "phases": (["20%", "50%"], "--phases 20%,50%"),
    "fields": (["a.mha"], "--fields a.mha"),
    "align_rigidly": (True, "--align-rigidly"),
    "share_errors": (True, "--share-errors"),
    "goals": (["CTV D95 > 90%", "Cord mean < 9 Gy"], "--goal 'CTV D95 > 90%' --goals cord.csv"),
    "monte_carlo": (True, "--monte-carlo"),
    "eval_mm": (7, "--eval-mm 7"),
    "courses": (50, "--courses 50"),
    "systematic_mm": ([1, 2, 3], "--systematic-mm '1 2 3'"),
    "range_sd_percent": (1, "--range-sd-percent 1"),
    "seed": (4, "--seed 4"),
    "plan": ("RN.dcm", "--plan RN.dcm"),
    "equal_coverage": (90, "--equal-coverage 90%"),
    "let": (True, "--let"),
    "alpha_beta_gy": (2, "--variable-rbe"),
    "reference_dose": (["a.dcm", "b.dcm"], "--reference-dose a.dcm --reference-dose b.dcm"),
    "gamma": ([2, 1], "--gamma 2%/1mm"),
    "preset": (True, "--preset"),
    "random": (5, "--random 5"),
}
QUICK = {"spot_mm": 14, "eval_mm": 6, "mode": "nominal"}

#: `evaluate` takes these only with a plan to import.
IMPORTING = {*CaseSettings.model_fields, "plan"}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with a DICOM case, a run of it, and the files that the samples name."""
    folder = tmp_path_factory.mktemp("answers")
    sm.export_phantom(BOX, out=folder / "case")
    sm.plan(folder / "case", dose_gy=60, grid_mm=4, setup_mm=4, out=folder / "run", **QUICK)
    for name in ("RN.dcm", "first.dcm"):
        shutil.copy(folder / "run/dicom/RN.dcm", folder / name)
    shutil.copy(files("pyRadPlan.data.machines") / "protons_Generic.mat", folder / "room.mat")
    (folder / "hu.csv").write_text("-1000,0\n0,1\n1000,1.6\n")
    (folder / "cord.csv").write_text("Cord mean < 9 Gy")
    return folder


@pytest.fixture
def opened(home, monkeypatch):
    """Has each command return its study. Cases are read once, and further images not at all."""
    monkeypatch.chdir(home)
    monkeypatch.setattr(pipeline, "_run", lambda opening, *_: opening())
    monkeypatch.setattr(pipeline, "read_study", stored_run)
    monkeypatch.setattr(opening, "read_case", lambda *_: dicom_case(home))
    for module in (opening, finished):
        monkeypatch.setattr(module, "with_named_images", lambda known, *_: known)
    return stored_run(home / "run")


@cache
def dicom_case(home):
    return read_case(home / "case")


@cache
def stored_run(folder):
    return read_study(folder.absolute())


def question(study):
    """Return all that decides what a study is judged on."""
    stf = stored_run(Path("run")).plans["nominal"].spots
    return {
        "scenarios": study.judging.scenarios(study.scenarios, stf),
        "goals": study.goals,
        "prescription": study.prescription.by_structure,
        "courses": courses_of(study),
        "quantities": [kind for kind in QUANTITIES if kind.is_asked_for(study)],
    }


def test_every_setting_has_a_sample():
    assert SAMPLES.keys() == KEYS
    assert {key for key in KEYS if SAMPLES[key][1]} == {k for k in KEYS if declaration_of(k).flag}


@pytest.mark.parametrize(
    ("command", "key"),
    [(command, key) for command in ("plan", "compare", "evaluate") for _, key in keys_for(command)],
)
def test_a_flag_a_key_and_a_keyword_agree_and_take_effect(opened, home, command, key):
    function, (value, flags) = getattr(sm, command), SAMPLES[key]
    subject, beside = "case", {"dose_gy": 60, "quantity": "physical_dose"}
    if command == "evaluate":
        subject, beside = ("case", {"plan": "first.dcm"}) if key in IMPORTING else ("run", {})
    if key == "p_norm":
        beside["max_approximation"] = "pnorm"
    without = {name: beside[name] for name in beside if name != key}
    (config := home / f"{command}_{key}.toml").write_text(tomli_w.dumps({key: value}))
    studies = [
        function(subject, **without, **{key: value}),
        function(subject, config=config, **without),
    ]
    if flags:
        options = parse([command, subject, *shlex.split(flags)])
        studies.append(function(subject, **without, **{key: options[key]}))
    first, *others = [(study.record, question(study)) for study in studies]
    assert all(other == first for other in others)
    if key != "quantity" and (command, key) != ("evaluate", "radiation"):  # The plan has its own.
        plain = function(subject, **beside)
        assert first != (plain.record, question(plain))


@pytest.mark.parametrize(
    "key",
    ["goals", "courses", "range_sd_percent", "seed", "let", "alpha_beta_gy", "setup_mm", "dose_gy"],
)
def test_evaluate_asks_what_plan_and_compare_would_have(opened, key):
    given = {key: {"setup_mm": 4, "dose_gy": 50}.get(key, SAMPLES[key][0])}
    planning = {"dose_gy": 60, "setup_mm": 4, **given}
    asked = question(sm.evaluate("run", **given))
    assert (
        question(sm.plan("case", **planning)) == question(sm.compare("case", **planning)) == asked
    )


def test_options_reach_the_problem(opened):
    for key in KEYS & ProblemOptions.model_fields.keys() - {"mode", "p_norm"}:
        options = sm.plan("case", dose_gy=60, **{key: SAMPLES[key][0]}).setup.options
        assert getattr(options, key) == SAMPLES[key][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "errors",
    [
        {"setup_mm": 3, "range_percent": 2, "rotation_deg": [0, 0, 1], "random_mm": 1},
        {"scenarios": {"model": "wcScen", "wc_sigma": 2}},
        {"range_percent": 2, "random_mm": 1, "courses": 5, "systematic_mm": 1, "seed": 3},
    ],
)
def test_a_runs_own_settings_change_nothing(tmp_path, errors):
    (config := tmp_path / "plan.toml").write_text(tomli_w.dumps(errors | QUICK))
    made = sm.plan(BOX, config=config, out=tmp_path / "run")
    sizes = {key: errors[key] for key in errors if "setup_mm" in errors}
    for again in (
        sm.evaluate(tmp_path / "run", config=config),
        sm.evaluate(tmp_path / "run", **sizes),
    ):
        assert (again.scenarios, again.courses) == (made.scenarios, made.courses)
        assert again.goal_results("nominal") == made.goal_results("nominal")
        assert not [notice for notice in again.notices if "no effect" in notice]


def test_another_size_is_as_hard_as_a_plan_of_that_size_would_find_it(opened):
    wanted = question(sm.plan("case", dose_gy=60, setup_mm=6, range_percent=3))["scenarios"][57:]
    assert len(wanted) > 50
    assert set(wanted) <= set(
        question(sm.evaluate("run", setup_mm=6, range_percent=3))["scenarios"]
    )


def test_what_a_finished_plan_cannot_take_is_named(opened, home):
    (home / "other.toml").write_text("gantry = 10\nrbe = 1.2\nspot_mm = 14")
    with pytest.warns(sm.Notice, match="the file's gantry, rbe has no effect"):
        sm.evaluate("run", config="other.toml")
    with pytest.raises(sm.InputError, match="gantry is no setting of evaluate"):
        sm.evaluate("run", gantry=10)
    with pytest.warns(sm.Notice, match="preset has no effect in plan"):
        sm.plan("case", dose_gy=60, preset=True)


def test_a_repeated_flag_is_never_dropped_in_silence():
    with pytest.warns(sm.Notice, match="--spot-mm is given twice"):
        assert parse(["plan", "x", "--spot-mm", "3", "--spot-mm", "4"])["spot_mm"] == "4"
    with pytest.warns(sm.Notice, match="--out is given twice"):
        parse(["plan", "x", "--out", "a", "--out", "b"])


@pytest.mark.slow
def test_an_absolute_range_error_is_in_unseen_scenarios_and_in_courses(tmp_path):
    model = {"model": "wcScen", "range_rel_sd": 0, "range_abs_sd": 4, "shift_sd": (0, 0, 0)}
    made = sm.plan(BOX, scenarios=model, courses=300, out=tmp_path, **QUICK)
    shifted = sm.evaluate(tmp_path, setup_mm=2, courses=1)
    assert {s.range_abs_mm for s in shifted.scenarios if any(s.iso_shift_mm)} == {-4, 4}
    drawn = sm.evaluate(tmp_path, random=200, courses=1).scenarios
    assert np.mean([abs(s.range_abs_mm) < 4 for s in drawn]) == pytest.approx(0.95, abs=0.04)
    # The nominal plan gives way to one side only, which 2.5 % of the courses pass.
    (plan,) = made.plans.values()
    worse = plan.course_indices["CTV"]["D98"] < plan.indices["CTV"]["D98"][made.optimised].min()
    assert 0 < worse.mean() < 0.06


@pytest.mark.slow
def test_a_new_prescription_moves_the_main_target_alone_and_is_recorded(tmp_path):
    case = tmp_path / "box.toml"
    case.write_text(BOX.read_text().replace('"OAR"', '"TARGET"'))
    both = [{"structure": n, "type": "squared_deviation", "d_ref": 60} for n in ("CTV", "Cord")]
    sm.plan(case, objectives=both, out=tmp_path / "run", **QUICK)
    assert main(["evaluate", str(tmp_path / "run"), "--dose-gy", "50"]) == 0
    result = json.loads((tmp_path / "run/evaluation/result.json").read_text("utf-8"))
    assert result["prescriptions_gy"] == {"CTV": 50, "Cord": 60, "Body": 50}
    assert result["settings"]["dose_gy"] == 50


@pytest.mark.slow
def test_an_imported_plan_is_the_same_alone_and_beside_others(home, tmp_path):
    shutil.copy(home / "run/dicom/RD_dose.dcm", dose := tmp_path / "RD.dcm")
    asked = {"plan": home / "RN.dcm", "dose_gy": 60, "eval_mm": 6, "setup_mm": 3}
    alone = sm.evaluate(home / "case", **asked).plans["imported"]
    asked |= {"spot_mm": 9, "meet_goals": True, "out": tmp_path / "both", "reference_dose": dose}
    beside = sm.compare(home / "case", ["nominal"], **asked).plans["imported"]
    again = sm.evaluate(tmp_path / "both").plans["imported"]
    assert np.array_equal(alone.dose, beside.dose)
    assert np.array_equal(alone.dose, again.dose)
    assert np.array_equal(np.load(tmp_path / "both/imported/weights.npy"), beside.weights)
    assert len(beside.weights) == len(np.load(tmp_path / "both/spots.npz")["spots"])

    sm.compare(home / "case", ["nominal"], **asked)
    (changed := pydicom.dcmread(dose)).DoseGridScaling *= 2
    changed.save_as(dose)
    with pytest.raises(sm.InputError, match="--overwrite"):
        sm.compare(home / "case", ["nominal"], **asked)
