import tarfile

import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import dcmread
from pyRadPlan import SteeringInformation, calc_dose_forward
from pyRadPlan.stf import Beam, Ray

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.io.dicom.dose import dose_dataset
from scenmargin_plugin.toolkit.engines.stock_source import StockEngine

from support import proton_plan, real_data, rotation_of
from support.dicom import FRAME, STUDY, assert_valid, write_case

NAME = "山田^太郎=Ямада^Юдзи"
SETTINGS = {
    "dose_gy": 60,
    "grid_mm": 2,
    "spot_mm": 6,
    "setup_mm": 2,
    "directions": "axes",
    "fractions": 20,
}


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """A feet-first patient, an RBE and an oblique beam: (case folder, output, results)."""
    folder = tmp_path_factory.mktemp("dicom")
    case = write_case(
        folder / "case", position="FFS", orientation=(-1, 0, 0, 0, 1, 0), PatientName=NAME
    )
    return (
        case,
        folder / "out",
        sm.plan(
            case,
            out=folder / "out",
            gantry=[90, 200],
            couch=[0, 20],
            rbe=1.1,
            **SETTINGS,
        ),
    )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * (name not in ("slab", "example1", "example3"))
        )
        for name in sm.built_in_cases()
    ],
)
def test_a_phantom_reads_back_voxel_for_voxel(tmp_path, name):
    assert main(["phantom", name, "--out", str(tmp_path)]) == 0
    (ct, cst), (read_ct, read_cst) = sm.load_case(name), sm.load_case(tmp_path)
    assert read_ct.grid == ct.grid
    assert (
        np.abs(sitk.GetArrayFromImage(read_ct.cube_hu) - sitk.GetArrayFromImage(ct.cube_hu)).max()
        <= 0.5
    )
    for voi, read in zip(cst.vois, read_cst.vois, strict=True):
        assert (voi.name, voi.voi_type == "TARGET") == (read.name, read.voi_type == "TARGET")
        assert np.array_equal(voi.indices, read.indices)
    assert_valid([tmp_path / "RS.dcm", tmp_path / "CT_0001.dcm"])


def test_the_files_belong_to_the_patient_and_refer_to_each_other(planned):
    case, out, _ = planned
    plan, dose, structures = (
        dcmread(out / "dicom/RN.dcm"),
        dcmread(out / "dicom/RD_dose.dcm"),
        dcmread(next(case.glob("RTSTRUCT*"))),
    )
    for dataset in (plan, dose):
        assert (dataset.PatientName, dataset.PatientID) == (NAME, "P1")
        assert (dataset.StudyInstanceUID, dataset.FrameOfReferenceUID) == (STUDY, FRAME)
        assert (
            dataset.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID
            == structures.SOPInstanceUID
        )
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert plan.ReferencedDoseSequence[0].ReferencedSOPInstanceUID == dose.SOPInstanceUID
    assert (plan.ApprovalStatus, dose.DoseType) == ("UNAPPROVED", "EFFECTIVE")
    assert plan.PatientSetupSequence[0].PatientPosition == "FFS"
    assert_valid((out / "dicom").iterdir())


@pytest.mark.slow
def test_an_evaluations_doses_refer_to_the_plan(planned, tmp_path):
    _, out, _ = planned
    results = sm.evaluate(out, random=2, out=tmp_path)
    dose, lowest = (
        dcmread(tmp_path / f"scenario_margin/dicom/RD_{n}.dcm") for n in ("dose", "minimum")
    )
    assert (
        dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID
        == lowest.ReferencedInstanceSequence[0].ReferencedSOPInstanceUID
        == dcmread(out / "dicom/RN.dcm").SOPInstanceUID
    )
    assert lowest.PatientName == NAME
    assert lowest.pixel_array * lowest.DoseGridScaling == pytest.approx(
        results.plans["scenario_margin"].minimum, abs=1e-3
    )
    assert_valid(tmp_path.rglob("*.dcm"))


