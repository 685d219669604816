"""The plan is the one that was asked for, and what seems a mistake gets a notice."""

import csv

import numpy as np
import pytest
from pyRadPlan import calc_dose_influence, generate_stf
from pyRadPlan.stf import RangeShifter

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.cli.parser import parse
from scenmargin_plugin.settings.sources import merge
from scenmargin_plugin.study.doubts import mention_doubtful_settings
from scenmargin_plugin.study.opening import open_case
from scenmargin_plugin.text.messages import collecting_notices
from scenmargin_plugin.toolkit.engines.classes import FastScenarioEngine

from support import BOX, calculate, optimise, proton_plan, spot_table

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

QUICK = {"mode": "nominal", "setup_mm": 0, "spot_mm": 12, "eval_mm": 4}
IDLE = '[[structures]]\nname = "GTV"\ntype = "TARGET"\ncentre_mm = [-4, 22, 0]\nradius_mm = 8\n\n'


def changed_box(folder, old, new):
    assert old in BOX.read_text()
    (folder / "box.toml").write_text(BOX.read_text().replace(old, new, 1))
    return folder / "box.toml"


def notices(case=BOX, config=None, **settings):
    with collecting_notices() as said:
        mention_doubtful_settings(open_case(case, config, settings))
    return " ".join(said)


def doses(case=BOX, config=None, **settings):
    return [
        next(iter(o.parameters.values())) for o in open_case(case, config, settings).case.objectives
    ]


@pytest.mark.slow
def test_an_idle_structure_changes_nothing(tmp_path):
    case = changed_box(tmp_path, "[[structures]]", IDLE + "[[structures]]")
    plain, beside = (sm.plan(each, **QUICK).plans["nominal"] for each in (BOX, case))
    assert np.array_equal(plain.weights, beside.weights)
    assert np.array_equal(plain.integral_outside_gy_l, beside.integral_outside_gy_l)

    (ct, cst), pln = sm.load_case(case), proton_plan(spot_mm=12)
    robust = sm.make_robust(pln, "nominal", "nomScen", ignore_idle=True)
    assert np.array_equal(optimise(ct, cst, *calculate(ct, cst, robust), robust)[0], plain.weights)
    robust = sm.make_robust(pln, "nominal", "nomScen")
    with pytest.warns(sm.Notice, match="'GTV' has no objective, but draws spots"):
        optimise(ct, cst, *calculate(ct, cst, robust), robust)


@pytest.mark.slow
def test_a_prescription_is_planned():
    results = sm.plan(BOX, dose_gy=70, **QUICK)
    assert results.plans["nominal"].indices["CTV"]["D50"][0] == pytest.approx(70, abs=1)
    assert "scaled from 60 to 70 Gy" in " ".join(results.notices)


def test_which_objectives_follow_the_prescription(tmp_path):
    def target(*kinds):
        return [{"structure": "CTV", "type": kind, **parameters} for kind, parameters in kinds]

    assert doses(dose_gy=30) == [30, 20, 20]
    exact = target(("squared_deviation", {"d_ref": 60}), ("max_dose_constraint", {"dose_gy": 72}))
    assert doses(objectives=exact, dose_gy=70) == [60, 72]
    assert "ask for 60 Gy, but the plan is judged against" in notices(objectives=exact, dose_gy=70)
    (config := tmp_path / "plan.toml").write_text(
        """objectives = [
            {structure = "CTV", type = "squared_underdosing", d_min = 58, mode = "COWC"},
            {structure = "CTV", type = "squared_overdosing", d_max = 62},
        ]"""
    )
    for dose_gy, wanted in ((60, [58, 62]), (29, [29, 31])):
        floor, ceiling = open_case(BOX, config, {"dose_gy": dose_gy}).record["objectives"]
        assert [floor["d_min"], ceiling["d_max"]] == wanted


