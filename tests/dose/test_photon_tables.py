"""Photon beam tables against the stock engine, and what photons get from them."""

import numpy as np
import pytest
from pyRadPlan import PhotonPlan, calc_dose_influence, generate_stf

import scenmargin_plugin as sm
from scenmargin_plugin.model.scenarios import NOMINAL, Scenario
from scenmargin_plugin.toolkit.engines.choice import engine_for
from scenmargin_plugin.toolkit.engines.stock_source import StockEngine
from scenmargin_plugin.toolkit.machines.plans import machine_of

from support import BOX, final_source, stock_matrix, structure_on
from support.machines import final_doses
from support.reference import stock_indices

ERRORS = sm.ExplicitScenarios([(3, -2, 4)], [3.5])
BEAMS = {"radiation": "photons", "gantry": [0, 110, 230], "spot_mm": 7, "eval_mm": 4}


def photon_plan(gantry, width_mm, grid_mm=None, **settings):
    beams = {"gantry_angles": gantry, "couch_angles": [0] * len(gantry), "bixel_width": width_mm}
    if grid_mm:
        settings["dose_grid"] = {"resolution": dict.fromkeys("xyz", grid_mm)}
    # By default the toolkit keeps a random sample of the low doses, which is noise in a voxel.
    return PhotonPlan(prop_stf=beams, prop_dose_calc=settings | {"enable_dij_sampling": False})


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    """The box without its dose grid."""
    path = tmp_path_factory.mktemp("photons") / "box.toml"
    path.write_text(BOX.read_text())
    return path


@pytest.mark.parametrize(
    ("width_mm", "settings"),
    [
        (10, {}),
        pytest.param(7.3, {"force_penumbra": 3.0}, marks=pytest.mark.slow),
        pytest.param(5, {"geometric_lateral_cutoff": 30.0}, marks=pytest.mark.slow),
    ],
)
def test_tables_match_the_stock_engine_in_water(width_mm, settings):
    ct, cst = sm.load_case("example2-3d")
    stock = photon_plan([0], width_mm, 2.5, **settings)
    pln = sm.make_robust(stock, "worst_case", ERRORS)
    stf = generate_stf(ct, cst, pln)
    dij = calc_dose_influence(ct, cst, stf, pln)
    weights = np.random.default_rng(0).random(stf.total_number_of_bixels) ** 2
    body, scenario = structure_on(cst, cst.vois[-1], dij.dose_grid), dij.planned.scenarios[1]
    points_mm = body.grid.positions_mm(body.voxels)
    # The toolkit's tracer is not exact at the skin, where the dose rises by 15 % in a millimetre.
    deep = points_mm[:, 1] > points_mm[:, 1].min() + 10
    truth = (stock_matrix(ct, cst, stf, stock, scenario) @ weights)[body.voxels]
    operator = dij.source.operator({scenario: [body]})
    planned = operator.forward(weights).sum(axis=0)[operator.rows(scenario, body)]
    judged = final_doses(ct, cst, stf, pln, weights, points_mm, scenario)
    for found, most in ((planned, 0.015), (judged, 0.008)):
        assert np.abs(found - truth)[deep].max() < most * truth.max()
        assert found[deep].sum() == pytest.approx(truth[deep].sum(), rel=0.003)


@pytest.fixture(scope="module")
def three_beams(box):
    pln = sm.make_robust(photon_plan([20, 140, 260], 8, 4), "worst_case", ERRORS)
    stf = generate_stf(*box, pln)
    dij = calc_dose_influence(*box, stf, pln)
    body = structure_on(box[1], box[1].vois[-1], dij.dose_grid)
    return pln, stf, dij.source.operator({s: [body] for s in dij.planned.scenarios})


def test_the_adjoint_is_the_transpose(three_beams):
    operator, rng = three_beams[2].precise(), np.random.default_rng(0)
    weights, slopes = rng.random(operator.n_spots), rng.standard_normal((3, operator.n_rows))
    dose = operator.forward(weights)
    slopes *= dose > 1e-6 * dose.max()  # Rounding leaves less than none at the edge, which is cut.
    assert operator.adjoint(slopes) @ weights == pytest.approx((dose * slopes).sum(), rel=1e-10)
    assert np.abs(three_beams[2].forward(weights) - dose).max() < 1e-5 * dose.max()


def test_the_squared_adjoint_is_near_the_hessians_diagonal(three_beams):
    operator = three_beams[2]
    diagonal = operator.adjoint(np.ones((3, operator.n_rows)), squared=True)
    for spot in range(0, operator.n_spots, 13):
        column = operator.forward(1.0 * (np.arange(operator.n_spots) == spot))
        assert diagonal[spot] == pytest.approx((column**2).sum(), rel=0.2)