@pytest.mark.slow
def test_the_stock_engine_recomputes_the_dose_from_the_written_spots(
    planned, tmp_path, monkeypatch
):
    """The run is judged by that engine too, so the toolkit can confirm it voxel by voxel."""
    case, out = planned[0], tmp_path
    monkeypatch.setattr(StockEngine, "on_tables", lambda engine: engine)
    beams = {"gantry": [90, 200], "couch": [0, 20], "mode": "nominal", "setup_mm": 0}
    monkeypatch.setattr("scenmargin_plugin.study.scenarios.default_scenarios", lambda *_: [])
    sm.plan(case, out=out, rbe=1.1, engine="stock", **SETTINGS | beams)
    plan, (ct, cst) = dcmread(out / "dicom/RN.dcm"), sm.load_case(case)
    group = plan.FractionGroupSequence[0]
    energies = sm.toolkit.engines.classes.FastScenarioEngine.load_machine(
        "protons", "Generic"
    ).energies
    beams, weights = [], []
    for written, use in zip(plan.IonBeamSequence, group.ReferencedBeamSequence, strict=True):
        first = written.IonControlPointSequence[0]
        # Feet first is head first with the couch turned half way round.
        beam = Beam(
            gantry_angle=first.GantryAngle,
            couch_angle=first.PatientSupportAngle + 180,
            iso_center=list(first.IsocenterPosition),
            sad=10_000,
            rays=[],
        )
        rotation, rays = rotation_of(beam), {}
        for point in written.IonControlPointSequence:
            energy = energies[np.abs(energies - point.NominalBeamEnergy).argmin()]
            for place, share in zip(
                np.reshape(point.ScanSpotPositionMap, (-1, 2)),
                np.ravel(point.ScanSpotMetersetWeights),
                strict=True,
            ):
                if share:
                    particles = share / written.FinalCumulativeMetersetWeight * use.BeamMeterset
                    rays.setdefault(tuple(place), []).append(
                        (energy, particles * group.NumberOfFractionsPlanned / 1e6)
                    )
        for (x, y), spots in rays.items():
            at = np.array([x, 0, y])
            beam.rays.append(
                Ray(
                    beamlets=[{"energy": energy} for energy, _ in spots],
                    ray_pos_bev=at,
                    ray_pos=rotation @ at,
                )
            )
            weights += [weight for _, weight in spots]
        beams.append(beam)
    assert [b.IonControlPointSequence[0].GantryAngle for b in plan.IonBeamSequence] == [90, 200]
    assert [b.IonControlPointSequence[0].PatientSupportAngle for b in plan.IonBeamSequence] == [
        0,
        20,
    ]

    physical = calc_dose_forward(
        ct,
        cst,
        SteeringInformation(beams=beams),
        proton_plan(grid_mm=2, ignore_outside_densities=True),
        np.array(weights),
    )["physical_dose"].values
    written = sitk.Resample(sitk.ReadImage(out / "dicom/RD_dose.dcm", sitk.sitkFloat64), ct.cube_hu)
    written *= float(dcmread(out / "dicom/RD_dose.dcm").DoseGridScaling)
    # Leaving out the empty spots can move the engine's cut-off, which holds 0.5 % of a spot's dose.
    assert (
        np.abs(sitk.GetArrayFromImage(written) - 1.1 * sitk.GetArrayFromImage(physical)).max()
        < 0.005 * 60
    )
    assert sitk.GetArrayFromImage(written).ravel()[
        cst.vois[1].indices_numpy
    ].mean() == pytest.approx(60, rel=0.02)


