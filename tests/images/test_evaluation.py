"""A finished plan on images that it never saw."""

import csv
import json
import shutil

import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import dcmread
from pydicom.uid import SpatialRegistrationStorage, generate_uid
from scipy.io import savemat

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.io.phantoms import read_phantom
from scenmargin_plugin.io.scans import read_scans
from scenmargin_plugin.report.images import image_tables

from support import BOX
from support.dicom import _instance, make

MOTION = "[motion]\nphases = 4\namplitude_mm = [0, 0, 4]\nrigid_mm = 17\nstill_mm = 30\n"
SHIFT = np.array([4.0, 0, -4])


@pytest.fixture(scope="module")
def breathing(tmp_path_factory):
    """The box with a dense target that moves: its 4DCT, and a plan on the first phase."""
    folder = tmp_path_factory.mktemp("breathing")
    tumour = "[[materials]]\nhu = 500\nx_mm = [-12, 8]\ny_mm = [-8, 12]\nz_mm = [-8, 8]\n"
    (folder / "box.toml").write_text(BOX.read_text() + MOTION + tumour)
    assert main(["phantom", str(folder / "box.toml"), "--out", str(folder / "4d")]) == 0
    settings = {"dose_gy": 60, "gantry": [90, 0], "spot_mm": 6, "setup_mm": 3, "directions": "axes"}
    with pytest.warns(sm.Notice, match="Of a 4DCT's phases, 'Phase 0%' is the case"):
        sm.plan(folder / "4d", mode="geometric_margin", out=folder / "run", eval_mm=4, **settings)
    return folder


def copied(breathing, to, pattern="CT_0*.dcm", change=lambda dataset: None, contours=None):
    to.mkdir(exist_ok=True)
    for path in [
        *sorted((breathing / "4d").glob(pattern)),
        *(breathing / "4d").glob(contours or "-"),
    ]:
        dataset = dcmread(path)
        if change(dataset) is not False:
            dataset.save_as(to / path.name)
    return to


def moved_by(shift, frame=None):
    def change(dataset):
        dataset.ImagePositionPatient = np.add(dataset.ImagePositionPatient, shift).tolist()
        dataset.FrameOfReferenceUID = frame or dataset.FrameOfReferenceUID

    return change


def on(breathing, images, **settings):
    return sm.evaluate(breathing / "run", images=images, **{"scenarios": "nomScen"} | settings)


def assert_same_indices(results, one, other):
    (plan,) = results.plans.values()
    for name, label in [("CTV", "D98"), ("CTV", "D2"), ("Cord", "D2"), ("Body", "mean")]:
        values = plan.indices[name][label]
        assert values[one] == pytest.approx(values[other], abs=0.6), (name, label)


def test_an_image_that_is_moved_by_whole_voxels_gives_the_indices_of_that_shift(
    breathing, tmp_path
):
    image = copied(breathing, tmp_path / "moved", change=moved_by(SHIFT))
    results = on(breathing, image, scenarios=sm.ExplicitScenarios([-SHIFT]))
    assert [scenario.image for scenario in results.scenarios] == [0, 0, 1, 1]
    assert_same_indices(results, 1, 2)
    (plan,) = results.plans.values()
    assert plan.indices["CTV"]["D98"][2] < plan.indices["CTV"]["D98"][0] - 2
    assert plan.accumulated is None
    # From gantry 90 the way to the target is the same, since the whole patient has moved.
    assert results.images[0]["depth_changes_mm"][0][0] == pytest.approx(0, abs=0.5)


