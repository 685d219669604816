"""`gantry="auto"`, on balls of water in which the right answer is plain."""

import json
import logging
import multiprocessing
import tomllib
import zipfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import SimpleITK as sitk
import tomli_w
from pyRadPlan.geometry.lps import get_beam_rotation_matrix

import scenmargin_plugin as sm
from scenmargin_plugin.dose.tables.beams import JoinedBeams
from scenmargin_plugin.model.sampling import SKETCH
from scenmargin_plugin.objectives.formulator import Formulator
from scenmargin_plugin.physics.beams.directions import Direction, all_round
from scenmargin_plugin.planning.beams import BeamSearch
from scenmargin_plugin.planning.beams.gas import barred_by_gas
from scenmargin_plugin.planning.beams.survey import Survey
from scenmargin_plugin.planning.beams.trial import Trial
from scenmargin_plugin.planning.optimiser import Optimiser
from scenmargin_plugin.runs.checkpoints import Checkpoints
from scenmargin_plugin.settings.sources import merge
from scenmargin_plugin.study.beam_choice import directions_of
from scenmargin_plugin.study.opening import open_case
from scenmargin_plugin.toolkit.machines.plans import machine_from

from support import ROOT
from support.machines import write_machine

pytestmark = [pytest.mark.pictures, pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")]
slow = pytest.mark.slow

RADIUS_MM, TARGET_MM = 60, 10
QUICK = {"dose_gy": 60, "setup_mm": 3, "directions": "axes", "range_percent": 3.5, "eval_mm": 6}


def towards(gantry, mm, across_mm=0):
    """Return the place that lies so far from the ball's middle, toward a beam's source."""
    sin, cos = np.sin(np.radians(gantry)), np.cos(np.radians(gantry))
    return [float(mm * sin + across_mm * cos), float(across_mm * sin - mm * cos), 0.0]


def ball(centre_mm, radius_mm, **more):
    return {"centre_mm": centre_mm, "radius_mm": radius_mm, **more}


def phantom(folder, side=40, off_mm=22, materials=(), structures=(), size=(48, 48, 24), **more):
    """A ball of water, with a target that lies nearest to the skin at one gantry angle."""
    middle = [0, 0, 0]
    table = {
        "size": size,
        "spacing_mm": [3, 3, 3],
        "materials": [ball(middle, RADIUS_MM, hu=0), *materials],
        "structures": [
            ball(towards(side, off_mm), TARGET_MM, name="CTV", type="TARGET"),
            *structures,
            ball(middle, RADIUS_MM, name="Body", type="EXTERNAL"),
        ],
    }
    (path := folder / "ball.toml").write_text(tomli_w.dumps(table | more))
    return path


def study_of(case, **settings):
    return open_case(case, None, QUICK | {"gantry": "auto"} | settings)


def choose(case, **settings):
    study = study_of(case, **settings)
    return BeamSearch(study, 0).run(Checkpoints(None, study))


def barred(case, **settings):
    survey = Survey(study_of(case, **settings))
    found = {one.gantry: survey.obstacle(one, survey.depths(one)) for one in all_round([0])}
    return {gantry: reason for gantry, reason in found.items() if reason}


def off_by(gantry, side):
    return np.abs((np.array(gantry) - side + 180) % 360 - 180)


@pytest.mark.parametrize(
    ("given", "read"),
    [("auto", "auto"), (" Auto ", "auto"), (["AUTO:", "3"], "auto:3"), ("auto : 03", "auto:3")],
)
def test_auto_as_people_write_it(given, read):
    assert merge({"gantry": given}).gantry == read


@pytest.mark.parametrize(
    "given",
    ["150-210", "150 to 210°", "150\u2013210", [150, 210], [[150, "210 deg"]], ["150:210"]],
)
def test_sectors_as_people_write_them(given):
    assert merge({"avoid_sectors": given}).avoid_sectors == [(150, 210)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gantry": "auto:0"}, "auto:1 to auto:9"),
        ({"gantry": "auto:10"}, "auto:1 to auto:9"),
        ({"gantry": ["auto", 90]}, "write angles, or auto"),
        ({"avoid_sectors": "150"}, "as 150-210"),
        ({"avoid_sectors": "150,210"}, "as 150-210"),
        ({"avoid_sectors": [10, 20, 30]}, "avoid_sectors"),
        ({"separation_deg": 200}, "separation_deg"),
    ],
)
def test_what_cannot_be_read(settings, message):
    with pytest.raises(sm.InputError, match=message):
        merge(settings)


