"""Scenario doses against the unmodified toolkit."""

import numpy as np
import pytest
import SimpleITK as sitk
from pyRadPlan import PhotonPlan, calc_dose_forward, calc_dose_influence, generate_stf

import scenmargin_plugin as sm
from scenmargin_plugin.dose.operator import all_voxels
from scenmargin_plugin.model.scenarios import Scenario
from scenmargin_plugin.toolkit.engines.stock_source import StockSource

from support import calculate, errors_of, optimise, proton_plan, stock_matrix, structure_on

LOPSIDED = sm.ExplicitScenarios([(3, -2, 1.5), (3, -2, 1.5), (0, 0, 0)], [0, 3.5, -3])


def assert_matches_stock(ct, cst, pln, model, engine, share):
    """In every scenario, the target's doses agree with the stock engine's to a share of the peak.

    That cuts its spots off, and takes a voxel's depth from one nearby ray, so single voxels differ.
    """
    robust = sm.make_robust(pln, "worst_case", model, quantity="physical_dose", engine=engine)
    stf, dij = calculate(ct, cst, robust)
    weights = np.random.default_rng(0).uniform(1, 2, stf.total_number_of_bixels)
    target = structure_on(cst, cst.vois[0], dij.dose_grid)
    operator = dij.source.operator({scenario: [target] for scenario in dij.planned.scenarios})
    for index, scenario in enumerate(dij.planned.scenarios):
        truth = stock_matrix(ct, cst, stf, pln, scenario) @ weights
        matrix = dij.physical_dose.flat[index]
        read = operator.forward(weights).sum(axis=0)[operator.rows(scenario, target)]
        doses = [read, (matrix @ weights)[target.voxels]]
        if index == 1:  # A whole matrix takes long, so one error scenario stands for all.
            doses.append(matrix[target.voxels] @ weights)
        for dose in doses:
            found, true = (np.percentile(d, [2, 50, 98]) for d in (dose, truth[target.voxels]))
            assert found == pytest.approx(true, abs=share * truth.max())
            assert np.abs(dose - truth[target.voxels]).mean() <= share * truth.max()


CALIBRATED = {"hlut": np.array([[-1000, 0.05], [0, 1.05], [1000, 1.9]])}


@pytest.mark.parametrize(
    ("gantry", "couch", "settings"),
    [
        ((37.3, 221), (25, -70), {}),
        ((140,), (10,), {"lateral_model": "double", "air_offset_correction": False}),
        ((10,), (0,), CALIBRATED),
        ((10,), (0,), CALIBRATED | {"ignore_outside_densities": True}),
    ],
)
def test_tables_match_the_stock_engine(box, gantry, couch, settings):
    assert_matches_stock(
        *box, proton_plan(gantry, couch, 14, 2, **settings), LOPSIDED, "tables", 0.01
    )


@pytest.mark.slow
def test_the_direct_engine_matches_it_too(box):
    pln = proton_plan([37.3], [25], 14, 2, **CALIBRATED)
    assert_matches_stock(*box, pln, sm.ExplicitScenarios([(3, -2, 1.5)], [3.5]), "direct", 0.01)


@pytest.mark.parametrize("ion", ["helium", "carbon", "oxygen"])
@pytest.mark.slow
def test_other_ions_match_too_with_absolute_range_errors(box, ion):
    pln = proton_plan([60], spot_mm=14, grid_mm=4 / 3)
    pln.radiation_mode = ion
    errors = sm.ExplicitScenarios([(0, 0, 0)], [3.5], range_mm=[1])
    assert_matches_stock(*box, pln, errors, "tables", 0.01)


@pytest.mark.slow
def test_tg119_matches_in_every_scenario():
    ct, cst = sm.load_case("tg119")
    cst = cst.model_copy(update={"vois": sorted(cst.vois, key=lambda v: v.voi_type != "TARGET")})
    pln = proton_plan([250], [15], 10, 4)
    assert_matches_stock(ct, cst, pln, sm.ExplicitScenarios([(3, 0, -4)], [3]), "tables", 0.01)


def test_the_stock_engine_can_be_asked_for(box):
    errors = sm.ExplicitScenarios([(3, -2, 1)], [3])
    assert_matches_stock(*box, proton_plan([90], spot_mm=14), errors, "stock", 1e-5)


def test_an_uncovered_setting_takes_the_stock_engine_with_a_notice(box):
    with pytest.warns(sm.Notice, match="not cover calc_let"):
        pln = sm.make_robust(proton_plan([90], spot_mm=14, calc_let=True), "nominal", "nomScen")
    stf, dij = calculate(*box, pln)
    assert isinstance(dij.source, StockSource)
    assert (
        dij.get_result_arrays_from_intensity(np.ones(stf.total_number_of_bixels))["let"].max() > 1
    )
    with pytest.raises(sm.InputError, match="does not cover calc_let"):
        calculate(*box, sm.make_robust(pln, "nominal", "nomScen", engine="tables"))


