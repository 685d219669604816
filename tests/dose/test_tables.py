"""Depths against closed forms and brute force; beam tables against the exact engine."""

import numpy as np
import pytest
import SimpleITK as sitk
from pyRadPlan import calc_dose_influence, generate_stf
from pyRadPlan.geometry.lps import get_beam_rotation_matrix
from scipy.ndimage import gaussian_filter, map_coordinates

import scenmargin_plugin as sm
from scenmargin_plugin.dose.tables.ions import IonKernel
from scenmargin_plugin.evaluation.sweep import Sweep
from scenmargin_plugin.model.geometry import GridStructure, VoxelGrid
from scenmargin_plugin.model.region import Region
from scenmargin_plugin.model.scenarios import Scenario
from scenmargin_plugin.physics.beams.frame import Frame
from scenmargin_plugin.physics.beams.patient import Patient
from scenmargin_plugin.physics.beams.tracing import depths_at
from scenmargin_plugin.toolkit.spots.convert import frame_of, make_ray

from support import calculate, final_source, proton_plan, structure_on

IMAGE = VoxelGrid((40, 50, 30), (2.0, 1.5, 3.0), (-39.0, -36.75, -43.5))
HALF_MM = np.array([40, 37.5, 45])
ERRORS = sm.ExplicitScenarios([(3, -2, 1.5), (-4, 6, 0)], [3.5, -3])


def patient_of(density):
    inside = Region.of(IMAGE, np.ones(IMAGE.shape))
    return Patient.of(density, inside, np.array([[0.0, 0.0], [9.0, 9.0]]), True)


def beam_and_points(gantry, couch, source_mm, count):
    frame = Frame(get_beam_rotation_matrix(gantry, couch), np.array([3.0, -2, 1]), (source_mm,) * 2)
    points = np.random.default_rng(0).uniform(-0.8, 0.8, (count, 3)) * HALF_MM
    return frame, frame.iso_mm - source_mm * frame.rotation[:, 1], points


@pytest.mark.parametrize("beam", [(0.0, 0.0, 1e4), (90.0, 0.0, 2e3), (37.0, 55.0, 2e3)])
def test_depth_in_a_block_is_the_way_from_its_face(beam):
    frame, source, points = beam_and_points(*beam, 300)
    rays = points - source
    enters = ((-np.sign(rays) * HALF_MM - source) / rays).max(axis=1)
    truth = 1.2 * (1 - enters) * np.linalg.norm(rays, axis=1)
    errors = np.abs(
        depths_at(patient_of(np.full(IMAGE.shape, 1.2)), frame, frame.seen(points)) - truth
    )
    assert np.median(errors) < 1e-3
    assert errors.max() < 0.6  # One step, behind an edge of the block, where the depth has a kink.


def test_depth_is_the_integral_of_the_interpolated_density_whatever_else_is_traced():
    density = gaussian_filter(np.random.default_rng(1).exponential(1, IMAGE.shape), 1)
    (frame, source, points), patient = beam_and_points(200.0, -25.0, 2e3, 40), patient_of(density)
    found = depths_at(patient, frame, frame.seen(points))
    for point, depth in zip(points, found, strict=True):
        back = (source - point) / np.linalg.norm(source - point)
        way = point + np.arange(0.01, 150, 0.02)[:, None] * back
        cells = (way[(np.abs(way) < HALF_MM).all(axis=1)] - IMAGE.origin_mm) / IMAGE.spacing_mm
        truth = 0.02 * map_coordinates(density, cells.T[::-1], order=1, mode="nearest").sum()
        assert depth == pytest.approx(truth, abs=0.15)
    assert depths_at(patient, frame, frame.seen(points[:3])) == pytest.approx(found[:3], abs=1e-9)


def assert_tables_match(ct, cst, stf, pln):
    """In flat water, along an axis, both tracers give the same depths: only the dose differs."""
    dij = calc_dose_influence(ct, cst, stf, pln)
    weights = np.random.default_rng(0).random(stf.total_number_of_bixels) ** 6
    scenarios = dij.planned.scenarios
    final = final_source(ct, cst, stf, pln, 2.5)
    body = structure_on(cst, cst.vois[-1], dij.dose_grid)
    operator = dij.source.operator({scenario: [body] for scenario in scenarios})
    planned = operator.forward(weights).sum(axis=0)
    probe = final.probe(body.grid.positions_mm(body.voxels), scenarios)
    for (_, scenario, judged), matrix in zip(
        probe.doses(weights[None], scenarios), dij.physical_dose.flat, strict=True
    ):
        truth = (matrix @ weights)[body.voxels]
        dosed = truth > 0.05 * truth.max()
        for found, usual, most in (
            (planned[operator.rows(scenario, body)], 0.015, 0.04),
            (judged, 0.008, 0.02),
        ):
            errors = np.abs(found - truth) / truth.max()
            assert found.min() >= 0
            assert np.percentile(errors[dosed], 99) < usual
            assert errors.max() < most
            assert found.sum() == pytest.approx(truth.sum(), rel=0.005)


