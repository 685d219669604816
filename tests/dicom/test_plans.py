"""Importing RT Ion Plans, and exporting those that a machine could deliver."""

import json
import shutil
import zipfile

import numpy as np
import pytest
from pydicom import dcmread
from pydicom.uid import RTPlanStorage
from scipy.spatial.transform import Rotation

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.io.cases import read_case
from scenmargin_plugin.io.dicom.plan_reader import read_plan
from scenmargin_plugin.toolkit.machines.files import read_machine

from support import ROOT, spot_table
from support.dicom import assert_valid, make, write_case
from support.machines import SHIFTERS, column, write_machine
from support.plans import ion_beam, ion_plan, saved

LAYERS = [(70, [(0, 0, 3), (5, -4, 1)]), (60, [(0, 0, 2), (9, 9, 0), (0, 0, 2)])]
QUICK = {
    "range_percent": 0,
    "dose_gy": 40,
    "spot_mm": 6,
    "setup_mm": 2,
    "directions": "axes",
    "fractions": 4,
}

#: The patient's left, back and head in the room, whose axes are to the right as seen from the
#: foot of the couch, toward the gantry, and up.
RIGHT, GANTRY, UP = np.eye(3)
POSITIONS = {
    "HFS": (RIGHT, -UP, GANTRY),
    "HFP": (-RIGHT, UP, GANTRY),
    "FFS": (-RIGHT, -UP, -GANTRY),
    "FFP": (RIGHT, UP, -GANTRY),
    "HFDL": (-UP, -RIGHT, GANTRY),
    "HFDR": (UP, RIGHT, GANTRY),
    "FFDL": (-UP, RIGHT, -GANTRY),
    "FFDR": (UP, -RIGHT, -GANTRY),
}


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    limits = "min_spot_mu = 0.4\nmax_spot_mu = 12\nenergy_step_mev = 0.5\n"
    return write_machine(tmp_path_factory.mktemp("room"), limits + SHIFTERS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("case"))


@pytest.fixture(scope="module")
def read(folder, room, tmp_path_factory):
    case, machine, path = read_case(folder), read_machine(room), tmp_path_factory.mktemp("p") / "RN"
    return lambda plan, machine=machine: read_plan(saved(plan, path), case, machine)


@pytest.mark.parametrize("position", POSITIONS)
def test_a_spot_lies_where_iec_61217_puts_it(read, position):
    gantry, couch, iso = 37, 0 if "D" in position else 25, (3, -2, 1)
    beam = ion_beam(1, [(70, [(11, -6, 1)])], gantry, couch, iso)
    (found,) = read(ion_plan([beam], {1: 1}, position=position)).spots.beams
    turns = Rotation.from_euler("z", -couch, degrees=True) * Rotation.from_euler(
        "y", gantry, degrees=True
    )
    to_patient = np.array(POSITIONS[position]) @ turns.as_matrix()
    assert found.frame.rotation[:, ::2] @ found.positions_mm[0] == pytest.approx(
        to_patient @ (11, -6, 0)
    )
    assert found.frame.rotation[:, 1] == pytest.approx(to_patient @ (0, 0, -1))
    assert found.iso_mm.tolist() == list(iso)


def test_metersets_become_particles_for_the_whole_course(read):
    beams = [
        ion_beam(4, LAYERS, TreatmentDeliveryType="SETUP"),
        ion_beam(2, LAYERS),
        ion_beam(9, LAYERS, iso=(1, 2, 3), PrimaryDosimeterUnit="NP"),
    ]
    with pytest.warns(sm.Notice, match="Beam 4 is of the type SETUP, and is skipped"):
        plan = read(ion_plan(beams, {4: 0, 2: 80, 9: 16e6}, fractions=5))
    assert (plan.beam_numbers, plan.fractions) == ([2, 9], 5)
    assert spot_table(plan.spots)[:3, :3].tolist() == [[0, 0, 60], [0, 0, 70], [5, -4, 70]]
    mu = np.array([40, 30, 10]) * column("protons/MU", [60, 70, 70]) / 1e6
    assert plan.weights == pytest.approx(5 * np.append(mu, [8, 6, 2]))
    assert plan.spots.beams[1].iso_mm.tolist() == [1, 2, 3]


def test_a_layer_of_over_64_kb_is_read_whole(read):
    spots = np.column_stack((*np.mgrid[-45:46, -45:46].reshape(2, -1), np.ones(91**2)))
    plan = read(ion_plan([ion_beam(1, [(70, spots)])], {1: 1}))
    assert np.array_equal(spot_table(plan.spots)[:, :2], spots[:, :2])