@pytest.mark.slow
def test_photons_plan_by_the_stock_engine_too(box, monkeypatch):
    ct, cst = box
    monkeypatch.setattr("scenmargin_plugin.toolkit.engines.stock_source._WHOLE_MATRIX_BYTES", 0)
    pln = PhotonPlan(
        prop_stf={"gantry_angles": [0, 100], "couch_angles": [0, 0], "bixel_width": 10}
    )
    robust = sm.make_robust(
        pln, "scenario_margin", sm.ExplicitScenarios([(4, 0, 0)]), engine="stock"
    )
    stf, dij = calculate(ct, cst, robust)
    weights, info = optimise(ct, cst, stf, dij, robust)
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", 2.5)}}
    dose = stock_matrix(ct, cst, stf, pln, dij.planned.scenarios[1]) @ weights
    assert info["converged"]
    assert dij.physical_dose.flat[1] @ weights == pytest.approx(dose, rel=1e-5)
    assert dose[structure_on(cst, cst.vois[0], dij.dose_grid).voxels].mean() == pytest.approx(
        60, rel=0.03
    )


@pytest.mark.parametrize(("gantry", "couch"), [(0, 0), (90, 0), (35, 50), (250, -30)])
def test_the_sign_of_j_and_the_beams_plane_are_the_engines(gantry, couch):
    """In the patient, a spot moves by minus the part of j(s) that lies across its beam."""
    ct, cst = sm.load_case("example2-3d")
    pln = proton_plan([gantry], [couch], 15, 2.5)
    stf, dij = calculate(
        ct, cst, sm.make_robust(pln, "nominal", sm.ExplicitScenarios([(4, -3, 5)]))
    )
    beam = stf.beams[0]
    ray = min(beam.rays, key=lambda ray: np.abs(ray.ray_pos_bev).sum())
    one_spot = ray.model_copy(update={"beamlets": ray.beamlets[len(ray.beamlets) // 2 :][:1]})
    stf = stf.model_copy(update={"beams": [beam.model_copy(update={"rays": [one_spot]})]})
    axis, points = (
        dij.source.beam_axes[0],
        dij.source.grid.positions_mm(np.arange(dij.source.grid.n_voxels)),
    )
    near = np.linalg.norm(points, axis=1) < 40
    doses = [stock_matrix(ct, cst, stf, pln, s).toarray()[near, 0] for s in dij.planned.scenarios]
    centres = [dose @ points[near] / dose.sum() for dose in doses]
    across = np.eye(3) - np.outer(axis, axis)
    assert across @ (centres[1] - centres[0]) == pytest.approx(
        -across @ dij.planned.displacements_mm[1], abs=0.5
    )
    assert centres[0] @ -axis > 5  # The dose lies upstream.
    along = stock_matrix(ct, cst, stf, pln, Scenario(tuple(20 * axis))).toarray()[near, 0]
    assert along @ points[near] / along.sum() == pytest.approx(centres[0], abs=0.1)


def test_the_forward_calculation_has_every_scenario_and_leaves_the_spots_alone(robust):
    ct, cst, stf, dij, pln = robust
    weights = np.random.default_rng(0).random(stf.total_number_of_bixels)
    found = calc_dose_forward(ct, cst, stf, pln, weights)
    truth = dij.compute_result_ct_grid(weights, scenario_index=3)["physical_dose"].values
    assert sitk.Hash(found.scenario_quantities["physical_dose"][3].values) == sitk.Hash(truth)
    assert sitk.Hash(found["physical_dose"].values) != sitk.Hash(truth)
    assert stf.beams[0].rays[0].beamlets[0].weight == 1


def test_a_job_too_large_is_refused_with_a_fair_estimate(robust, monkeypatch):
    ct, cst, stf, dij, pln = robust
    pln = sm.make_robust(pln, "worst_case", pln.scenarios, engine="direct")
    body = structure_on(cst, cst.vois[2], dij.dose_grid)
    request = {scenario: [body] for scenario in dij.planned.scenarios[:2]}
    source = calc_dose_influence(ct, cst, stf, pln).source
    assert source.estimate_bytes(all_voxels(request)) == pytest.approx(
        sum(8 * block.matrix.nnz for block in source.operator(request)._blocks), rel=0.4
    )
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1e6}))
    with pytest.raises(sm.InputError, match=r"would need about [\d.]+ GB"):
        calc_dose_influence(ct, cst, stf, pln)


def test_spots_cover_every_scenario_with_a_spacing_to_spare():
    """In a water block, from the front, a point's depth is its distance from the face at -60 mm."""
    ct, cst = sm.load_case("example2-3d")
    model = sm.ExplicitScenarios([(9, 0, 0), (0, 4, -6), (-2, 0, 0)], [0, 10, -10])
    beam = generate_stf(
        ct, cst, sm.make_robust(proton_plan([0], spot_mm=5, grid_mm=2.5), "nominal", model)
    ).beams[0]
    machine = sm.toolkit.engines.classes.FastScenarioEngine.load_machine("protons", "Generic")
    peak = dict(zip(machine.energies, machine.peak_positions, strict=True))
    spots = np.array(
        [(r.ray_pos[0], peak[s.energy], r.ray_pos[2]) for r in beam.rays for s in r.beamlets]
    )
    for shift, error in zip(model.scenarios().values("setup"), errors_of(model)[1], strict=True):
        for corner in 13.75 * (2 * np.array(list(np.ndindex(2, 2, 2))) - 1):
            point = np.array(
                [corner[0] - shift[0], (corner[1] + 60) * (1 + error), corner[2] - shift[2]]
            )
            for axis in range(3):
                beside = np.abs(np.delete(spots - point, axis, axis=1)).max(axis=1) <= 2.6
                assert spots[beside, axis].min() <= point[axis] - 4.9
                assert spots[beside, axis].max() >= point[axis] + 4.9
    assert np.ptp(spots[:, 0]) <= 27.5 + 11 + 4 * 5