@pytest.mark.slow
def test_each_image_is_judged_as_its_goal_says(breathing, tmp_path):
    """The planning CT's row must be what an evaluation without the other image gives."""
    image = copied(breathing, tmp_path / "moved", change=moved_by(SHIFT))
    goals = ["CTV vwmin D50 >= 95%", "CTV vwmax D50 <= 105%", "CTV D50 >= 95% in 50%"]
    settings = {"goals": goals, "courses": 20, "scenarios": sm.SetupScenarios(3, "axes")}
    alone, results = sm.evaluate(breathing / "run", **settings), on(breathing, image, **settings)
    (_, planning, moved), outcomes = (
        image_tables(results)[0].rows,
        alone.goal_results("geometric_margin"),
    )
    values = [float(cell.split()[0]) for cell in planning[2:]]
    assert values == pytest.approx([outcome["value"] for outcome in outcomes], abs=0.006)
    assert all(abs(outcome["value"] - outcome["worst"]) > 0.02 for outcome in outcomes)
    assert moved[4] == "not simulated"
    assert float(moved[2].split()[0]) >= results.goal_results("geometric_margin")[0]["value"] - 0.1


@pytest.mark.slow
def test_an_imported_plan_is_judged_on_all_phases_of_its_ct(breathing, tmp_path):
    case = sm.load_case(breathing / "4d", all_phases=True)
    settings = {"plan": breathing / "run/dicom/RN.dcm", "dose_gy": 60, "scenarios": "nomScen"}
    results = sm.evaluate(case, out=tmp_path, **settings)
    again = sm.evaluate(tmp_path, scenarios="nomScen")
    with pytest.raises(sm.InputError, match="or a case and a plan"):
        sm.evaluate(case)
    for found in (results, again):
        assert [scenario.image for scenario in found.scenarios] == [0, 1, 2, 3]
    d98 = results.plans["imported"].indices["CTV"]["D98"]
    assert d98[2] < d98[0] - 0.5
    assert again.plans["imported"].indices["CTV"]["D98"] == pytest.approx(d98, abs=0.01)


def test_files_that_a_killed_command_has_left_are_not_read(breathing, tmp_path):
    copied(breathing, tmp_path, contours="RS.dcm")
    copied(breathing, tmp_path / ".scenmargin-staging", change=moved_by((0, 0, 500)))
    assert sm.inspect(tmp_path).size == sm.inspect(BOX).size


def test_the_let_on_a_moved_image_is_that_of_the_shift(breathing, tmp_path):
    image = copied(breathing, tmp_path / "moved", change=moved_by(SHIFT))
    errors = sm.ExplicitScenarios([-SHIFT])
    (plan,) = on(breathing, image, scenarios=errors, alpha_beta_gy={"CTV": 10}).plans.values()
    for name, label in [("Cord", "LETd mean"), ("CTV", "variable RBE D98")]:
        nominal, shifted, moved, _ = plan.let_indices[name][label]
        assert moved == pytest.approx(shifted, abs=abs(shifted - nominal) / 4)


