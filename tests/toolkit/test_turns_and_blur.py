"""Rotations against the toolkit on other beams; random errors against sums over shifts."""

import itertools

import numpy as np
import pytest
from pyRadPlan import IonPlan, PhotonPlan, calc_dose_influence, generate_stf

import scenmargin_plugin as sm
from scenmargin_plugin.model.errors import ErrorSizes
from scenmargin_plugin.model.scenarios import NOMINAL, Scenario
from scenmargin_plugin.toolkit.scenarios.sets import scenario_set
from scenmargin_plugin.toolkit.scenarios.tables import scenario_model
from scenmargin_plugin.toolkit.spots.convert import frame_of, make_ray

from support import (
    assert_gradient,
    calculate,
    errors_of,
    explicit,
    final_source,
    proton_plan,
    rotation_of,
    stock_matrix,
)

TURNED = Scenario((2.0, -1.0, 3.0), 0.02, 0.0, (5.0, -8.0, 6.0))


def planned(box, model, engine="tables", **settings):
    pln = sm.make_robust(proton_plan(**settings), "scenario_margin", model, engine=engine)
    stf, dij = calculate(*box, pln)
    return stf, dij, pln, np.random.default_rng(0).random(stf.total_number_of_bixels) ** 4


def probed(source, weights, scenarios, points):
    found = source.probe(points, scenarios).doses(weights[None], scenarios)
    return {scenario: dose.copy() for _, scenario, dose in found}


def near_target(dij):
    points = dij.source.grid.positions_mm(np.arange(dij.source.grid.n_voxels))
    return points[np.abs(points).max(axis=1) < 28]


@pytest.mark.parametrize("engine", ["tables", "direct", "stock"])
@pytest.mark.parametrize(
    ("turn", "gantry", "couch"), [((0, 0, 10), 60, 0), ((0, 10, 0), 70, -10)], ids=["z", "y"]
)
def test_turning_the_patient_is_turning_the_gantry_or_the_couch_back(
    box, engine, turn, gantry, couch
):
    model = sm.ExplicitScenarios([(0, 0, 0)], rotation_deg=[turn])
    stf, dij, _, weights = planned(box, model, engine, gantry=[70], grid_mm=4)
    other = generate_stf(*box, pln := proton_plan([gantry], [couch], grid_mm=4))
    (beam,), (original,) = other.beams, stf.beams
    beam.iso_center = original.iso_center
    beam.rays = [
        make_ray(frame_of(beam), ray.ray_pos_bev[::2], ray.beamlets) for ray in original.rays
    ]
    unturned = sm.make_robust(pln, "nominal", "nomScen", engine=engine)
    truth = calc_dose_influence(*box, other, unturned).physical_dose.flat[0] @ weights
    nominal, found = (matrix @ weights for matrix in dij.physical_dose.flat)
    assert np.abs(nominal - truth).max() > 0.2 * truth.max()
    assert np.percentile(np.abs(found - truth), 99.9) < 1e-3 * truth.max()


def test_a_roll_about_the_beam_moves_its_spots(box):
    model = sm.ExplicitScenarios([(0, 0, 0)], rotation_deg=[(0, 30, 0)])
    stf, dij, _, weights = planned(box, model, "stock", gantry=[0], grid_mm=4)
    rolled, (c, s) = stf.model_copy(deep=True), (np.cos(np.pi / 6), np.sin(np.pi / 6))
    beam = rolled.beams[0]
    back = np.array([[c, -s], [s, c]])  # In (x, z), the inverse of a right-handed turn about y.
    beam.rays = [
        make_ray(frame_of(beam), back @ ray.ray_pos_bev[::2], ray.beamlets) for ray in beam.rays
    ]
    truth = stock_matrix(*box, rolled, proton_plan([0], grid_mm=4), NOMINAL) @ weights
    found = dij.physical_dose.flat[1] @ weights
    assert np.percentile(np.abs(found - truth), 99.9) < 1e-3 * truth.max()


def test_tables_agree_with_single_spots_under_any_rotation(box):
    model = sm.ExplicitScenarios([TURNED.iso_shift_mm], [2], rotation_deg=[TURNED.rotation_deg])
    _, dij, _, weights = planned(box, model, grid_mm=2)
    points = near_target(dij)
    tables = probed(dij.source, weights, [NOMINAL, TURNED], points)
    truth = probed(dij.source._matrices, weights, [TURNED], points)[TURNED]
    assert np.abs(tables[TURNED] - truth).mean() < 0.005 * truth.max()
    assert np.abs(tables[NOMINAL] - truth).mean() > 0.03 * truth.max()


