"""Comparing with RT Doses: the tests' own, and those of two planning systems."""

import json

import numpy as np
import pytest
from pydicom import dcmread

import scenmargin_plugin as sm
from scenmargin_plugin.evaluation.agreement import gamma_index
from scenmargin_plugin.model.geometry import VoxelGrid
from scenmargin_plugin.model.scenarios import NOMINAL
from scenmargin_plugin.physics.beams.shifter import Shifter
from scenmargin_plugin.settings.sources import UserRequest
from scenmargin_plugin.study.finished import study_of_import
from scenmargin_plugin.toolkit.machines.files import read_machine

from support import unpacked
from support.dicom import write_case
from support.machines import write_machine
from support.plans import ion_beam, ion_plan, rt_dose, saved

pytest.importorskip("pymedphys")


def test_gamma_on_a_ramp_is_the_distance_to_its_line():
    grid = VoxelGrid((40, 9, 9), (1.0, 1.0, 1.0), (0.0, 0.0, 0.0))
    reference = np.broadcast_to(22 + 2 * grid.axis_mm(0), grid.shape)
    counted = np.zeros(grid.shape, dtype=bool)
    counted[4, 4, 10:30] = True
    gamma = gamma_index((grid, reference), (grid, reference + 6), counted, 3, 2)
    assert gamma[counted] == pytest.approx(6 / np.hypot(3, 2 * 2), abs=0.02)
    assert np.isnan(gamma[~counted]).all()


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    """Returns a plan of beams 3 and 8, their physical doses, and what compares with files."""
    folder = tmp_path_factory.mktemp("references")
    spots = [(x, y, 1 + x / 20) for x in range(-6, 13, 6) for y in (-3, 3)]
    beams = [ion_beam(3, [(60, spots)], 90), ion_beam(8, [(55, spots)], 0)]
    plan = ion_plan(beams, {3: 50, 8: 20})
    case, room = write_case(folder / "case"), write_machine(folder / "room")
    settings = {"plan": saved(plan, folder / "RN.dcm"), "machine": room, "scenarios": "nomScen"}
    evaluated = sm.evaluate(case, rbe=1, **settings)

    def compare(datasets, **more):
        paths = [saved(dataset, folder / f"RD{n}.dcm") for n, dataset in enumerate(datasets)]
        return sm.evaluate(case, reference_dose=paths, **settings, **more)

    return plan, evaluated.plans["imported"].beam_doses, evaluated.grid, compare


@pytest.mark.slow
def test_each_kind_of_dose_is_compared_with_its_like(judge, tmp_path):
    plan, beams, grid, compare = judge
    doses = [
        rt_dose(1.2 * beams.sum(axis=0), grid, plan, DoseType="EFFECTIVE"),
        rt_dose(beams[1], grid, plan, 8, flipped=True),
        rt_dose(beams[0] / 5, grid, plan, 3, DoseSummationType="BEAM_SESSION"),
    ]
    results = compare(doses, rbe=1.2, gamma=("1%", "1 mm"), out=tmp_path)
    assert [(found.beams, found.rbe) for found in results.references] == [
        (None, 1.2),
        ([8], 1),
        ([3], 1),
    ]
    for found in results.references:
        assert found.pass_percent > 99.9
        assert np.nanmax(np.abs(found.difference)) < 1e-4 * found.reference.max()
    stored = json.loads((tmp_path / "result.json").read_text("utf-8"))
    assert stored["references"][1]["dose_ratio"] == pytest.approx(1, abs=1e-4)
    assert {"reference_3_difference.nii.gz", "reference_1_gamma.png"} <= set(stored["files"])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Against RD1.dcm (beam 8, physical)" in page
    assert "<b>Theirs" not in page


def test_a_mislabelled_dose_fails_and_is_named(judge):
    plan, beams, grid, compare = judge
    with pytest.warns(sm.Notice, match="0.909 times the dose of RD0.dcm. Is it an effective dose"):
        (tight,) = compare(
            [rt_dose(1.1 * beams.sum(axis=0), grid, plan)], gamma=(1, 0.5)
        ).references
    assert tight.pass_percent < 95


@pytest.mark.parametrize(
    ("beam", "values", "cause"),
    [
        (5, {}, "beam 5, which the plan does not have"),
        (None, {"DoseUnits": "RELATIVE"}, "DoseUnits 'RELATIVE'"),
        (None, {"DoseSummationType": "MULTI_PLAN"}, "MULTI_PLAN"),
        (None, {"FrameOfReferenceUID": "1.2"}, "another frame of reference"),
        (None, {"ImagePositionPatient": [900, 0, 0]}, "outside the patient"),
    ],
)
def test_a_dose_that_does_not_fit_is_refused(judge, beam, values, cause):
    plan, beams, grid, compare = judge
    with pytest.raises(sm.InputError, match=cause):
        compare([rt_dose(beams[0], grid, plan, beam, **values)])


def real_machine(folder, version, plane_mm):
    unpacked("dcpt_ramp", folder)
    (folder / "dcpt.toml").write_text(
        f'beam_model = "dcpt_ramp/DCPT_beam_model__{version}.csv"\n'
        f"model_plane_mm = {plane_mm}\nsource_mm = [2000, 2560]\n"
    )
    return folder / "dcpt.toml"


@pytest.mark.slow
def test_the_head_plan_has_eclipses_spot_sizes_and_point_dose(tmp_path):
    machine = read_machine(real_machine(tmp_path, "v2", 500))
    (path,) = unpacked("dcpt_head", tmp_path).glob("RN*")
    plan = dcmread(path)
    for beam in plan.IonBeamSequence:
        (setting,) = beam.IonControlPointSequence[0].RangeShifterSettingsSequence
        shifter = Shifter(57, setting.IsocenterToRangeShifterDistance)
        for layer in beam.IonControlPointSequence:
            sizes = 2.355 * machine.sigmas_mm(layer.NominalBeamEnergy, shifter)
            assert sizes == pytest.approx(layer.ScanningSpotSize, rel=0.03)
    run = study_of_import(path.parent, UserRequest.of(None, {"plan": path, "machine": machine}))
    spots, weights = run.plans["imported"].spots, run.plans["imported"].weights
    source = run.setup.engine.final(2.5).source(run.case, spots)
    probe = source.probe(spots.beams[0].iso_mm[None], [NOMINAL])
    dose = probe.beam_doses(weights[None], NOMINAL).sum()
    assert 1.1 * dose == pytest.approx(
        plan.DoseReferenceSequence[0].TargetPrescriptionDose, rel=0.03
    )
