"""An imported plan's range shifters, spot sizes and further devices."""

import json
import zipfile

import numpy as np
import pytest
from pydicom import dcmread

import scenmargin_plugin as sm
from scenmargin_plugin.io.cases import read_case
from scenmargin_plugin.io.dicom.plan_reader import read_plan
from scenmargin_plugin.physics.beams.curves import FWHM
from scenmargin_plugin.physics.beams.shifter import Shifter
from scenmargin_plugin.text.messages import collecting_notices
from scenmargin_plugin.toolkit.machines.files import read_machine

from support import ROOT
from support.dicom import make, write_case
from support.machines import with_foci, write_machine, write_mat
from support.plans import ion_beam, ion_plan, saved

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

SHIFTER = '[[range_shifters]]\nname = "thin"\nplates_mm = [2, 4, 8, 16]\ndistance_mm = 300\n'
WET, DISTANCE = "RangeShifterWaterEquivalentThickness", "IsocenterToRangeShifterDistance"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("case"))


@pytest.fixture(scope="module")
def read(folder, tmp_path_factory):
    """Gives a beam's rows of spots, and the notices."""
    case, room = read_case(folder), tmp_path_factory.mktemp("room")
    usual = read_machine(write_machine(room, SHIFTER))

    def reading(beam, machine=usual, focus=None, **values):
        plan = ion_plan([beam], {1: 1})
        plan.update(make(**values))
        with collecting_notices() as notices:
            imported = read_plan(saved(plan, room / "RN.dcm"), case, machine, focus)
        return np.array(imported.spots.array.tolist())[:, :6], " ".join(notices)

    reading.machine = usual
    return reading


def behind(setting, kind="BINARY", name="thin", energy=180, **values):
    beam = ion_beam(1, [(energy, [(0, 0, 1)])], shifter={"RangeShifterSetting": setting, **values})
    beam.RangeShifterSequence[0].update(make(RangeShifterType=kind, RangeShifterID=name))
    return beam


@pytest.mark.parametrize(
    ("setting", "kind", "stated_mm", "wet_mm", "words"),
    [
        ("IN", "BINARY", None, 30, ""),
        ("in", "BINARY", 30.2, 30.2, ""),
        ("1", "BINARY", None, 30, ""),
        ("IN", "BINARY", 25, 25, "25 mm in the plan, which is used, and 30 mm in the machine"),
        ("IN", "BINARY", 0, 0, "thickness of 0"),
        ("IN", "ANALOG", 0, 0, ""),
        ("OUT", "BINARY", 30, 0, ""),
        ("0000", "BINARY", None, 0, ""),
        ("0.0", "ANALOG", None, 0, ""),
        ("0001", "BINARY", None, 16, ""),
        ("1010", "BINARY", None, 10, ""),
        ("000001", "BINARY", 3.5, 3.5, ""),
        ("1010", "BINARY", 11, 11, ""),
        ("30", "ANALOG", None, 30, ""),
        ("1", "ANALOG", None, 1, ""),
        ("110", "ANALOG", None, 110, ""),
        ("12,5 mm", "ANALOG", None, 12.5, ""),
        ("42", "BINARY", None, 42, "taken as mm of water"),
        ("RS4", "BINARY", 41, 41, ""),
        ("", "BINARY", 41, 41, ""),
        ("111111", "BINARY", 210, 210, ""),
    ],
)
def test_each_form_of_a_setting_gives_its_thickness(read, setting, kind, stated_mm, wet_mm, words):
    rows, said = read(behind(setting, kind, **{WET: stated_mm}))
    assert rows[0, 3:5].tolist() == pytest.approx([wet_mm, 300 * bool(wet_mm)])
    assert words in said if words else not said


@pytest.mark.parametrize(
    ("beam", "words"),
    [
        (behind("000001"), "setting '000001'.* plates_mm, one for each of 6 digits"),
        (behind("10"), "setting '10'"),
        (behind("RS4"), f"setting 'RS4'. Export the plan with its {WET}"),
        (behind("IN", name="other"), "range shifter 'other'.* with wet_mm"),
        (behind(""), "does not say if the range shifter 'thin' of Beam 1 is in"),
        (behind("60", "ANALOG", energy=70), "70 MeV, which stop in its range shifter of 60 mm"),
        (behind("IN", name="other", **{WET: 9, DISTANCE: -61.5}), "-61.5 mm lies beyond the iso"),
    ],
)
def test_a_shifter_that_cannot_be_known_is_refused_by_name(read, beam, words):
    with pytest.raises(sm.InputError, match=words):
        read(beam)


@pytest.mark.parametrize(("name", "used"), [("thin", "machine's 300"), ("other", "snout's 420")])
def test_a_negative_distance_gives_way(read, name, used):
    beam = behind("IN", name=name, **{WET: 30, DISTANCE: -61.5})
    beam.IonControlPointSequence[0].SnoutPosition = 420
    rows, said = read(beam)
    assert rows[0, 4] == pytest.approx(int(used[-3:]))
    assert "-61.5 mm" in said
    assert used in said


def test_a_thickness_follows_the_control_points(read):
    beam = ion_beam(1, [(e, [(0, 0, 1)]) for e in (180, 170, 160)], shifter={WET: 20})
    for point, values in [
        (2, {"RangeShifterSetting": "IN", WET: 0}),
        (4, {"RangeShifterSetting": "0110"}),
    ]:
        setting = make(ReferencedRangeShifterNumber=7, **values)
        beam.IonControlPointSequence[point].RangeShifterSettingsSequence = [setting]
    assert read(beam)[0][:, 2:4].tolist() == [[160, 12], [170, 0], [180, 20]]