@pytest.mark.slow
def test_the_stock_engine_blurs_a_turned_dose_by_shifts_across_the_beam(box):
    """Each shift moves the toolkit's tracing lattice, so both must take the same shifts."""
    model = sm.ExplicitScenarios([(2, -1, 3)], [2], rotation_deg=[(5, -8, 6)], random_mm=2)
    stf, dij, _, weights = planned(box, model, "stock", gantry=[70], grid_mm=4)
    points, frame = near_target(dij), rotation_of(stf.beams[0])
    truth = mean_over_shifts(dij.source, weights, points, frame, 2, TURNED, 3)
    found = probed(dij.source, weights, [TURNED, blurred := TURNED._replace(random_mm=2.0)], points)
    assert np.abs(found[blurred] - truth).mean() < 0.02 * np.abs(found[TURNED] - truth).mean()


def mean_over_shifts(source, weights, points, frame, sigma_mm, around=NOMINAL, order=7):
    nodes, shares = np.polynomial.hermite_e.hermegauss(order)
    shifts = {
        around._replace(iso_shift_mm=tuple(around.iso_shift_mm + frame @ (u, 0, v))): a * b
        for (u, a), (v, b) in itertools.product(
            zip(sigma_mm * nodes, shares / shares.sum(), strict=True), repeat=2
        )
    }
    return sum(
        shifts[s] * dose for s, dose in probed(source, weights, list(shifts), points).items()
    )


def test_random_errors_give_the_mean_over_gaussian_shifts(box):
    stf, dij, pln, weights = planned(box, sm.SetupScenarios(0, random_mm=3), gantry=[70], grid_mm=3)
    points, blurred = near_target(dij), Scenario(random_mm=3.0)
    final = final_source(*box, stf, pln, 3)
    truth = mean_over_shifts(final, weights, points, rotation_of(stf.beams[0]), 3)
    found = probed(final, weights, [NOMINAL, blurred], points)
    assert np.abs(found[blurred] - truth).max() < 0.003 * truth.max()
    assert np.abs(found[blurred] - truth).max() < 0.1 * np.abs(found[NOMINAL] - truth).max()
    exact = probed(dij.source._matrices, weights, [NOMINAL, blurred], points)
    change = (exact[blurred] - exact[NOMINAL]) - (truth - found[NOMINAL])
    assert np.abs(change).mean() < 0.1 * np.abs(truth - found[NOMINAL]).mean()
    # The dij's first scenario stays the sharp one.
    assert np.array_equal(
        dij.physical_dose.flat[0] @ weights, dij.source.total_dose(weights, NOMINAL)
    )


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["gaussian_spots", "bortfeld"])
def test_the_papers_models_turn_and_blur(engine):
    ct, cst = sm.load_case("example2")
    pln = IonPlan(radiation_mode="protons", prop_dose_calc={"engine": engine})
    couch = 90 if engine == "gaussian_spots" else 0
    pln.prop_stf = {"gantry_angles": [90], "couch_angles": [couch]}
    stf, dij = calculate(ct, cst, sm.make_robust(pln, "nominal", "nomScen"))
    source, weights = dij.source, np.random.default_rng(0).random(stf.total_number_of_bixels) ** 9
    points = source.grid.positions_mm(np.arange(source.grid.n_voxels))
    points = points[np.linalg.norm(points - source.centre_mm, axis=1) < 25]
    quarter, hair = (Scenario(rotation_deg=(0.0, 0.0, angle)) for angle in (90.0, 1e-6))
    found = probed(source, weights, [NOMINAL, quarter, hair, Scenario(random_mm=2.0)], points)
    x, y, z = (points - source.centre_mm).T
    truth = probed(source, weights, [NOMINAL], source.centre_mm + np.column_stack((-y, x, z)))
    top = found[NOMINAL].max()
    assert np.abs(found[hair] - found[NOMINAL]).max() < 1e-3 * top
    assert np.abs(found[quarter] - truth[NOMINAL]).max() < 1e-3 * top
    mean = mean_over_shifts(source, weights, points, rotation_of(stf.beams[0]), 2)
    assert np.abs(found[Scenario(random_mm=2.0)] - mean).max() < 1e-3 * top
    assert source.matrix(quarter) @ weights == pytest.approx(source.total_dose(weights, quarter))