def test_a_random_error_is_the_mean_over_its_shifts(box, three_beams):
    pln, stf, _ = three_beams
    weights, rng = np.ones(stf.total_number_of_bixels), np.random.default_rng(0)
    points_mm, (nodes, shares) = (
        rng.uniform(-30, 30, (300, 3)),
        np.polynomial.hermite_e.hermegauss(7),
    )
    steps = [*np.ndindex(7, 7, 7)]
    shifts, blurred = [Scenario(tuple(2 * nodes[[*n]])) for n in steps], Scenario(random_mm=2.0)
    source = final_source(*box, stf, pln, 4)
    read = source.probe(points_mm, [*shifts, blurred]).doses(weights[None], [*shifts, blurred])
    doses = {scenario: dose.copy() for _, scenario, dose in read}
    mean = np.average([doses[s] for s in shifts], 0, shares[steps].prod(axis=1))
    assert np.abs(doses[blurred] - mean).max() < 0.005 * mean.max()
    assert np.abs(doses[NOMINAL] - mean).max() > 0.03 * mean.max()


def test_a_turn_about_the_beam_rolls_its_bixels():
    """The turn takes each point to another of the same depth."""
    ct, cst = sm.load_case("example2-3d")
    pln = sm.make_robust(photon_plan([0], 10), "nominal", "nomScen")
    stf, rng = generate_stf(ct, cst, pln), np.random.default_rng(0)
    weights, centre_mm = rng.random(stf.total_number_of_bixels), stf.beams[0].iso_center
    points_mm, turn = centre_mm + rng.uniform(-20, 20, (200, 3)), Scenario(rotation_deg=(0, 30, 0))
    turned = final_doses(ct, cst, stf, pln, weights, points_mm, turn)
    moved = final_doses(ct, cst, stf, pln, weights, turn.turned(points_mm, centre_mm))
    assert turned == pytest.approx(moved, abs=1e-3 * float(moved.max()))
    assert (
        np.abs(turned - final_doses(ct, cst, stf, pln, weights, points_mm)).max()
        > 0.1 * moved.max()
    )


@pytest.mark.parametrize(
    "setting",
    [{"use_custom_primary_photon_fluence": True}, {"kernel_cutoff": 60.0}, {"force_penumbra": 0.5}],
)
def test_what_tables_do_not_cover_takes_the_stock_engine_with_a_notice(box, three_beams, setting):
    with pytest.warns(sm.Notice, match=f"do not cover .*{next(iter(setting))}"):
        pln = sm.make_robust(photon_plan([20, 140, 260], 8, 4, **setting), "worst_case", ERRORS)
    assert isinstance(engine_for(pln).inner(machine_of(pln)), StockEngine)


@pytest.mark.slow
def test_a_plan_has_the_stock_engines_indices_in_shifted_scenarios_too(patient):
    (ct, cst), pln = sm.load_case(patient), photon_plan(BEAMS["gantry"], BEAMS["spot_mm"])
    results = sm.plan(patient, **BEAMS)
    (plan,), stf = (
        results.plans.values(),
        generate_stf(ct, cst, sm.make_robust(pln, "scenario_margin", sm.SetupScenarios(4, "axes"))),
    )
    for s in (0, int(plan.indices["CTV"]["D98"].argmin())):
        truths = stock_indices(ct, cst, stf, plan.weights, results.scenarios[s], ["CTV", "Cord"])
        for name, indices in truths.items():
            for label, truth in indices.items():
                assert plan.indices[name][label][s] == pytest.approx(truth, abs=0.6)


@pytest.mark.slow
def test_scenario_margins_give_nearly_the_ptv_plan(patient):
    """The paper's claim: a photon dose is nearly static."""
    modes = ["geometric_margin", "scenario_margin", "nominal"]
    ptv, margins, nominal = sm.compare(patient, modes, **BEAMS).plans.values()
    apart, unrelated = (np.abs(p.dose - ptv.dose)[ptv.dose > 30].mean() for p in (margins, nominal))
    assert apart < unrelated / 5
    assert margins.solve["objective"] == pytest.approx(ptv.solve["objective"], rel=0.02)
    for label, worst in (("D98", np.min), ("D2", np.max)):
        ours, theirs = (worst(plan.indices["CTV"][label]) for plan in (margins, ptv))
        assert ours == pytest.approx(theirs, abs=0.01 * 60)


@pytest.mark.slow
def test_photons_get_hot_spot_limits_rotations_courses_and_images():
    errors = {"setup_mm": 3, "directions": "axes", "random_mm": 1, "rotation_deg": [0, 0, 2]}
    results = sm.plan("lung", images="lung", phases=50, courses=40, **errors, **BEAMS)
    (plan,), target = results.plans.values(), results.shown[0]
    whole_gy = results.prescriptions_gy[target]
    assert results.settings["limit_hot_spots"]
    assert plan.hottest_gy[results.optimised].max() < 1.2 * whole_gy
    assert (
        plan.indices[target]["D98"][results.optimised & results.on_image(1)].min() > 0.85 * whole_gy
    )
    assert np.median(plan.course_indices[target]["D98"]) > 0.9 * whole_gy
    assert not [text for text in results.notices if "bixels" in text or "stay put" in text]