def tuned(beam, tunes, sizes_mm):
    for point, tune, size in zip(beam.IonControlPointSequence[::2], tunes, sizes_mm, strict=True):
        point.update(make(ScanSpotTuneID=tune, ScanningSpotSize=size and [size, size]))
    return beam


def test_spot_sizes_and_tunes_that_the_machine_lacks_are_named(read):
    def said(tunes, times, shifter=None):
        beam = ion_beam(1, [(e, [(0, 0, 1)]) for e in (140, 100)], shifter=shifter)
        sizes = [FWHM * read.machine.sigmas_mm(e, Shifter()).mean() for e in (140, 100)]
        return read(tuned(beam, tunes, [t * s for t, s in zip(times, sizes, strict=True)]))[1]

    assert not said(["4.0", "4.0"], [1.1, 0.9])
    assert not said(["4.0", "4.0"], [1, 1], {WET: 30})
    assert "At 100 MeV, Beam 1 has a spot size of" in said(["4.0", "4.0"], [1, 3])
    assert "ScanningSpotSize" in said(["4.0", "4.0"], [0.5, 1])
    assert "'A', 'B' (ScanSpotTuneID)" in said(["A", "B"], [1, 1])


@pytest.fixture(scope="module")
def three_foci(tmp_path_factory):
    return write_mat(tmp_path_factory.mktemp("foci") / "foci.mat", change=with_foci(0.5, 0.7, 1))


def test_a_plan_names_its_focus_by_number_or_by_size(read, three_foci):
    machine = read_machine(three_foci)
    energies = machine.energies_mev[[5, 20]]

    def foci(tunes, of, focus=None):
        beam = ion_beam(1, [(e, [(0, 0, 1)]) for e in energies.round(3)], PrimaryDosimeterUnit="NP")
        sizes = [
            n and FWHM * machine.sigmas_mm(e, Shifter(), focus=n - 1)[0]
            for e, n in zip(energies, of, strict=True)
        ]
        return (read(tuned(beam, tunes, sizes), machine, focus)[0][:, 5] + 1).tolist()

    assert foci(["2", "F3"], [None, None]) == [2, 3]
    assert foci(["7.5", "9.1"], [3, 1], focus=2) == [3, 1]
    assert foci(["Gantry", "Gantry"], [None, None], focus=2) == [2, 2]
    with pytest.raises(sm.InputError, match="has 3 spot sizes, so focus cannot be 4"):
        foci(["a", "a"], [None, None], focus=4)


QUICK = {"mode": "nominal", "spot_mm": 8, "setup_mm": 0, "eval_mm": 4, "dose_gy": 40}


@pytest.mark.slow
def test_a_chosen_focus_is_planned_stored_exported_and_imported(folder, three_foci, tmp_path):
    alone = write_mat(tmp_path / "alone.mat", change=with_foci(0.7))
    chosen = sm.plan(folder, machine=three_foci, focus=2, out=tmp_path / "run", **QUICK)
    right = sm.plan(folder, machine=alone, **QUICK).plans["nominal"].dose
    plan, judging = tmp_path / "run/dicom/RN.dcm", {"scenarios": "nomScen", "eval_mm": 4}
    imported = sm.evaluate(folder, plan=plan, machine=three_foci, **judging)
    for results in (chosen, sm.evaluate(tmp_path / "run", **judging), imported):
        (found,) = results.plans.values()
        assert np.abs(found.dose - right).max() < 0.005 * right.max()
    assert dcmread(plan).IonBeamSequence[0].IonControlPointSequence[0].ScanSpotTuneID == "2"
    with pytest.warns(sm.Notice, match="3 spot sizes for each energy, of which the first"):
        first = sm.plan(folder, machine=three_foci, **QUICK).plans["nominal"].dose
    assert np.abs(first - right).max() > 0.05 * right.max()


def test_a_folder_of_format_6_opens_with_its_focus_and_its_couch(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format6.zip") as archive:
        archive.extractall(tmp_path)
    stored = json.loads((tmp_path / "run/result.json").read_text("utf-8"))
    assert (stored["settings"]["focus"], stored["settings"]["count_outside"]) == (2, True)
    then = stored["plans"]["nominal"]["table"]["CTV"]["D98"]["by_scenario"]
    for results in (sm.open_run(tmp_path / "run"), sm.evaluate(tmp_path / "run")):
        assert results.plans["nominal"].indices["CTV"]["D98"] == pytest.approx(then, rel=1e-3)


def test_what_else_stands_in_the_beam_is_refused_or_named(read):
    def beam(point=None, **values):
        made = ion_beam(1, [(100, [(0, 0, 1)])], **values)
        made.IonControlPointSequence[0].update(make(**point or {}))
        return made

    foil = make(
        LateralSpreadingDeviceSetting="IN", LateralSpreadingDeviceWaterEquivalentThickness=2
    )
    for refused, words in [
        (beam(TotalBlockTrayWaterEquivalentThickness=3), "a tray"),
        (beam({"LateralSpreadingDeviceSettingsSequence": [foil]}), "spreading device that has a"),
        (beam({"HeadFixationAngle": 10}), "a tilted head fixation"),
    ]:
        with pytest.raises(sm.InputError, match=words):
            read(refused)
    setup = make(
        FixationDeviceSequence=[make(FixationDeviceType="MASK")], PatientAdditionalPosition="seated"
    )
    said = read(
        beam(
            {"BeamLimitingDeviceAngle": 90},
            GeneralAccessorySequence=[make(GeneralAccessoryID="Foil")],
        ),
        PatientSetupSequence=[setup],
        ReferencedStructureSetSequence=[make(ReferencedSOPInstanceUID="1.2.3")],
    )[1]
    for words in (
        "'MASK'",
        "'Foil'",
        "'seated'",
        "BeamLimitingDeviceAngle",
        "another structure set",
    ):
        assert words in said