@slow
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"avoid_structures": "Cord"}, "Unknown structure 'Cord'"),
        ({"avoid_structures": "Body"}, "36 through 'Body'"),
        ({"avoid_structures": "CTV"}, "'CTV' is a target"),
        ({"avoid_sectors": "10-350"}, "no room for 2 beams.* 1 free, 35 in an avoided sector"),
        ({"gantry": "auto:4", "separation_deg": 100}, "no room for 4 beams at least 100"),
        ({"couch": [0, 10, 20, 30, 40]}, "at most 4 couch angles"),
        ({"range_shifter": ["none", "20"]}, "one range_shifter for all beams"),
        ({"isocentre_mm": [[0, 0, 0], [1, 1, 1]]}, "one isocentre_mm for all beams"),
        ({"engine": "bortfeld"}, "needs beam tables"),
    ],
)
def test_what_cannot_be_chosen(tmp_path, settings, message):
    with pytest.raises(sm.InputError, match=message):
        sm.plan(phantom(tmp_path), **QUICK | {"gantry": "auto"} | settings)


@slow
def test_depths_and_their_changes_are_those_of_the_geometry(tmp_path):
    cube = {"x_mm": [-60, 60], "y_mm": [-60, 60], "z_mm": [-60, 60]}
    parts = {
        "materials": [cube | {"hu": 0}],
        "structures": [cube | {"name": "Cube", "type": "OAR"}],
    }
    case = phantom(tmp_path, off_mm=0, **parts)
    survey = Survey(study_of(case))
    square, slanted = survey.depths(Direction(90)), survey.depths(Direction(20))
    assert square.mean_mm == pytest.approx(60, abs=1)
    # 95 % of a ball lie less than 0.73 of its radius behind its middle.
    assert square.change_mm == pytest.approx(0.035 * (60 + 0.73 * TARGET_MM), abs=0.1)
    assert slanted.mean_mm == pytest.approx(60 / np.cos(np.radians(20)), abs=1)
    sideways_mm = 3 * np.cos(np.radians(20)) * np.tan(np.radians(20))
    expected_mm = 0.035 * (slanted.mean_mm + 0.73 * TARGET_MM) + 1.035 * sideways_mm
    assert slanted.change_mm == pytest.approx(expected_mm, abs=0.2)


@slow
@pytest.mark.parametrize("kind", ["metal", "override", "named"])
def test_the_directions_behind_an_obstacle_are_barred(tmp_path, kind):
    shape, settings, name = ball(towards(100, 45), 6), {}, "$x$ <b>"
    parts = {"structures": [shape | {"name": name, "type": "OAR"}]}
    if kind == "metal":
        parts["materials"] = [shape | {"hu": 3071}]
    else:
        settings = (
            {"density_overrides": {name: 3.2}} if kind == "override" else {"avoid_structures": name}
        )
    found = barred(case := phantom(tmp_path, off_mm=0, **parts), **settings)
    assert set(found.values()) == {f"through {name!r}" if kind == "named" else "through metal"}
    # The field is the target, the shift and a spot spacing wide: 18 mm to either side.
    touching_deg = np.degrees(np.arcsin((18 + 6) / 45))
    every = np.arange(0, 360, 10)
    assert set(every[off_by(every, 100) < touching_deg - 8]) <= found.keys()
    assert off_by(list(found), 100).max() < touching_deg + 8
    if kind == "metal":
        assert not barred(case, density_overrides={name: 1.0})


@slow
def test_what_lies_in_or_behind_the_target_bars_nothing(tmp_path):
    clip, organ = ball([0, 0, 0], 4, hu=3071), ball(towards(0, 14), 4, name="Nerve", type="OAR")
    case = phantom(tmp_path, off_mm=0, materials=[clip], structures=[organ])
    found = barred(case, avoid_structures="Nerve")
    assert found[0] == "through 'Nerve'"
    assert off_by(list(found), 0).max() < 90


@slow
def test_a_cut_off_side_is_barred_though_it_looks_shallow(tmp_path):
    choice = choose(phantom(tmp_path, side=90, off_mm=15, size=(32, 48, 24)), gantry="auto:2")
    reasons = {one["gantry"]: one["obstacle"] for one in choice.directions}
    assert reasons[90] == reasons[270] == "through an unscanned part"
    assert reasons[0] is reasons[180] is None
    assert off_by(choice.chosen["gantry"], 90).min() >= 40