def test_a_shifter_holds_until_a_control_point_changes_it(read):
    beam = ion_beam(
        1, [*LAYERS, (55, [(7, 7, 1)])], shifter={"IsocenterToRangeShifterDistance": 200}
    )
    out = make(ReferencedRangeShifterNumber=7, RangeShifterSetting="OUT")
    beam.IonControlPointSequence[4].RangeShifterSettingsSequence = [out]
    rows = spot_table(read(ion_plan([beam], {1: 1})).spots)
    assert {tuple(row) for row in rows[:, 2:].tolist()} == {
        (70, 22, 200),
        (60, 22, 200),
        (55, 0, 0),
    }

    beam = ion_beam(1, LAYERS, shifter={"RangeShifterWaterEquivalentThickness": 30})
    with pytest.raises(sm.InputError, match="gives the distance_mm of the range shifter 'thin'"):
        read(ion_plan([beam], {1: 1}))
    beam.IonControlPointSequence[0].SnoutPosition = 180
    with pytest.warns(sm.Notice, match="30 mm in the plan, which is used, and 22 mm"):
        assert spot_table(read(ion_plan([beam], {1: 1})).spots)[0, 3:].tolist() == [30, 180]


@pytest.mark.parametrize(
    ("place", "values", "cause"),
    [
        ("beam", {"NumberOfBlocks": 1, "BeamName": "LAO"}, r"Beam 1 \('LAO'\) has an aperture"),
        ("beam", {"NumberOfCompensators": 1}, "a compensator"),
        ("beam", {"NumberOfRangeModulators": 1}, "ripple filter"),
        ("beam", {"NumberOfBoli": 1}, "a bolus"),
        ("beam", {"IonBeamLimitingDeviceSequence": [make()]}, "multileaf"),
        ("beam", {"ScanMode": "UNIFORM"}, "scan mode UNIFORM"),
        ("beam", {"ModulatedScanModeType": "LINEAR"}, "linear scanning"),
        ("beam", {"FinalCumulativeMetersetWeight": 24}, "add up to 8"),
        ("beam", {"NumberOfControlPoints": 6}, "lacks some of its control points"),
        (
            "beam",
            {"RadiationType": "ION", "RadiationMassNumber": 12, "RadiationAtomicNumber": 6},
            "has carbon",
        ),
        ("point", {"TableTopPitchAngle": 2.0}, "a table pitch"),
        ("point", {"GantryAngle": 30}, "a gantry that turns"),
        ("point", {"NominalBeamEnergy": 226.7}, "no energy of 226.7 MeV.*50 to 180"),
        ("point", {"ScanSpotPositionMap": [0.0]}, "truncated or damaged"),
        ("plan", {"PatientID": "P2"}, "another patient"),
        ("plan", {"FrameOfReferenceUID": "1.2.3"}, "another frame of reference"),
        ("plan", {"SOPClassUID": RTPlanStorage}, "no RT Ion Plan, but RT Plan"),
        ("plan", {"FractionGroupSequence": [make(), make()]}, "2 fraction groups"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_modelled_is_refused_by_name(read, place, values, cause):
    plan = ion_plan([beam := ion_beam(1, LAYERS)], {1: 1})
    {"plan": plan, "beam": beam, "point": beam.IonControlPointSequence[2]}[place].update(
        make(**values)
    )
    with pytest.raises(sm.InputError, match=cause):
        read(plan)


def test_a_clinics_plan_needs_its_machine(read):
    with pytest.raises(sm.InputError, match=r"for the machine 'G1'. Give its data with --machine"):
        read(ion_plan([ion_beam(1, LAYERS)], {1: 1}), None)


@pytest.fixture(scope="module")
def exported(folder, room, tmp_path_factory):
    out = tmp_path_factory.mktemp("exported")
    beams = {"gantry": [70, 200], "couch": [0, 20], "range_shifter": ["auto", "Thick"]}
    return out, sm.plan(folder, machine=room, rbe=1.1, out=out, **beams, **QUICK)


def test_the_exported_plan_is_one_that_the_machine_can_deliver(exported):
    out, results = exported
    assert_valid([out / "dicom" / "RN.dcm"])
    plan, (made,) = dcmread(out / "dicom" / "RN.dcm"), results.plans.values()
    for beam, delivery, name in zip(
        plan.IonBeamSequence, made.delivery, ("Thin", "Thick"), strict=True
    ):
        layers = list(beam.IonControlPointSequence)[::2]
        mu = np.hstack([layer.ScanSpotMetersetWeights for layer in layers])
        assert (beam.PrimaryDosimeterUnit, beam.RangeShifterSequence[0].RangeShifterID) == (
            "MU",
            name,
        )
        assert 0.4 <= mu.min() < mu.max() <= 12
        assert len(mu) > delivery["spots"]  # The heaviest are visited twice.
        assert (mu.sum(), len(layers)) == (pytest.approx(delivery["mu"]), delivery["layers"])
        assert not any(float(layer.NominalBeamEnergy) % 0.5 for layer in layers)


def assert_same_plan(results, again):
    (ours,), theirs = results.plans.values(), again.plans["imported"]
    assert again.scenarios == results.scenarios
    for label in ("D98", "D2"):
        found = theirs.indices["CTV"][label]
        assert found == pytest.approx(ours.indices["CTV"][label], abs=0.002 * QUICK["dose_gy"])


def import_again(case, out, results, /, **settings):
    shifts = sm.ExplicitScenarios([scenario.iso_shift_mm for scenario in results.scenarios[1:]])
    return sm.evaluate(case, plan=out / "dicom" / "RN.dcm", scenarios=shifts, **settings)


def test_an_exported_plan_comes_back_the_same_and_its_run_stands_alone(
    exported, folder, room, tmp_path
):
    copy = shutil.copytree(room.parent, tmp_path / "copy") / room.name
    again = import_again(folder, *exported, machine=copy, rbe=1.1, out=tmp_path / "run")
    assert_same_plan(exported[1], again)
    assert (tmp_path / "run" / "dose.nii.gz").exists()
    assert not (tmp_path / "run" / "dicom" / "RN.dcm").exists()
    shutil.rmtree(copy.parent)
    alone = sm.evaluate(tmp_path / "run", scenarios="nomScen", out=tmp_path / "more")
    assert np.array_equal(alone.plans["imported"].dose, again.plans["imported"].dose)
    (named,) = dcmread(tmp_path / "more/imported/dicom/RD_dose.dcm").ReferencedRTPlanSequence
    assert named.ReferencedSOPInstanceUID == dcmread(exported[0] / "dicom/RN.dcm").SOPInstanceUID


@pytest.mark.slow
@pytest.mark.parametrize("position", POSITIONS)
def test_export_and_import_agree_in_each_position(tmp_path, room, position):
    case = write_case(tmp_path / "case", position=position)
    machine = {"machine": room} if position != "FFS" else {}
    machine["density_overrides"] = {"Body": 1}  # A turned couch brings the beams in at its end.
    beams = {"gantry": [55, 250], "couch": 0 if "D" in position else [340, 30]}
    # An even dose uses most rays. A beam's skin distance is its rays' median, and those that have
    # no weight are not exported.
    even = [
        {"structure": "CTV", "type": "squared_deviation", "d_ref": 40, "priority": 1000},
        {"structure": "Body", "type": "squared_overdosing", "d_max": 20, "priority": 100},
    ]
    results = sm.plan(case, out=tmp_path / "out", objectives=even, **machine, **beams, **QUICK)
    again = import_again(case, tmp_path / "out", results, **machine)
    assert_same_plan(results, again)
    assert again.beam_labels == results.beam_labels


@pytest.mark.slow
def test_a_comparison_takes_the_plans_beams_and_coverage(exported, folder, room, tmp_path, capsys):
    words = ["compare", folder, "--plan", exported[0] / "dicom/RN.dcm", "--machine", room]
    words += ["--dose-gy", 40, "--rbe", 1.1, "--setup-mm", 2, "--directions", "axes"]
    words += ["--range-percent", 0, "--modes", "worst_case", "--spot-mm", 6, "--out", tmp_path]
    assert main(list(map(str, words))) == 0
    assert "imported" in capsys.readouterr().out
    plans = json.loads((tmp_path / "result.json").read_text("utf-8"))["plans"]
    theirs, ours = (
        plans[name]["table"]["CTV"]["D98"]["worst"] for name in ("imported", "worst_case")
    )
    assert theirs == pytest.approx(exported[1].worst("scenario_margin", "CTV", "D98"), abs=0.08)
    assert ours == pytest.approx(theirs, abs=0.08)
    assert min(beam["smallest_spot_mu"] for beam in plans["worst_case"]["delivery"]) >= 0.4
    first, second = (
        dcmread(folder / "dicom/RN.dcm") for folder in (exported[0], tmp_path / "worst_case")
    )
    for one, other in zip(first.IonBeamSequence, second.IonBeamSequence, strict=True):
        for key in (
            "GantryAngle",
            "PatientSupportAngle",
            "IsocenterPosition",
            "RangeShifterSettingsSequence",
        ):
            assert one.IonControlPointSequence[0][key] == other.IonControlPointSequence[0][key]
    again = sm.evaluate(tmp_path)
    assert again.worst("imported", "CTV", "D98") == pytest.approx(theirs, abs=1e-3)


def test_scaling_keeps_a_plan_deliverable(exported):
    with pytest.warns(sm.Notice, match="below the machine's smallest. They are raised"):
        results = sm.evaluate(exported[0], scenarios="nomScen", equal_coverage=3)
    (plan,) = results.plans.values()
    assert min(beam["smallest_spot_mu"] for beam in plan.delivery) >= 0.4


def test_the_settings_of_an_import_are_refused_without_one(exported, room):
    with pytest.raises(sm.InputError, match="machine is for an imported plan"):
        sm.evaluate(exported[0], machine=room)


def test_a_folder_of_format_3_opens_with_its_machine_and_shifters(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format3.zip") as archive:
        archive.extractall(tmp_path)
    stored = json.loads((tmp_path / "run/result.json").read_text("utf-8"))["plans"]["nominal"]
    found = sm.evaluate(tmp_path / "run", scenarios="nomScen").plans["nominal"]
    assert found.delivery == stored["delivery"]
    for label in ("D98", "mean"):
        assert found.indices["CTV"][label][0] == pytest.approx(
            stored["table"]["CTV"][label]["nominal"], abs=0.6
        )
    assert read_machine(tmp_path / "room.toml").shifter_named("Thin").wet_mm == 22