@pytest.mark.slow
def test_a_4dct_is_judged_phase_by_phase_and_accumulated(breathing, tmp_path, capsys):
    fields = ",".join(map(str, sorted((breathing / "4d").glob("field_*"))))
    words = ["evaluate", breathing / "run", "--images", breathing / "4d", "--fields", fields]
    assert main([*map(str, words), "--preset", "--share-errors", "--out", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    assert all(text in said for text in ("2 Phase 50%", "Accumulated over 4 phases", "Interplay"))
    assert "2 Phase 50%" in (tmp_path / "report.html").read_text("utf-8")
    stored = json.loads((tmp_path / "result.json").read_text("utf-8"))
    numbers = np.array([scenario["image"] for scenario in stored["scenarios"]])
    assert np.bincount(numbers).tolist() == [29, 11, 10, 10]
    assert stored["images"][1]["overlaps"]["CTV"] == 1
    with (tmp_path / "metrics.csv").open(encoding="utf-8-sig") as stream:
        assert {row["image"] for row in csv.DictReader(stream)} == set("0123")

    (plan,) = stored["plans"].values()
    table, firsts = plan["table"]["CTV"], np.unique(numbers, return_index=True)[1]
    # Tissue keeps its mean dose when it is carried, and the target's voxels move as one.
    means = np.array(table["mean"]["by_scenario"])[firsts]
    assert plan["accumulated"]["CTV"]["mean"] == pytest.approx(means.mean(), abs=0.2)
    assert plan["d98_of_minimum"]["CTV"] < min(table["D98"]["by_scenario"])
    assert (tmp_path / "geometric_margin" / "accumulated.nii.gz").exists()


@pytest.mark.slow
def test_phases_are_picked_by_their_percentage_or_name(breathing):
    results = on(breathing, breathing / "4d", phases=[50, "phase 75%"])
    assert [image["name"] for image in results.images] == ["Phase 50%", "Phase 75%"]
    with pytest.raises(sm.InputError, match=r"no phase '5%'. Known: Phase 0%, Phase 25%"):
        on(breathing, breathing / "4d", phases="5%")


def test_the_voxelwise_minimum_follows_the_tissue(breathing, tmp_path):
    """An image that has moved as a whole, with the field that says so, is a setup error."""
    image = copied(breathing, tmp_path / "moved", change=moved_by([0, 0, 4]))
    like = sitk.ReadImage(breathing / "4d" / "field_phase02.nii.gz")
    field = sitk.GetImageFromArray(0 * sitk.GetArrayFromImage(like) + [0, 0, 4.0], isVector=True)
    field.CopyInformation(like)
    sitk.WriteImage(field, tmp_path / "field.nii.gz")
    moved = on(breathing, image, fields=tmp_path / "field.nii.gz")
    shifted = sm.evaluate(breathing / "run", scenarios=sm.ExplicitScenarios([(0, 0, -4)]))
    found, truth = (run.plans["geometric_margin"] for run in (moved, shifted))
    assert found.d98_of_minimum["CTV"] == pytest.approx(truth.d98_of_minimum["CTV"], abs=0.6)
    assert found.d98_of_minimum["CTV"] < found.indices["CTV"]["D98"][0] - 1


@pytest.mark.slow
def test_lost_weight_shows_as_a_change_of_depth(breathing, tmp_path):
    ct, _ = sm.load_case(breathing / "4d")
    hu = sitk.GetArrayFromImage(ct.cube_hu)
    hu[:, 2] = -1000  # The 4 mm that the beam from gantry 0 enters through.
    (image := sitk.GetImageFromArray(hu)).CopyInformation(ct.cube_hu)
    sitk.WriteImage(image, tmp_path / "week3.nii.gz")
    (account,) = on(breathing, tmp_path / "week3.nii.gz").images
    assert [change[0] for change in account["depth_changes_mm"]] == pytest.approx([0, -4], abs=0.5)


@pytest.mark.slow
def test_another_frame_is_aligned_by_its_registration_or_on_request(breathing, tmp_path):
    far = np.array([130.0, -42, 61])
    image = copied(breathing, tmp_path / "other", change=moved_by(far, frame := generate_uid()))
    with pytest.raises(sm.InputError, match=r"another frame of reference.*--align-rigidly"):
        on(breathing, image)
    with pytest.warns(sm.Notice, match="is aligned rigidly, as asked"):
        assert_same_indices(on(breathing, image, align_rigidly=True), 0, 1)

    matrix = np.eye(4)
    matrix[:3, 3] = -far
    steps = [make(FrameOfReferenceTransformationMatrix=matrix.ravel().tolist())]
    item = make(FrameOfReferenceUID=frame, MatrixRegistrationSequence=[make(MatrixSequence=steps)])
    frame_uid = dcmread(breathing / "4d" / "RS.dcm").FrameOfReferenceUID
    _instance(
        SpatialRegistrationStorage,
        "REG",
        generate_uid(),
        FrameOfReferenceUID=frame_uid,
        RegistrationSequence=[item],
    ).save_as(image / "REG.dcm", enforce_file_format=True)
    with pytest.warns(sm.Notice, match=r"DICOM registration: moved by \(-130.0, 42.0, -61.0\) mm"):
        assert_same_indices(on(breathing, image), 0, 1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda dataset: setattr(dataset, "PatientID", "B"), r"of another patient \('B'\)"),
        (lambda dataset: float(dataset.ImagePositionPatient[2]) < 4, "does not show all of 'CTV'"),
        (moved_by([-24, 0, 0]), "cuts off .* in the path of beam 1"),
        (
            lambda dataset: setattr(dataset, "RescaleIntercept", dataset.RescaleIntercept + 1000),
            "shows no air",
        ),
    ],
    ids=["patient", "target", "path", "offset"],
)
def test_an_image_that_cannot_serve_is_refused(breathing, tmp_path, change, cause):
    with pytest.raises(sm.InputError, match=cause):
        on(breathing, copied(breathing, tmp_path / "image", "CT_phase01*", change))


