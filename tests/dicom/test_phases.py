"""Phases and projections, as each maker names them."""

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.io.dicom.phases import named_phase, projection_of
from scenmargin_plugin.io.scans import read_scans
from scenmargin_plugin.text.messages import collecting_notices

from support.dicom import HEIGHTS, ct_series, make, structure_set, write

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")


@pytest.mark.parametrize(
    ("description", "phase"),
    [
        ("T=50%,PR=45% -> 55%,AR(cm)=25.10 -> 39.02", "50%"),
        ("T=0%,PR=95% -> 5%,AR()=25 -> 39", "0%"),
        ("P4^P113^S303^I10349, Gated, 40.0%B", "40%"),
        ("RespCT 3.0 B30f 50% Ex", "50% Ex"),
        ("Resp 2.0 Br38 100% In", "100% In"),
        ("Thorax In 25%", "25% In"),
        ("TRIGGER_DELAY 70%", "70%"),
        ("4DCT 3.0 - 50 %", "50%"),
        ("iDose (3), 12,5%", "12.5%"),
        ("Gated,80%", "80%"),
        ("Phase 10%-20%", "10%"),
        ("4D ASIR-V 40% 30%", "30%"),
        ("50% Extended FOV", "50%"),
        ("Chest ASIR 40%", None),
        ("Resp 3.0 0 - 90 %", None),
        ("0%_10%_20%", None),
        ("Zoom 200%", None),
        ("Thorax 3.0", None),
    ],
)
def test_a_description_names_its_phase(description, phase):
    assert (found := named_phase(description)) is phase or str(found) == phase


@pytest.mark.parametrize(
    ("values", "word"),
    [
        ({"SeriesDescription": "Ave-IP(10) 0%_10%_20%"}, "average"),
        ({"SeriesDescription": "AvgIP 0%-90%"}, "average"),
        ({"SeriesDescription": "Average CT"}, "average"),
        ({"SeriesDescription": "Untagged, iDose (3)"}, "average"),
        ({"SeriesDescription": "MIP(10) 0%_10%"}, "maximum"),
        ({"SeriesDescription": "Resp 3.0 t-MaxIP"}, "maximum"),
        ({"SeriesDescription": "CT_tMaxIP"}, "maximum"),
        ({"SeriesDescription": "Min-IP(10)"}, "minimum"),
        ({"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "MAXIMUM"]}, "maximum"),
        ({"SeriesDescription": "50%", "ImageType": ["DERIVED", "REFORMATTED", "AVERAGE"]}, ""),
        ({"SeriesDescription": "Pelvis, hip implant, cavern"}, ""),
    ],
)
def test_a_projection_is_told(values, word):
    assert projection_of(make(**values)).partition(" ")[0] == word


def scans_of(folder, *series):
    slices = [s for n, v in enumerate(series) for s in ct_series(HEIGHTS[:3], offset_hu=n, **v)]
    with collecting_notices() as notices:
        return list(read_scans(write(folder, slices))), " ".join(notices)


MARKS = {
    "SeriesDescription": lambda p: f"T={p}%,PR={(p - 5) % 100}% -> {p + 5}%",
    "ImageComments": lambda p: f"TRIGGER_DELAY {p}%",
    "NominalPercentageOfRespiratoryPhase": float,
    "RespiratorySynchronizationSequence": lambda p: [make(NominalPercentageOfRespiratoryPhase=p)],
    "TemporalPositionIdentifier": lambda p: p // 25 + 1,
}


@pytest.mark.parametrize("keyword", MARKS)
def test_phases_are_found_across_series_and_all_is_said(tmp_path, keyword):
    phases = [{"SeriesDescription": "4D", keyword: MARKS[keyword](p)} for p in (50, 0, 75, 25)]
    others = [{"SeriesDescription": name} for name in ("MIP(4) 0%_25%", "Ave-IP(4)", "Breath hold")]
    scans, said = scans_of(tmp_path, *phases, *others)
    assert [scan.hu.min() + 1000 for scan in scans] == [1, 3, 0, 2]
    assert all(scan.is_phase and repr(scan.name) in said for scan in scans)
    assert len({scan.name for scan in scans}) == 4
    assert keyword.startswith("Temporal") or [scan.percent for scan in scans] == [0, 25, 50, 75]
    assert "(maximum intensity projection), 'Ave-IP(4)' (average), 'Breath hold' (no phase)" in said


def test_bins_of_depth_follow_the_breath(tmp_path):
    names = ["25% Ex", "0% In", "75% Ex", "75% In", "25% In"]
    scans, _ = scans_of(tmp_path, *({"SeriesDescription": name} for name in names))
    assert [scan.name for scan in scans] == ["0% In", "25% In", "75% In", "75% Ex", "25% Ex"]


def test_numbers_without_a_percent_sign_need_a_whole_cycle(tmp_path):
    names = [{"SeriesDescription": f"CT_{n}_1"} for n in (0, 20, 40, 60, 80)]
    assert all(scan.is_phase for scan in scans_of(tmp_path / "many", *names)[0])
    scans, said = scans_of(tmp_path / "two", *({"SeriesDescription": f"Phase {n}"} for n in (1, 2)))
    assert [scan.is_phase for scan in scans] == [False, False]
    assert "taken for separate scans" in said


def test_without_phases_an_average_is_a_patient_and_a_maximum_is_not(tmp_path):
    scans, said = scans_of(tmp_path, {"SeriesDescription": "MIP"}, {"SeriesDescription": "AVG"})
    assert [scan.name for scan in scans] == ["AVG"]
    assert "'AVG' is taken for a 4DCT's average" in said


def test_a_case_on_a_maximum_is_named(tmp_path):
    slices = ct_series(SeriesDescription="MIP(10)")
    with pytest.warns(sm.Notice, match="maximum intensity projection. Its densities"):
        sm.load_case(write(tmp_path, [*slices, structure_set(slices)]))


def test_one_series_is_split_by_its_comments(tmp_path):
    first, second = (ct_series(offset_hu=p, ImageComments=f"{p}% In") for p in (50, 0))
    for one in second:
        one.SeriesInstanceUID = first[0].SeriesInstanceUID
    scans = list(read_scans(write(tmp_path, first + second)))
    assert [(scan.percent, scan.hu.min()) for scan in scans] == [(0, -1000), (50, -950)]