@slow
def test_a_target_beyond_the_last_peak_is_out_of_reach(tmp_path):
    machine = write_machine(tmp_path / "room")
    deepest_mm = machine_from(machine).peaks_mm[-1]
    found = barred(phantom(tmp_path), machine=machine, range_shifter=float(deepest_mm - 75))
    assert set(found.values()) == {"out of reach"}
    # The far side of the target is 48 mm deep from 40 degrees, and 92 mm from 220.
    assert 220 in found
    assert off_by(list(found), 40).min() >= 70


@slow
def test_joined_beams_give_the_doses_of_the_whole(tmp_path):
    study = study_of(phantom(tmp_path), gantry=[0, 70, 200], rotation_deg=[0, 0, 2], random_mm=1)
    dij = Optimiser(study, 0).doses
    request = Formulator(study.case, study.setup, dij).formulate(sampling=SKETCH).request()
    parts, (first, _, last) = dij.source.one_by_one(), dij.source.beams
    joined, weights = JoinedBeams([parts[2], parts[0]]), np.random.default_rng(0).random(last.stop)
    for kind in ("operator", "let_operator"):
        whole, some = (getattr(source, kind)(request) for source in (dij.source, joined))
        expected, found = whole.forward(weights), some.forward(np.r_[weights[last], weights[first]])
        for scenario, (sample, *_) in request.items():
            assert found[:, some.rows(scenario, sample)] == pytest.approx(
                expected[[2, 0]][:, whole.rows(scenario, sample)], rel=1e-4, abs=1e-9
            )
    assert np.array_equal(joined.depths(0), dij.source.depths(2), equal_nan=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beams")
    organ = ball(towards(220, 40), 8, name="$x$ <b>", type="OAR")
    settings = QUICK | {"gantry": "auto", "avoid_structures": ["$x$ <b>"], "separation_deg": 30}
    case = phantom(folder, structures=[organ])
    return case, settings, folder / "run", sm.plan(case, out=folder / "run", **settings)


@slow
def test_the_near_side_is_chosen_and_a_third_beam_declined(run):
    choice = run[-1].beam_choice
    gantry = choice.chosen["gantry"]
    assert len(gantry) == 2
    depths_mm = {one["gantry"]: one["depth_mm"] for one in choice.directions}
    assert max(depths_mm[angle] for angle in gantry) < RADIUS_MM - TARGET_MM
    assert off_by(*gantry) >= 30
    assert len(choice.declined["gantry"]) == 3
    assert choice.declined["gain_percent"] < 3
    costs = {one["gantry"]: one["cost"] for one in choice.directions}
    assert costs[40] < costs[100] < costs[160]
    assert all(goal["met"] for goal in run[-1].goal_results("scenario_margin"))


@slow
def test_the_files_record_the_choice(run, tmp_path):
    case, _, out, results = run
    gantry, result = (
        results.beam_choice.chosen["gantry"],
        json.loads((out / "result.json").read_text()),
    )
    assert result["settings"]["gantry"] == result["beam_choice"]["chosen"]["gantry"] == gantry
    assert tomllib.loads((out / "plan.toml").read_text())["gantry"] == gantry
    assert "One more, as gantry" in (out / "report.html").read_text("utf-8")
    assert "One more, as gantry" in str(results)

    again = sm.plan(case, config=out / "plan.toml")
    assert again.beam_choice is None
    assert not [notice for notice in again.notices if "no effect" in notice]
    assert again.plans["scenario_margin"].weights == pytest.approx(
        results.plans["scenario_margin"].weights
    )
    (stored := sm.open_run(out)).write(tmp_path / "copy")
    assert stored.beam_choice == results.beam_choice
    assert (tmp_path / "copy/beams.png").read_bytes() == (out / "beams.png").read_bytes()
    assert tomllib.loads((tmp_path / "copy/plan.toml").read_text())["gantry"] == gantry


@slow
def test_the_settings_that_made_a_run_also_evaluate_it(run, tmp_path):
    case, settings, out, results = run
    (config := tmp_path / "mine.toml").write_text(tomli_w.dumps(settings))
    found = sm.evaluate(out, config=config)
    assert found.beam_labels == results.beam_labels
    assert not [notice for notice in found.notices if "gantry" in notice]
    assert found.beam_choice is None

    sm.plan(case, out=tmp_path / "given", gantry=[0, 40], **QUICK)
    found = sm.evaluate(tmp_path / "given", config=config)
    assert [notice for notice in found.notices if "gantry" in notice and "no effect" in notice]


@slow
def test_the_settings_file_brings_the_image_of_an_objective(tmp_path):
    ct, _ = sm.load_case(case := phantom(tmp_path))
    painting = sitk.Cast(ct.cube_hu, sitk.sitkFloat64) * 0 + 60
    painting[:, :, 12:] = 66
    sitk.WriteImage(painting, file := tmp_path / "painting.mha")
    painted = {"structure": "CTV", "type": "dose_painting", "prescription": str(file)}
    settings = QUICK | one_of(40, 130) | {"objectives": [painted], "dose_gy": None}
    first = sm.plan(case, out=tmp_path / "run", **settings).plans["scenario_margin"]
    file.unlink()
    sm.open_run(tmp_path / "run").write(tmp_path / "copy")
    again = sm.plan(case, config=tmp_path / "copy/plan.toml").plans["scenario_margin"]
    assert again.weights == pytest.approx(first.weights)


@slow
@pytest.mark.usefixtures("few_protons")
def test_beams_are_chosen_on_pencil_beams_for_a_plan_by_monte_carlo(tmp_path):
    settings = QUICK | one_of(40, 130, 220) | {"meet_goals": True, "goals": ["CTV D98 >= 95%"]}
    results = sm.plan(case := phantom(tmp_path), monte_carlo=True, **settings)
    assert results.beam_choice == choose(case, **settings)
    assert results.plans["scenario_margin"].monte_carlo
    assert all(goal["met"] for goal in results.goal_results("scenario_margin"))


@slow
def test_a_killed_search_carries_on_to_the_same_plan(run, tmp_path, monkeypatch, caplog):
    (case, settings, _, whole), done, real = run, [], Trial.run

    def dying(trial):
        if len(done) == 25 and not caplog.records:
            raise KeyboardInterrupt
        done.append(trial)
        return real(trial)

    monkeypatch.setattr(Trial, "run", dying)
    with pytest.raises(KeyboardInterrupt):
        sm.plan(case, out=tmp_path, **settings)
    kept, before = len(list(tmp_path.glob("solved/beams.*"))), len(done)
    with caplog.at_level(logging.INFO, "scenmargin_plugin"):
        found = sm.plan(case, out=tmp_path, **settings)
    assert kept >= 20
    assert (
        sum(trial.start is None for trial in done[before:]) <= 4
    )  # Only the refinement has new beams.
    assert found.beam_choice == whole.beam_choice
    assert "Beams: taking gantry" in caplog.text
    assert not list(tmp_path.glob("solved/beams.*"))
    with pytest.raises(sm.InputError, match="differ"):
        sm.plan(case, out=tmp_path, mode="worst_case", **settings)


@slow
def test_workers_choose_as_this_process_does(tmp_path):
    settings = QUICK | {
        "gantry": "auto:2",
        "avoid_sectors": "50-350",
        "mode": "beam_specific_margin",
    }
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        shared = sm.plan(phantom(tmp_path), executor=pool, **settings).beam_choice
    assert shared == sm.plan(phantom(tmp_path), **settings).beam_choice


@slow
def test_modes_share_one_choice(tmp_path):
    modes, settings = ["geometric_margin", "worst_case"], QUICK | {"gantry": "auto:3"}
    results = sm.compare(
        phantom(tmp_path), modes, out=tmp_path / "out", avoid_sectors="90-350", **settings
    )
    assert (results.beam_choice.mode, results.beam_choice.declined) == ("worst_case", None)
    assert len(results.beam_labels) == 3
    for mode in modes:
        written = tomllib.loads((tmp_path / "out" / mode / "plan.toml").read_text())
        assert (written["mode"], written["gantry"]) == (mode, results.beam_choice.chosen["gantry"])


@slow
def test_a_couch_angle_is_taken_where_it_shortens_the_way(tmp_path):
    table = tomllib.loads((case := phantom(tmp_path, size=(48, 48, 48))).read_text())
    table["structures"][0]["centre_mm"] = [0, 0, -35]
    case.write_text(tomli_w.dumps(table))
    results = sm.plan(case, couch=[0, 90], **QUICK | one_of(0, 90, 270))
    (direction,) = directions_of(results.beam_choice.chosen)
    assert direction.couch == 90
    assert get_beam_rotation_matrix(*direction)[:, 1] == pytest.approx([0, 0, 1])
    assert results.beam_labels == [str(direction)]


def one_of(*gantry):
    """Return the settings that leave a choice of one beam among a few."""
    sectors = [(a + 1, b - 1) for a, b in zip(gantry, [*gantry[1:], gantry[0]], strict=True)]
    return {"gantry": "auto:1", "avoid_sectors": sectors}


def behind_bones(folder, *z_mm):
    """The target lies nearest to the front, where a beam must pass some bars of bone."""
    bars = [{"hu": 2800, "x_mm": [-18, 18], "y_mm": [-54, -36], "z_mm": z} for z in z_mm]
    return phantom(folder, side=0, off_mm=21, materials=bars)


@slow
@pytest.mark.parametrize(
    "mode", ["scenario_margin", "radiological_margin", "geometric_margin", "worst_case"]
)
def test_a_short_path_is_left_if_errors_make_it_fragile(tmp_path, mode):
    ribs = behind_bones(tmp_path, [-27, -18], [-9, 0], [9, 18])
    choice = choose(ribs, mode=mode, setup_mm=5, **one_of(0, 90))
    front, side = (choice.directions[n] for n in (0, 9))
    assert front["depth_change_mm"] > 3 * side["depth_change_mm"]
    assert choice.chosen["gantry"] == [90]


@slow
def test_a_short_path_is_kept_through_more_bone_that_has_no_edges(tmp_path):
    plate = behind_bones(tmp_path, [-30, 30])
    assert choose(plate, setup_mm=5, **one_of(0, 90)).chosen["gantry"] == [0]


@slow
def test_a_window_between_the_first_directions_is_found(tmp_path):
    assert choose(phantom(tmp_path), **one_of(50, 230)).chosen["gantry"] == [50]


@slow
def test_goals_and_objectives_steer_the_choice(tmp_path):
    case = phantom(tmp_path, structures=[ball(towards(40, 48), 6, name="Gland", type="HELPER")])
    floor, two = "CTV D98 >= 95%", one_of(40, 130)
    target = {"structure": "CTV", "type": "squared_deviation", "d_ref": 60, "priority": 100}
    body = {"structure": "Body", "type": "squared_overdosing", "d_max": 0, "priority": 1000}
    limit = {"structure": "Gland", "type": "max_dose_constraint", "dose_gy": 10}
    for purpose, plain, more in (
        ("goals", [floor], "Gland mean <= 5 Gy"),
        ("objectives", [target, body], limit),
    ):
        assert choose(case, **{purpose: plain}, **two).chosen["gantry"] == [40]
        sparing = choose(case, **{purpose: [*plain, more]}, **two)
        assert (sparing.purpose, sparing.chosen["gantry"]) == (purpose, [130])


@slow
def test_a_goal_that_no_beams_can_meet_adds_none(tmp_path):
    case = phantom(tmp_path, structures=[ball(towards(40, 16), 6, name="Inside", type="HELPER")])
    goals = ["CTV D98 >= 95%", "CTV D2 <= 107%", "Inside mean <= 10 Gy"]
    choice = choose(case, goals=goals, **one_of(0, 40, 80, 120) | {"gantry": "auto"})
    assert len(choice.chosen["gantry"]) == 2


@slow
def test_a_goal_on_the_let_turns_the_distal_edge_away(tmp_path):
    case = phantom(tmp_path, structures=[ball(towards(40, 8), 4, name="Stem", type="OAR")])
    goals, two = ["CTV D98 >= 95%", "Stem LETd 2% <= 3.5 keV/um"], one_of(40, 220)
    assert choose(case, goals=goals[:1], **two).chosen["gantry"] == [40]
    assert choose(case, goals=goals, **two).chosen["gantry"] == [220]


@slow
def test_further_images_count(tmp_path):
    """On a second day there is bone in the short path; and a scan that lacks it bars that path."""
    (other := tmp_path / "other").mkdir()
    case, day = phantom(tmp_path), phantom(other, materials=[ball(towards(40, 46), 9, hu=2800)])
    still = sitk.Image((48, 48, 24), sitk.sitkVectorFloat64)
    still.CopyInformation(sm.load_case(case)[0].cube_hu)
    sitk.WriteImage(still, field := tmp_path / "still.mha")
    choice = choose(case, images=[day], fields=[field], **one_of(40, 130))
    assert choice.directions[4]["depth_change_mm"] > 12
    assert choice.chosen["gantry"] == [130]

    sitk.WriteImage(sm.load_case(case)[0].cube_hu[:, 10:], cut := tmp_path / "cut.mha")
    found = barred(case, images=[cut], fields=[field])
    assert found[0] == "through an unscanned part"
    assert 180 not in found


@slow
def test_photons_take_more_beams_than_protons(tmp_path):
    photons = {"radiation": "photons", "range_percent": 0, "spot_mm": 7, "gantry": "auto"}
    choice = choose(phantom(tmp_path), **one_of(0, 70, 140, 290) | photons)
    assert len(choice.chosen["gantry"]) > 2


@slow
def test_an_organ_without_a_goal_counts_in_the_choice(tmp_path):
    case = phantom(tmp_path, structures=[ball(towards(40, 48), 6, name="Gland", type="OAR")])
    assert choose(case, **one_of(40, 130)).chosen["gantry"] == [130]


def pelvis(folder, rectum="Rectum"):
    """A prostate before a rectum with gas in it, behind a bladder, and between two hips."""
    body = {"x_mm": [-170, 170], "y_mm": [-105, 100]}
    wall = {"x_mm": [-16, 16], "y_mm": [22, 54], "z_mm": [-40, 40]}
    hips = [ball([x, 0, 0], 22) for x in (-90, 90)]
    table = {
        "size": [90, 56, 28],
        "spacing_mm": [4, 4, 4],
        "materials": [
            body | {"hu": 0},
            *(hip | {"hu": 350} for hip in hips),
            ball([0, 38, 0], 13, hu=-1000),
        ],
        "structures": [
            ball([0, 0, 0], 20, name="CTV", type="TARGET"),
            wall | {"name": rectum, "type": "OAR"},
            ball([0, -42, 18], 28, name="Bladder", type="OAR"),
            *(hip | {"name": f"Hip {n}", "type": "OAR"} for n, hip in enumerate(hips)),
            body | {"name": "Body", "type": "EXTERNAL"},
        ],
    }
    (path := folder / "pelvis.toml").write_text(tomli_w.dumps(table))
    return path


def through_gas(case):
    study, directions = study_of(case), all_round([0])
    reasons = barred_by_gas(study, Survey(study), directions, [None] * len(directions))
    return {one.gantry for one, reason in zip(directions, reasons, strict=True) if reason}


@pytest.mark.parametrize("rectum", ["Rectum", "Structure 7"])
def test_gas_in_the_gut_bars_a_direction_with_or_without_a_name(tmp_path, rectum):
    found = through_gas(pelvis(tmp_path, rectum))
    assert {160, 170, 180, 190, 200} <= found
    assert not {90, 270} & found


def test_a_lung_and_a_heads_cavity_are_no_gas_that_comes_and_goes(tmp_path):
    assert not through_gas("lung")
    assert not through_gas(phantom(tmp_path, materials=[ball([-30, 0, 0], 10, hu=-1000)]))


@slow
def test_a_prostate_gets_beams_that_spare_the_rectum_and_hold_without_its_gas(tmp_path):
    def planned(gantry):
        out = tmp_path / str(gantry)
        results = sm.plan(pelvis(tmp_path), out=out, gantry=gantry, spot_mm=7, **QUICK)
        return out, results.plans["scenario_margin"].indices["Rectum"]["mean"][0]

    (out, chosen_gy), (_, lateral_gy) = planned("auto"), planned([90, 270])
    assert chosen_gy < 1.3 * lateral_gy
    filled = pelvis(tmp_path).read_text().replace("hu = -1000", "hu = 0")
    (tmp_path / "filled.toml").write_text(filled)
    assert (
        sm.evaluate(out, images=tmp_path / "filled.toml").worst("scenario_margin", "CTV", "D98")
        > 56
    )


@slow
def test_a_folder_of_format_8_opens_with_its_beams_and_let_goals(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format8.zip") as archive:
        archive.extractall(tmp_path)
    result = json.loads((tmp_path / "run/result.json").read_text("utf-8"))
    goals, stored = result["plans"]["scenario_margin"]["goals"], sm.open_run(tmp_path / "run")
    assert result["format_version"] == 8
    assert stored.beam_choice._asdict() == result["beam_choice"]
    assert stored.goal_results("scenario_margin") == goals
    again = sm.evaluate(tmp_path / "run").goal_results("scenario_margin")
    assert [goal["value"] for goal in again] == pytest.approx(
        [g["value"] for g in goals], rel=0.005
    )
    same = sm.plan(tmp_path / "ball.toml", config=tmp_path / "run/plan.toml")
    assert same.beam_labels == stored.beam_labels