def test_the_plan_is_laid_out_like_a_real_one(planned):
    with tarfile.open(real_data("dcpt_head.tar.xz")) as archive:
        real = dcmread(archive.extractfile(next(m for m in archive if "/RN." in m.name)))
    ours = dcmread(planned[1] / "dicom/RN.dcm")
    for plan in (real, ours):
        for beam in plan.IonBeamSequence:
            points = beam.IonControlPointSequence
            assert (beam.ScanMode, beam.NumberOfControlPoints) == ("MODULATED", len(points))
            assert (np.diff([point.NominalBeamEnergy for point in points[::2]]) < 0).all()
            assert points[-1].CumulativeMetersetWeight == pytest.approx(
                beam.FinalCumulativeMetersetWeight
            )
            for start, end in zip(points[::2], points[1::2], strict=True):
                assert start.ScanSpotPositionMap == end.ScanSpotPositionMap
                assert not np.any(end.ScanSpotMetersetWeights)
                given = end.CumulativeMetersetWeight - start.CumulativeMetersetWeight
                assert np.sum(start.ScanSpotMetersetWeights) == pytest.approx(given, rel=1e-3)
    theirs, exported = (
        set(plan.IonBeamSequence[0].IonControlPointSequence[0].dir()) for plan in (real, ours)
    )
    assert theirs - exported == {
        "MetersetRate",
        "RangeShifterSettingsSequence",
        "LateralSpreadingDeviceSettingsSequence",
        "ReferencedDoseReferenceSequence",
    }


@pytest.mark.slow
def test_other_ions_and_a_sloppy_source_give_valid_files(tmp_path):
    with pytest.warns(UserWarning, match="exceeds the maximum"):
        case = write_case(tmp_path / "case", StudyID="a study identifier too long", PatientSex="U")
    with pytest.warns(sm.Notice, match="up to 100 % of the target lies before the first Bragg"):
        sm.plan(
            case,
            out=tmp_path / "out",
            mode="nominal",
            radiation="carbon",
            quantity="physical_dose",
            **SETTINGS,
        )
    assert dcmread(tmp_path / "out/dicom/RN.dcm").IonBeamSequence[0].RadiationMassNumber == 12
    assert_valid((tmp_path / "out/dicom").iterdir())


def test_a_dose_that_is_not_finite_is_an_error(planned):
    results = planned[2]
    dose = results.plans["scenario_margin"].dose
    dose[0, 0, 0] = np.nan
    with pytest.raises(sm.InputError, match="not finite"):
        dose_dataset(dcmread(planned[1] / "dicom/RN.dcm"), dose, results.grid, {}, "1.2", "Dose", 1)


def test_only_the_nominal_dose_passes_for_the_plans(planned):
    doses = {path.name: dcmread(path) for path in (planned[1] / "dicom").glob("RD_*")}
    assert len(doses) == 3
    for name, dose in doses.items():
        claims = dose.DoseSummationType == "PLAN", "ReferencedRTPlanSequence" in dose
        assert claims == (name == "RD_dose.dcm",) * 2


@pytest.mark.slow
def test_no_uid_is_used_twice(planned, tmp_path):
    for name in ("one", "other"):
        options = {"scenarios": "nomScen", "equal_coverage": 95, "eval_mm": 4}
        sm.evaluate(planned[1], out=tmp_path / name, **options)
    files = [dcmread(path) for path in [*tmp_path.rglob("*.dcm"), *planned[1].rglob("*.dcm")]]
    uids = [uid for file in files for uid in (file.SOPInstanceUID, file.SeriesInstanceUID)]
    assert len(set(uids)) == len(uids) == 24


def test_the_spot_size_is_the_machines_full_width_at_the_isocentre(planned):
    machine = sm.toolkit.engines.classes.FastScenarioEngine.load_machine("protons", "Generic")
    for point in dcmread(planned[1] / "dicom/RN.dcm").IonBeamSequence[0].IonControlPointSequence:
        energy = machine.energies[np.abs(machine.energies - point.NominalBeamEnergy).argmin()]
        focus = machine.foci[energy][0]
        (sigma,) = focus.sigma[focus.dist == 10_000]
        assert np.exp(-0.5 * (np.array(point.ScanningSpotSize) / 2 / sigma) ** 2) == pytest.approx(
            [0.5, 0.5]
        )