@pytest.fixture(scope="module")
def everything(box):
    shifts, turns = [(3, 0, 0), (0, 2, -2), (3, 0, 0)], [(0, 0, 4), (3, -2, 0), (0, 0, 0)]
    model = sm.ExplicitScenarios(shifts, [0, 3, -3], rotation_deg=turns, random_mm=1.5)
    return model, *planned(box, model)


@pytest.mark.parametrize("mode", [m for m in sm.available_modes() if "voxelwise" not in m])
def test_every_mode_has_the_right_gradient_under_all_errors(box, everything, mode):
    model, _, dij, pln, weights = everything
    function = sm.objective_function(box[1], dij, sm.make_robust(pln, mode, model))
    assert_gradient(function, 30 * (weights + 0.1), np.random.default_rng(1))


def test_spots_follow_a_rotation(box):
    def rays(turn):
        pln = proton_plan([0], spot_mm=4)
        pln.prop_stf["iso_center"] = [0, 0, 60]
        model = sm.ExplicitScenarios([(0, 0, 0)], rotation_deg=[(0, turn, 0)])
        (beam,) = generate_stf(*box, sm.make_robust(pln, "worst_case", model)).beams
        return np.array([ray.ray_pos_bev[0] for ray in beam.rays])

    # About y, the target 60 mm below the isocentre swings 20 mm toward -x.
    assert rays(20).min() - rays(0).min() == pytest.approx(-20, abs=4)
    assert rays(20).max() == rays(0).max()


def test_the_models_list_their_rotations():
    def turns(model):
        return scenario_set(model).rotations_deg

    crossed = sm.SetupScenarios(3, "axes", 3.5, rotation_deg=2)
    assert (len(crossed.scenarios()), np.abs(turns(crossed)).max()) == (7 * 3 * 7, 2)
    assert turns(sm.SetupScenarios(0, rotation_deg=(0, 0, 2)))[:, 2].tolist() == [0, -2, 2]
    assert len(turns(scenario_model({"model": "wcScen", "rotation_deg": 1}))) == 9 + 6
    every = {"model": "wcScen", "combinations": "all", "rotation_deg": (0, 1, 0), "random_mm": 1}
    assert len(set(scenario_set(scenario_model(every)).scenarios)) == 81 * 3
    plain, turning = (
        scenario_model({"model": "rndScen", "n_samples": 3000, "rotation_deg": sd}) for sd in (0, 2)
    )
    assert errors_of(plain)[0] == pytest.approx(errors_of(turning)[0], abs=1e-9)
    assert turns(turning).std(axis=0) == pytest.approx([2] * 3, rel=0.05)
    preset = turns(explicit(ErrorSizes(3, 3.5, 2).preset()))
    assert np.linalg.norm(preset, axis=1) == pytest.approx([0] + [2] * 28)
    assert len(np.unique(preset, axis=0)) == 9
    sampled = np.linalg.norm(turns(explicit(ErrorSizes(3, 3.5, 2).drawn(3000))), axis=1)
    assert np.mean(sampled <= 2) == pytest.approx(0.95, abs=0.015)
    assert scenario_set(IonPlan(scenarios=crossed).scenarios).scenarios[-1].rotation_deg[2] == 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sm.SetupScenarios(3, rotation_deg=(1, 2)), "1 or 3 numbers"),
        (lambda: sm.SetupScenarios(3, rotation_deg=-1), "between 0 and 90"),
        (lambda: sm.SetupScenarios(3, random_mm=np.nan), "finite"),
        (lambda: sm.ExplicitScenarios([(1, 0, 0)], rotation_deg=[(0, 0, 1)] * 2), "each of 1"),
    ],
)
def test_bad_errors_are_refused(make, words):
    with pytest.raises(sm.InputError, match=words):
        make()


@pytest.mark.slow
def test_a_photon_beam_that_would_have_to_roll_is_mentioned(box, recwarn):
    pln = PhotonPlan(prop_stf={"gantry_angles": [0], "couch_angles": [0], "bixel_width": 15})
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", 8)}}
    for turn, rolls in (((0, 0, 1), False), ((1, 0, 1), True)):
        model = sm.ExplicitScenarios([(0, 0, 0)], rotation_deg=[turn])
        calculate(*box, sm.make_robust(pln, "worst_case", model, engine="stock"))
        assert any("square bixels" in str(notice.message) for notice in recwarn) == rolls