@pytest.mark.parametrize(
    ("ion", "settings"),
    [
        ("protons", {}),
        pytest.param("protons", {"lateral_model": "double"}, marks=pytest.mark.slow),
        *(pytest.param(ion, {}, marks=pytest.mark.slow) for ion in ("helium", "carbon", "oxygen")),
    ],
)
def test_tables_match_the_exact_engine(ion, settings):
    ct, cst = sm.load_case("example2-3d")
    pln = proton_plan([0, 270], spot_mm=6, grid_mm=2.5, **settings)
    pln.radiation_mode = ion
    pln = sm.make_robust(pln, "worst_case", ERRORS, quantity="physical_dose")
    assert_tables_match(ct, cst, generate_stf(ct, cst, pln), pln)


def test_spots_need_not_lie_on_a_lattice():
    ct, cst = sm.load_case("example2-3d")
    pln = sm.make_robust(proton_plan([90], spot_mm=4, grid_mm=2.5), "worst_case", ERRORS)
    stf, rng = generate_stf(ct, cst, pln), np.random.default_rng(0)
    (beam,) = stf.beams
    beam.rays = [
        make_ray(frame_of(beam), ray.ray_pos_bev[::2] + rng.uniform(-2, 2, 2), ray.beamlets[::3])
        for ray in beam.rays
    ]
    assert_tables_match(ct, cst, stf, pln)


@pytest.fixture(scope="module")
def oblique(box):
    ct, cst = box
    pln = sm.make_robust(proton_plan([40, 250], [0, 30], 10, 3), "worst_case", ERRORS)
    dij = calculate(ct, cst, pln)[1]
    target, _, body = (structure_on(cst, voi, dij.dose_grid) for voi in cst.vois)
    request = {scenario: [target] for scenario in dij.planned.scenarios}
    request[dij.planned.scenarios[0]].append(body)
    return dij.source, request


@pytest.mark.parametrize("threads", [1, 2, 3, 8])
def test_the_adjoint_is_the_transpose_on_any_number_of_cores(oblique, monkeypatch, threads):
    source, request = oblique
    usual, rng = source.operator(request).precise(), np.random.default_rng(0)
    monkeypatch.setattr("scenmargin_plugin.dose.tables.operator.N_THREADS", threads)
    operator = source.operator(request)
    weights, slopes = rng.random(operator.n_spots), rng.standard_normal((2, operator.n_rows))
    dose, gradient = operator.precise().forward(weights), operator.precise().adjoint(slopes)
    assert gradient @ weights == pytest.approx((dose * slopes).sum(), rel=1e-11)
    assert np.abs(usual.forward(weights) - dose).max() < 1e-6 * dose.max()
    assert np.abs(operator.forward(weights) - dose).max() < 1e-6 * dose.max()
    assert np.abs(operator.adjoint(slopes) - gradient).max() < 1e-5 * np.abs(gradient).max()


def test_the_squared_adjoint_is_near_the_hessians_diagonal(oblique):
    operator = oblique[0].operator(oblique[1])
    diagonal = operator.adjoint(np.ones((2, operator.n_rows)), squared=True)
    for spot in range(0, operator.n_spots, 97):
        column = operator.forward(1.0 * (np.arange(operator.n_spots) == spot))
        assert diagonal[spot] == pytest.approx((column**2).sum(), rel=0.2)


def test_there_is_no_dose_outside_the_patient(oblique, box):
    source, request = oblique
    air = ~sitk.GetArrayFromImage(box[1].vois[-1].mask).astype(bool)
    image = VoxelGrid(box[0].size, box[0].cube_hu.GetSpacing(), box[0].cube_hu.GetOrigin())
    points = image.positions_mm(GridStructure.from_cube("air", False, image, air).voxels)
    ((_, _, dose),) = source.probe(points, [*request][:1]).doses(
        np.ones((1, source.n_spots)), [*request][:1]
    )
    assert not dose.any()


def test_a_narrowed_operator_is_right_for_its_spots(oblique):
    operator, rng = oblique[0].operator(oblique[1]).precise(), np.random.default_rng(0)
    kept = rng.random(operator.n_spots) < 0.05
    weights, slopes = kept * rng.random(len(kept)), rng.standard_normal((2, operator.n_rows))
    narrow = operator.narrowed(kept)
    assert narrow.forward(weights) == pytest.approx(operator.forward(weights), rel=1e-12)
    assert narrow.adjoint(slopes)[kept] == pytest.approx(operator.adjoint(slopes)[kept], rel=1e-9)


def test_each_final_table_is_filled_once(oblique, monkeypatch):
    source, fills, fill = oblique[0], [], IonKernel.fill
    monkeypatch.setattr(IonKernel, "fill", lambda *given: fills.append(fill(*given)))
    scenarios = [Scenario((n / 10, 0, 0)) for n in range(40)]
    sweep = Sweep(source, None, scenarios, [], np.zeros((1, 3)))
    weights = np.random.default_rng(0).random((3, source.n_spots))
    sweep.run(weights)
    first = sweep.beam_doses(weights, scenarios[0])
    assert len(fills) == 3 * 2
    weights *= 2
    assert sweep.beam_doses(weights, scenarios[0]) == pytest.approx(2 * first)