def test_an_objective_without_a_dose_takes_the_prescription(tmp_path):
    bare = [{"structure": "CTV", "type": "squared_deviation"}]
    assert doses(objectives=bare, dose_gy=45) == [45]
    assert doses(changed_box(tmp_path, "d_ref = 60", "d_ref = 50"), objectives=bare) == [50]
    assert doses(changed_box(tmp_path, "d_ref = 60", ""), dose_gy=45)[0] == 45
    assert "has no d_ref, and takes 60 Gy" in notices(tmp_path / "box.toml")
    assert "'Cord' has no d_max" in notices(changed_box(tmp_path, "d_max = 20", ""))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"range_percent": 0.035}, "only 0.035 %"),
        ({"scenarios": {"model": "wcScen", "range_rel_sd": 0.035}}, "only 0.035 %"),
        ({"setup_mm": 0.3}, "not cm"),
        ({"dose_gy": 6000}, "not cGy"),
        ({"dose_gy": 2}, "whole course"),
        ({"objectives": [{"structure": "CTV", "type": "squared_deviation", "d_ref": 6000}]}, "cGy"),
    ],
)
def test_mistakes_of_unit_get_a_notice(settings, words):
    assert words in notices(**settings)


def test_input_that_has_no_effect_is_named(tmp_path, monkeypatch):
    assert "spot_mm has no effect" in notices("example1", spot_mm=3)
    assert "partial_volumes has no effect" in notices("slab", partial_volumes=True)
    assert "widens only" in notices(extra_margin_mm=2)
    assert "widens only" not in notices(extra_margin_mm=2, mode="geometric_margin")
    with pytest.raises(sm.InputError, match=r"materials\.3: a sphere needs a radius_mm"):
        sm.load_case(changed_box(tmp_path, "radius_mm = 9", ""))
    assert "moves no box" in notices(
        changed_box(tmp_path, "radius_mm = 15", "centre_mm = [1, 1, 1]")
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slab").mkdir()
    assert "write ./slab" in notices("slab")


def test_the_layers_spacing_is_honoured(box):
    machine = FastScenarioEngine.load_machine("protons", "Generic")
    steps = []
    for given in ({}, {"longitudinal_spot_spacing": 1}, {"longitudinal_spot_spacing": 8}):
        pln = proton_plan([0])
        pln.prop_stf |= given
        used = spot_table(generate_stf(*box, sm.make_robust(pln, "nominal", "nomScen")))[:, 2]
        steps.append(np.diff(machine.peak_positions[np.isin(machine.energies, used)]).mean())
    assert steps == pytest.approx([3, 3, 8], abs=0.5)


@pytest.mark.slow
def test_worst_follows_the_index_and_the_goal(robust, tmp_path):
    ct, cst, stf, _, pln = robust
    lowest = ["CTV V90% >= 98%", "Cord D90 >= 1 Gy", "CTV D1cc >= 50 Gy"]
    highest = [
        "CTV V102% <= 5%",
        "CTV D5 <= 63 Gy",
        "CTV V61Gy < 1 cc",
        "CTV D40 > 1 Gy",
        "CTV D40 < 99 Gy",
    ]
    odd = ["Cord Dmax <= 4500 Gy", "Cord D700cc < 15 Gy(RBE)", "CTV D97 >= 0.95%"]
    weights = optimise(*robust)[0]
    results = sm.evaluate(
        ct,
        cst,
        stf,
        pln,
        weights,
        goals=lowest + highest + odd,
        scenarios=pln.scenarios,
        out=tmp_path,
    )
    indices = results.plans["scenario_margin"].indices
    for goal in results.goals[:-3]:
        values = indices[goal.structure][goal.label]
        worst = values.min() if goal.text in lowest else values.max()
        assert np.ptp(values)
        assert results.worst("scenario_margin", goal.structure, goal.label) == worst
    said = " ".join(results.notices)
    assert all(
        words in said for words in ("4500 Gy. If", "minimum dose", "RBE-weighted", "not 0.95%")
    )
    with (tmp_path / "metrics.csv").open(encoding="utf-8-sig") as stream:
        units = {row["index"]: row["unit"] for row in csv.DictReader(stream)}
    assert (units["V61Gy cc"], units["V102%"], units["D1cc"]) == ("cc", "%", "Gy")


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        (["--gantry", "-30,30", "--couch", "-10"], {"gantry": [-30, 30], "couch": [-10]}),
        (["--gantry", "[90°, 270°]", "--rbe", "1,1"], {"gantry": [90, 270], "rbe": 1.1}),
        (["--range-percent", "3.5%", "--setup-mm", "3 mm"], {"range_percent": 3.5, "setup_mm": 3}),
        (
            ["--setup-mm", "0.5,1,2cm", "--dose-gy", "6000cGy"],
            {"setup_mm": [5, 10, 20], "dose_gy": 60},
        ),
    ],
)
def test_flags_as_people_type_them(words, wanted):
    options = parse(["plan", "slab", *words])
    settings = merge({key: options[key] for key in wanted}).model_dump(mode="json")
    assert {key: settings[key] for key in wanted} == wanted


