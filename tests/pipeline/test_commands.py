"""The command line, and the folders that it writes."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
import SimpleITK as sitk
from pyRadPlan import calc_dose_influence
from pyRadPlan.ct import default_hlut
from pyRadPlan.scenarios import WorstCaseScenarioModel

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.runs import writer
from scenmargin_plugin.runs.reader import read_study
from scenmargin_plugin.solver.problem import Problem
from scenmargin_plugin.study.opening import open_case
from scenmargin_plugin.toolkit.case import toolkit_objects
from scenmargin_plugin.toolkit.scenarios.sets import scenario_set
from scenmargin_plugin.toolkit.spots.convert import toolkit_stf

from support import BOX, ROOT, as_objects, structure_on
from support.dicom import BODY, CTV, HEIGHTS, prism, write_case
from support.reference import stock_indices

MODES = "nominal,scenario_margin,worst_case"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def solved(monkeypatch):
    """Lists the modes as they are optimised."""
    modes, real = [], Problem.minimise

    def spy(*arguments, **options):
        modes.append(arguments[0].formulator.setup.options.mode)
        return real(*arguments, **options)

    monkeypatch.setattr(Problem, "minimise", spy)
    return modes


def result(folder):
    return json.loads((folder / "result.json").read_text("utf-8"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_plan_writes_a_folder_that_evaluates_to_the_same_numbers(run, tmp_path):
    status, out, _ = run(
        "plan", BOX, "--mode", "beam_specific_margin", "--out", "p", "--goal", "CTV D98 >= 90%"
    )
    stored = result(tmp_path / "p")
    made = stored["plans"]["beam_specific_margin"]
    assert status == 0
    assert f"{made['table']['CTV']['D98']['worst']:.2f}" in out
    assert "Not for treating patients" in out
    assert (
        stored["format_version"],
        stored["versions"]["pyRadPlan"],
        made["solve"]["converged"],
    ) == (9, "0.10.2", True)
    assert {
        "weights.npy",
        "dose.nii.gz",
        "dose.png",
        "dvh.png",
        "report.html",
        "metrics.csv",
    } <= set(stored["files"])
    image = sitk.ReadImage(tmp_path / "p/dose.nii.gz")
    target = sm.load_case(BOX)[1].vois[0].mask
    dose = sitk.GetArrayFromImage(sitk.Resample(image, target))[sitk.GetArrayFromImage(target) > 0]
    assert image.GetSpacing() == (2, 2, 2)
    assert dose == pytest.approx(60, abs=2)  # At the points that this plan was optimised on.
    assert f"Hottest 0.1 cc, worst: {max(made['hottest']['dose_gy']):.2f} Gy, in " in out

    assert run("evaluate", "p")[0] == 0
    assert result(tmp_path / "p/evaluation")["plans"] == stored["plans"]
    assert run("evaluate", "p")[0] == 2
    assert (
        run(
            "evaluate",
            "p",
            "--preset",
            "--random",
            3,
            "--scenarios",
            "wcScen",
            "--eval-mm",
            3,
            "--overwrite",
        )[0]
        == 0
    )
    assert len(result(tmp_path / "p/evaluation")["scenarios"]) == 1 + 28 + 3 + 8
    assert sitk.ReadImage(
        tmp_path / "p/evaluation/beam_specific_margin/dose.nii.gz"
    ).GetSpacing() == (3, 3, 3)


@pytest.mark.slow
def test_a_folder_of_the_first_release_still_opens(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format1.zip") as archive:
        archive.extractall(tmp_path)
    stored, results = result(tmp_path / "run"), sm.evaluate(tmp_path / "run", eval_mm=4)
    assert list(results.plans) == list(stored["plans"])
    assert "read on the optimiser's grid" in results.notices[0]
    run = read_study(tmp_path / "run")
    ct, cst = toolkit_objects(run.case)
    stf = toolkit_stf(next(iter(run.plans.values())).spots, run.setup.engine.densities)
    given = run.settings.model_dump(exclude_unset=True, exclude={"dose_gy", "modes"})
    *_, stock = as_objects((ct, cst), **given | {"engine": "stock"})
    dij = calc_dose_influence(ct, cst, stf, stock)
    target = structure_on(cst, cst.vois[0], dij.dose_grid).voxels
    for name, plan in results.plans.items():
        # That release read its indices on the optimiser's grid, where they still come out so.
        now = stored["plans"][name]["table"]["CTV"]["D98"]["by_scenario"]
        then = [np.percentile((m @ plan.weights)[target], 2) for m in dij.physical_dose.flat]
        assert results.rbe * np.array(then) == pytest.approx(now[: len(then)], rel=1e-4)
        truth = stock_indices(ct, cst, stf, plan.weights, results.scenarios[0], ["CTV"])
        assert plan.indices["CTV"]["D98"][0] == pytest.approx(
            results.rbe * truth["CTV"]["D98"], abs=0.02 * 60
        )
        assert results.goal_results(name)[0]["goal"] == "CTV D98 >= 95%"
    assert sm.plan(tmp_path / "box.toml", config=tmp_path / "plan.toml").rbe == 1.1


@pytest.mark.parametrize(("words", "resumes"), [("phantom slab", False), ("plan slab", True)])
def test_ctrl_c_promises_to_carry_on_only_where_that_is_so(run, monkeypatch, words, resumes):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("scenmargin_plugin.io.cases.read_phantom", interrupt)
    status, _, err = run(*words.split())
    assert (status, "carries on" in err) == (130, resumes)


@pytest.mark.slow
def test_a_config_sets_objectives_modes_and_the_solver_and_flags_override_it(run, tmp_path):
    (tmp_path / "plan.toml").write_text(
        """mode = "OWC"
        gantry = [10, 100]
        couch = [0, 30]
        spot_mm = 14
        scenarios = {model = "wcScen", range_abs_sd = 0, range_rel_sd = 0}
        solver = {name = "scipy", max_iter = 3}
        objectives = [
            {structure = "ctv", type = "Squared Deviation", d_ref = 40, priority = 100},
            {structure = "cord", type = "generalized_eud", a = 8, mode = "STOCH"},
        ]"""
    )
    status, out, err = run("plan", BOX, "--config", "plan.toml", "--gantry", "20,110", "--out", "p")
    stored = result(tmp_path / "p")
    assert status == 0
    assert "STOPPED BEFORE CONVERGING" in out
    assert "Note: The solver stopped before converging" in err
    assert any(notice.startswith("The solver stopped") for notice in stored["notices"])
    assert (stored["settings"]["gantry"], stored["settings"]["couch"]) == ([20, 110], [0, 30])
    assert [(o["structure"], o.get("mode")) for o in stored["settings"]["objectives"]] == [
        ("CTV", None),
        ("Cord", "expected_value"),
    ]
    assert stored["prescriptions_gy"]["CTV"] == 40
    assert (
        sum(s["optimised"] for s in result(tmp_path / "p")["scenarios"])
        == sm.evaluate(tmp_path / "p").optimised.sum()
        == 7
    )


@pytest.mark.parametrize(
    "model",
    [
        WorstCaseScenarioModel(wc_sigma=2),
        sm.ExplicitScenarios([[1, 2, 3]], [2]),
        sm.SetupScenarios([3, 0, 0]),
    ],
)
def test_a_scenario_model_is_a_setting_that_can_be_stored(model):
    stored = json.loads(json.dumps(open_case(BOX, None, {"scenarios": model}).record["scenarios"]))
    again = open_case(BOX, None, {"scenarios": stored}).scenarios
    assert again.scenarios == scenario_set(model).scenarios


@pytest.mark.slow
def test_hard_constraints_from_a_file_are_reported(run, tmp_path):
    (tmp_path / "plan.toml").write_text(
        """spot_mm = 12
        grid_mm = 4
        objectives = [
            {structure = "CTV", type = "poisson_tcp", d50 = 50},
            {structure = "CTV", type = "max_dose_constraint", dose_gy = 62},
        ]"""
    )
    status, out, err = run("plan", BOX, "--config", "plan.toml", "--out", "p")
    made = result(tmp_path / "p")["plans"]["scenario_margin"]
    assert (status, made["solve"]["converged"]) == (0, True)
    assert f"hard constraint: {made['solve']['max_violation_gy']:.3g} Gy" in out
    # It holds at the points of the 4 mm grid, and the run says how far it fails between.
    assert made["solve"]["max_violation_gy"] < 0.007
    highest = made["table"]["CTV"]["max"]["worst_optimised"]
    assert f"at the optimiser's points, but the whole structure reaches {highest:.1f}" in err


@pytest.mark.slow
def test_a_starter_config_plans_like_target_and_dose(run, tmp_path):
    ptv = ("PTV", "PTV", prism((-12, 18), (-14, 12), HEIGHTS[2:8]))
    case = write_case(
        tmp_path / "case",
        [BODY, ptv, CTV, ("Nerve", "ORGAN", prism((-4, 10), (6, 12), HEIGHTS[3:7]))],
    )
    status, out, _ = run("inspect", case, "--write-config")
    assert status == 0
    assert next(line for line in out.splitlines() if line.startswith("CTV")).split()[:4] == [
        "CTV",
        "TARGET",
        "140",
        "1.68",
    ]
    assert run("inspect", case, "--write-config")[0] == 2
    # Without beam tables, a target and its dose take the fixed objectives that the file has.
    options = {"mode": "nominal", "setup_mm": 0, "engine": "direct", "grid_mm": 4, "eval_mm": 4}
    options["gantry"] = [90, 270]
    by_file, by_flags = (
        sm.plan(case, config="plan.toml", **options),
        sm.plan(case, target="ctv", dose_gy=60, **options),
    )
    assert np.array_equal(by_file.plans["nominal"].weights, by_flags.plans["nominal"].weights)
    # The PTV has no objective, so it neither draws spots nor hides the nerve that lies inside it.
    assert by_flags.targets == ["CTV"]
    assert "Nerve" in by_flags.shown


@pytest.mark.slow
def test_a_calibration_table_moves_spots_and_dose_alike(tmp_path):
    (tmp_path / "dense.csv").write_text("-1000,0\n0,1.2\n1000,2.4\n")
    options = {"mode": "nominal", "gantry": 0, "setup_mm": 0, "spot_mm": 6}
    energies = []
    for name, table in (("usual", None), ("dense", tmp_path / "dense.csv")):
        results = sm.plan("example2-3d", out=tmp_path / name, calibration=table, **options)
        assert results.plans["nominal"].indices["CTV"]["D98"][0] > 55
        assert (
            sm.evaluate(tmp_path / name, scenarios="nomScen")
            .plans["nominal"]
            .indices["CTV"]["D98"][0]
            > 55
        )
        energies.append(np.load(tmp_path / name / "spots.npz")["spots"][:, 3].max())
    # The last layer is the first whose peak lies a spot spacing beyond the target's last voxel.
    machine = sm.toolkit.engines.classes.FastScenarioEngine.load_machine("protons", "Generic")
    for energy, water in zip(energies, (np.interp(0, *default_hlut().T), 1.2), strict=True):
        assert energy == machine.energies[machine.peak_positions >= 73.75 * water + 6][0]


@pytest.mark.slow
def test_equal_coverage_and_doses_calculated_once(monkeypatch):
    kind, stock = sm.toolkit.engines.stock_source.StockSource, {"engine": "stock", "grid_mm": 4}
    calculated, real = [], kind.beam_matrices
    monkeypatch.setattr(
        kind,
        "beam_matrices",
        lambda self, scenario, voxels: calculated.append(scenario) or real(self, scenario, voxels),
    )
    results = sm.compare(
        BOX, MODES.split(","), equal_coverage=True, goals="CTV D98 >= 95%", **stock
    )
    assert len(calculated) == len(set(calculated)) == 7
    for name, plan in results.plans.items():
        assert plan.indices["CTV"]["D98"].min() == pytest.approx(57)
        assert results.goal_results(name)[0]["share_passing"] == 1
    assert results.plans["nominal"].scale > 1.05 * results.plans["scenario_margin"].scale


@pytest.mark.slow
def test_an_interrupted_comparison_carries_on_and_notices_changes(
    run, tmp_path, solved, monkeypatch
):
    shutil.copy(BOX, tmp_path / "box.toml")
    command = ("compare", "box.toml", "--modes", MODES, "--spot-mm", 14, "--out", "c")
    spy = Problem.minimise

    def interrupt(*arguments, **options):
        if len(solved) == 2:
            raise KeyboardInterrupt
        return spy(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Problem, "minimise", interrupt)
        assert run(*command)[0] == 130
    assert "differ" in run(*command, "--setup-mm", 3)[2]
    (tmp_path / "box.toml").write_text(BOX.read_text().replace("hu = 900", "hu = 901"))
    assert "differ" in run(*command)[2]
    shutil.copy(BOX, tmp_path / "box.toml")
    assert run(*command)[0] == 0
    assert solved == MODES.split(",")

    finished = contents(tmp_path / "c")
    assert run(*command)[0] == 0
    assert "--overwrite" in run(*command, "--equal-coverage")[2]
    assert contents(tmp_path / "c") == finished
    assert solved == MODES.split(",")


@pytest.mark.slow
def test_a_full_disk_loses_nothing_and_overwriting_spares_other_files(
    run, tmp_path, solved, monkeypatch
):
    command = ("compare", BOX, "--spot-mm", 14, "--out", "c", "--modes")
    assert run(*command, "nominal")[0] == 0
    (tmp_path / "c" / "mine.txt").write_text("notes")
    before = contents(tmp_path / "c")

    def fill_up(folder, *_):
        (folder / "report.html").write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    again = (*command, "worst_case", "--setup-mm", 3, "--overwrite")
    with monkeypatch.context() as patch:
        patch.setattr(writer, "_write_files", fill_up)
        status, _, err = run(*again)
    assert (status, "No space left" in err, "Traceback" in err) == (1, True, False)
    assert before.items() <= contents(tmp_path / "c").items()
    assert run(*again)[0] == 0
    assert solved == ["nominal", "worst_case"]
    assert (tmp_path / "c" / "mine.txt").exists()
    assert not list((tmp_path / "c").rglob("nominal*"))


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_real_signal_leaves_finished_modes_intact(run, tmp_path, solved, how):
    words = ["compare", str(BOX), "--modes", MODES, "--spot-mm", "5", "--out", "c"]
    with subprocess.Popen(
        [sys.executable, "-m", "scenmargin_plugin", *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("c/solved/*.npz")):
            time.sleep(0.02)
        process.send_signal(how)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0
    assert run(*words)[0] == 0
    assert "nominal" not in solved


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("plan BOX --mode minimax", "Known: nominal"),
        ("plan BOX --setup-mm=-2", "radius"),
        ("plan BOX --setup-mm nan", "radius"),
        ("plan BOX --setup-mm 0", "only the nominal one"),
        ("plan BOX --grid-mm 45", "no voxel on the 45 mm"),
        ("plan BOX --gantry 0,90 --couch 0,0,0", "a gantry and a couch angle"),
        ("plan BOX --target CVT --dose-gy 60", "Did you mean 'CTV'"),
        ("plan BOX --goal nonsense", "cannot be read"),
        ("plan BOX --rbe 0", "rbe"),
        ("plan BOX --eval-mm 0", "eval_mm"),
        ("plan BOX --eval-mm 0.01", "limit"),
        ("plan BOX --eval-mm 45", "smaller eval_mm"),
        ("plan BOX --radiation carbon", "physical_dose"),
        ("plan BOX --config absent.toml", "no file 'absent.toml'"),
        ("plan BOX --config typo.toml", "Did you mean 'setup_mm'"),
        ("plan BOX --config broken.toml", "line 1"),
        ("plan BOX --out typo.toml/inside", "not a writable folder"),
        ("plan tg118", "Did you mean 'tg119'"),
        ("plan absent/case.mat", "no file or folder"),
        ("compare BOX --modes nominal,wurst_case", "Did you mean 'worst_case'"),
        ("compare BOX --equal-coverage 0", "coverage must be above 0"),
        ("evaluate .", "no finished run"),
    ],
)
def test_bad_input_gives_one_clear_line_before_any_work(run, tmp_path, solved, words, cause):
    (tmp_path / "typo.toml").write_text("setup_nm = 3")
    (tmp_path / "broken.toml").write_text("mode = worst_case")
    status, out, err = run(*(BOX if word == "BOX" else word for word in words.split()))
    assert (status, out, solved) == (2, "", [])
    assert cause in err.splitlines()[-1]
    assert len(list(tmp_path.iterdir())) == 2