def test_a_dose_a_field_and_a_ct_are_not_taken_for_each_other(breathing):
    dose, field = breathing / "run" / "dose.nii.gz", breathing / "4d" / "field_phase01.nii.gz"
    with pytest.raises(sm.InputError, match="shows no air: its lowest value is 0"):
        on(breathing, dose)
    with pytest.raises(sm.InputError, match="has 3 values a voxel, and needs 1"):
        on(breathing, field)
    with pytest.raises(sm.InputError, match="has 1 value a voxel, and needs 3"):
        on(breathing, breathing / "4d", phases=25, fields=dose)


@pytest.mark.parametrize("words", [["--images", ""], ["--images", "lung,"], ["--fields", " "]])
def test_an_empty_name_is_not_the_current_folder(breathing, capsys, words):
    assert main(["evaluate", str(breathing / "run"), *words]) == main(["inspect", ""]) == 2
    assert capsys.readouterr().err.count("A file's name is empty") == 2


def test_a_4dct_loads_as_a_ct_of_several_phases(breathing, tmp_path):
    folder = shutil.copytree(breathing / "4d", tmp_path / "4d")
    (folder / "RS_phase01.dcm").unlink()
    with pytest.warns(sm.Notice, match="is the case"):
        ct, cst = sm.load_case(folder, all_phases=True)
    half = read_phantom(breathing / "box.toml", 2)
    masks = sitk.GetArrayFromImage(cst.vois[0].mask)
    assert ct.num_of_ct_scen == 4
    assert np.array_equal(sitk.GetArrayFromImage(ct.cube_hu)[2], half.hu)
    assert np.array_equal(masks[2], half.regions["CTV"].whole())
    assert not masks[1].any()
    with pytest.raises(sm.InputError, match="not one of several phases"):
        sm.load_case(BOX, all_phases=True)


@pytest.mark.slow
def test_a_missing_target_and_a_poor_registration_are_named(breathing, tmp_path):
    def renamed(dataset):
        if dataset.Modality == "RTSTRUCT":
            first, second, _ = dataset.StructureSetROISequence
            first.ROIName, second.ROIName = "cord", "Old"

    image = copied(breathing, tmp_path / "image", "CT_phase02*", renamed, "RS_phase02.dcm")
    said = " ".join(on(breathing, image).notices)
    assert "has contours, but none of 'CTV', which is carried over" in said
    assert "poorly registered: 'Cord' overlaps its own contour by 0.00" in said