def test_a_bad_flag_gets_one_line(capsys):
    assert main(["plan", "slab", "--range-percent", "3mm"]) == 2
    assert capsys.readouterr().err.splitlines() == [
        "Error: Settings: range_percent: '3mm' is not a number in %."
    ]


def test_keys_match_in_any_case_and_files_are_sought_beside_the_file_that_names_them(tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "ct.csv").write_text("-1000,0\n0,1\n1000,1.5\n")
    (tmp_path / "goals.csv").write_text("CTV D98 > 95%")
    files = "Calibration = 'tables\\ct.csv'\nGOALS = \"goals.csv\"\n"
    (tmp_path / "plan.toml").write_text(
        files
        + """Format_Version = 1
        Spot_mm = "0.8 cm"
        Solver = {Name = "SciPy"}
        Scenarios = {Model = "setupScen", Radius_mm = 2, Directions = "Axes"}
        Objectives = [{Structure = "ctv", Type = "Squared Deviation", D_ref = 50, Mode = "cowc"}]"""
    )
    phantom = changed_box(tmp_path, "[plan]\n", f"[Plan]\n{files}")
    phantom.write_text(phantom.read_text().replace("hu =", "HU =").replace('"OAR"', '"oar"'))
    for study in (open_case(phantom, None, {}), open_case(BOX, tmp_path / "plan.toml", {})):
        assert (study.settings.calibration[-1], study.settings.goals) == (
            (1000, 1.5),
            ["CTV D98 > 95%"],
        )
    assert (
        study.prescription.by_structure["CTV"],
        study.settings.spot_mm,
        len(study.scenarios),
    ) == (50, 8, 7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('calibration = "C:\\Users\\me\\ct.csv"', "line 1: .*single quotes"),
        ('calibration = "C:\\tables\\new.csv"', "single quotes"),
        ("calibration = [[1, 2], [3]]", "two rows"),
        ("gantry = 1e300", "beyond the limit"),
        ('solver = {name = "scipy", options = 5}', "must be a table"),
        ("rbe = true", "is not a number"),
        ("spot_mm = 1e9", "at most 100 mm"),
        ("grid_mm = 1e-300", "beyond the limit"),
        ("rbe = 1\nRBE = 1.1", "'rbe' is given twice"),
        ('scenarios = {model = "setupScen", radius = 3}', "Did you mean 'radius_mm'"),
        ("gantry = " + "[" * 5000 + "]" * 5000, "too deeply"),
        ("rbe = " + "9" * 9000, "not valid TOML"),
        ("mode = " + '"""\\' * 200_000, "line 1|not valid TOML"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_gets_one_short_line(tmp_path, text, cause):
    (tmp_path / "plan.toml").write_text(text)
    with pytest.raises(sm.InputError, match=cause) as refusal:
        sm.plan(BOX, config=tmp_path / "plan.toml")
    assert "\n" not in str(refusal.value)
    assert len(str(refusal.value)) < 200 + len(str(tmp_path))


@pytest.mark.parametrize("engine", ["tables", "stock"])
def test_a_range_shifter_that_cannot_be_calculated_is_refused_by_name(box, engine):
    pln = sm.make_robust(proton_plan(), "nominal", "nomScen", engine=engine)
    stf = generate_stf(*box, pln)
    stf.beams[1].rays[0].beamlets[0].range_shifter = RangeShifter(eq_thickness=20)
    with pytest.raises(sm.InputError, match=r"beam 2 needs .* source_rashi_distance"):
        calc_dose_influence(*box, stf, pln)


def test_the_stock_engine_copes_with_rays_that_miss_the_ct(tmp_path):
    case = sm.load_case(changed_box(tmp_path, "size = [30, 28, 22]", "size = [30, 28, 6]"))
    found = []
    for engine in ("tables", "stock"):
        stf, dij = calculate(
            *case, sm.make_robust(proton_plan([0], grid_mm=2), "nominal", "nomScen", engine=engine)
        )
        found.append(dij.physical_dose.flat[0] @ np.ones(stf.total_number_of_bixels))
    assert np.abs(spot_table(stf)[:, 1]).max() > 12
    assert found[1].sum() == pytest.approx(found[0].sum(), rel=0.01)