@pytest.mark.parametrize("keyword", ["TemporalPositionIdentifier", None])
def test_phases_in_one_series_are_told_apart(breathing, tmp_path, capsys, keyword):
    series = dcmread(breathing / "4d" / "CT_0001.dcm").SeriesInstanceUID
    folder = shutil.copytree(breathing / "4d", tmp_path / "one")
    for path in [*folder.glob("RS.dcm"), *folder.glob("RS_phase0[13].dcm")]:
        path.unlink()
    for path in folder.glob("CT_*"):
        dataset, phase = dcmread(path), int(path.name[8:10]) if "phase" in path.name else 0
        dataset.SeriesInstanceUID, dataset.SeriesDescription = series, "4D"
        if keyword:
            setattr(dataset, keyword, phase + 1)
        else:
            dataset.InstanceNumber = 4 * dataset.InstanceNumber + phase
        dataset.save_as(path)
    scans, truths = list(read_scans(folder)), list(read_scans(breathing / "4d"))
    assert all(
        one.is_same(other) and one.is_phase for one, other in zip(scans, truths, strict=True)
    )
    assert [len(scan.regions) for scan in scans] == [0, 0, 3, 0]
    assert main(["inspect", str(folder)]) == 0
    out, err = capsys.readouterr()
    assert "4 phases: 4D phase 1, " in out
    assert "4 phases, of which number 3 is the case" in err


def cell(*items):
    made = np.empty((1, len(items)), dtype=object)
    for n, item in enumerate(items):
        made[0, n] = item
    return made


def test_a_matrad_file_with_several_cubes_has_phases(tmp_path):
    cubes = [np.zeros((6, 5, 4)), np.full((6, 5, 4), 100.0)]
    rows = [
        cell(0, "Body", "EXTERNAL", cell(np.arange(1.0, 121))),
        cell(1, "CTV", "TARGET", cell(np.array([8.0, 9]), np.array([14.0, 15, 16]))),
    ]
    ct = {"cubeHU": cell(*cubes), "resolution": dict.fromkeys("xyz", 3.0)}
    savemat(tmp_path / "4d.mat", {"ct": ct, "cst": np.vstack(rows)})
    first, second = read_scans(tmp_path / "4d.mat")
    assert (first.hu.max(), second.hu.max(), second.is_phase) == (0, 100, True)
    assert [image.regions["CTV"].count for image in (first, second)] == [2, 3]
    assert list(second.regions) == ["CTV"]


def test_images_are_refused_where_they_would_have_no_effect(breathing):
    with pytest.raises(sm.InputError, match="several images needs the default engine and no"):
        sm.plan(BOX, images="lung", grid_mm=4)
    with pytest.raises(sm.InputError, match="align_rigidly needs images"):
        sm.evaluate(breathing / "run", align_rigidly=True)


def test_a_motion_that_would_fold_is_refused(tmp_path):
    (path := tmp_path / "folds.toml").write_text(BOX.read_text() + MOTION.replace("30", "20"))
    with pytest.raises(sm.InputError, match="still_mm must be over"):
        sm.load_case(path)


def test_a_nominal_goal_must_hold_on_every_image(breathing, tmp_path):
    image, goal = (
        copied(breathing, tmp_path / "moved", change=moved_by(2 * SHIFT)),
        "CTV nominal D98 >= 90%",
    )
    results = on(breathing, image, goals=[goal], scenarios=sm.SetupScenarios(3, "axes"))
    (outcome,), d98 = (
        results.goal_results("geometric_margin"),
        results.plans["geometric_margin"].indices["CTV"]["D98"],
    )
    assert outcome["nominal"] == d98[0] > 54
    assert (outcome["value"], outcome["met"]) == (d98[results.on_image(1)][0], False)


@pytest.mark.slow
def test_a_nominal_goal_steers_on_every_image(breathing, tmp_path):
    image = copied(breathing, tmp_path / "moved", change=moved_by(SHIFT))
    asked = {
        "dose_gy": 60,
        "gantry": [90, 0],
        "spot_mm": 6,
        "eval_mm": 6,
        "setup_mm": 0,
        "range_percent": 0,
    }
    results = sm.plan(breathing / "4d", images=image, goals=["CTV nominal D98 >= 97%"], **asked)
    assert (
        results.plans["scenario_margin"].indices["CTV"]["D98"][results.on_image(1)][0] >= 0.97 * 60
    )
