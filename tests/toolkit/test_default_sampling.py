"""The toolkit's three calls where no dose grid is set, and the choice of route."""

import pickle
import warnings

import numpy as np
import pytest
from pyRadPlan import calc_dose_influence, generate_stf
from pyRadPlan.optimization import objectives as stock

import scenmargin_plugin as sm
from scenmargin_plugin.dose.pencil_beams import DirectEngine, IonTables
from scenmargin_plugin.toolkit.case import case_from
from scenmargin_plugin.toolkit.engines.choice import engine_for
from scenmargin_plugin.toolkit.engines.stock_source import StockEngine
from scenmargin_plugin.toolkit.machines.plans import machine_of

from support import assert_gradient, calculate, optimise, proton_plan, with_objectives
from support.objectives import (
    Quartic,
    WeightedQuartic,
    all_stock_objectives,
    gradient_image,
    in_mode,
)


@pytest.fixture(scope="module")
def fine(box):
    pln = sm.make_robust(proton_plan(), "scenario_margin", sm.SetupScenarios(4, "axes"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", sm.Notice)
        return (*box, *calculate(*box, pln), pln)


@pytest.fixture(scope="module")
def weights(fine):
    return optimise(*fine)[0] * np.random.default_rng(0).uniform(0.8, 1.2) + 1


@pytest.mark.parametrize(
    ("grid_mm", "settings", "options", "expected"),
    [
        (None, {}, {}, (2.5, IonTables, True, IonTables)),
        (4, {}, {}, (4, IonTables, False, IonTables)),
        (None, {}, {"engine": "direct"}, (2.5, DirectEngine, False, DirectEngine)),
        (None, {}, {"engine": "stock"}, (5, StockEngine, False, IonTables)),
        (None, {"calc_let": True}, {}, (5, StockEngine, False, IonTables)),
        (None, {"dosimetric_lateral_cutoff": 0.9}, {}, (5, StockEngine, False, StockEngine)),
    ],
)
def test_the_engines(box, grid_mm, settings, options, expected):
    """The optimiser's step, its engine and whether that scatters points; and the final engine."""
    pln = sm.make_robust(proton_plan(grid_mm=grid_mm, **settings), "nominal", "nomScen", **options)
    engine = engine_for(pln).inner(machine_of(pln))
    step_mm = max(engine.grid_for(case_from(*box)).spacing_mm)
    assert (step_mm, type(engine), engine.scatters_points, type(engine.final(2))) == expected


@pytest.mark.parametrize(
    ("grid_mm", "spot_mm", "coarse"), [(2.5, 4, False), (3, 5, True), (3, 14, False), (4, 14, True)]
)
def test_a_grid_too_coarse_for_the_spots_is_mentioned(box, recwarn, grid_mm, spot_mm, coarse):
    calculate(*box, sm.make_robust(proton_plan([90], None, spot_mm, grid_mm), "nominal", "nomScen"))
    assert any("too coarse" in str(caught.message) for caught in recwarn) == coarse


@pytest.mark.parametrize("mode", sm.available_modes())
def test_every_objective_has_its_gradient_in_every_mode(fine, weights, mode):
    ct, cst, _, dij, pln = fine
    cst = all_stock_objectives(ct, cst)
    cst.vois[0].objectives += [sm.PoissonTCP(), sm.DosePainting(prescription=gradient_image(ct))]
    cst.vois[1].objectives += [sm.SerialityNTCP(d50=30), sm.GeneralizedEUD(a=6)]
    function = sm.objective_function(cst, dij, in_mode(pln, mode))
    assert_gradient(function, weights, np.random.default_rng(0), 1e-7, 1e-5)


@pytest.mark.parametrize("mode", ["scenario_margin", "beam_specific_margin"])
def test_a_margin_mode_is_the_geometric_margin_where_the_dose_is_static(mode):
    """Shifts along the flat face of a water block move nothing but the patient."""
    ct, cst = sm.load_case("example2-3d")
    objectives = [
        stock.SquaredDeviation(),
        sm.GeneralizedEUD(a=-8),
        stock.MinDVH(d=70, v_min=80),
        sm.DosePainting(prescription=gradient_image(ct)),
    ]
    shifts = sm.ExplicitScenarios([(3.3, 0, 1), (-2, 0, 4.7), (-2, 0, 4.7), (0.4, 0, -6)])
    pln = sm.make_robust(proton_plan([0]), mode, shifts)
    stf, dij = calculate(ct, cst, pln)
    weights = np.random.default_rng(0).uniform(0, 1000, stf.total_number_of_bixels)
    for objective in objectives:
        aims = with_objectives(cst, CTV=[objective])
        (value, gradient), (ptv, ptv_gradient) = (
            sm.objective_function(aims, dij, in_mode(pln, each))(weights)
            for each in (mode, "geometric_margin")
        )
        assert value == pytest.approx(ptv, rel=1e-4)
        assert np.abs(gradient - ptv_gradient).max() < 1e-3 * np.abs(gradient).max()


def test_the_ptv_of_scattered_points_is_the_union_of_the_moved_structures():
    """Without dose, the objective is the prescription squared, times the PTV over the CTV."""
    ct, cst = sm.load_case("example2-3d")
    cst = with_objectives(cst, CTV=[stock.SquaredDeviation(d_ref=1)])
    shifts = sm.ExplicitScenarios([(0.7, 0, 0), (0, 0, 4)])
    pln = sm.make_robust(proton_plan([0]), "geometric_margin", shifts)
    stf, dij = calculate(ct, cst, pln)
    value, _ = sm.objective_function(cst, dij, pln)(np.zeros(stf.total_number_of_bixels))
    assert value == pytest.approx(1 + 0.7 / 30 + 4 / 30, rel=0.003)


def test_the_objective_is_that_of_the_true_dose(fine, weights):
    ct, cst, stf, dij, pln = fine
    cst = with_objectives(
        cst, CTV=[stock.MeanDose(f_diff="linear")], Cord=[stock.MeanDose(f_diff="linear")]
    )
    plan = sm.evaluate(ct, cst, stf, pln, weights, scenarios=pln.scenarios).plans["scenario_margin"]
    means = plan.indices["CTV"]["mean"] + plan.indices["Cord"]["mean"]
    for same in (dij, pickle.loads(pickle.dumps(dij))):
        value, _ = sm.objective_function(cst, same, in_mode(pln, "expected_value"))(weights)
        assert value == pytest.approx(pln.scenarios.scenarios().weights @ means, rel=0.002)


def test_a_users_objective_works_with_and_without_weights(fine, weights):
    _, cst, _, dij, pln = fine
    for kind, mode in ((Quartic, "worst_case"), (WeightedQuartic, "radiological_margin")):
        function = sm.objective_function(
            with_objectives(cst, CTV=[kind()]), dij, in_mode(pln, mode)
        )
        assert_gradient(function, weights, np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "cord_gy"), [("nominal", 50), ("worst_case", 60)])
def test_hard_constraints_hold_between_the_optimisers_points(fine, mode, cord_gy):
    """Under shifts the cord comes to where the target is, so it can be held little lower."""
    ct, cst, stf, dij, pln = fine
    target, cord, body = (voi.objectives for voi in cst.vois)
    cst = with_objectives(
        cst,
        CTV=[*target, sm.MinDoseConstraint(dose_gy=58)],
        Cord=[*cord, sm.MaxDoseConstraint(dose_gy=cord_gy)],
        Body=body,
    )
    weights, info = optimise(ct, cst, stf, dij, in_mode(pln, mode))
    (plan,) = sm.evaluate(ct, cst, stf, pln, weights, scenarios=pln.scenarios).plans.values()
    held = slice(1 if mode == "nominal" else None)
    assert info["converged"]
    assert plan.dvhs["CTV"][held].min() > 58 - 0.02 * 60
    assert plan.dvhs["Cord"][held].max() < cord_gy + 0.02 * 60


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["scipy", "scaled_lbfgs"])
@pytest.mark.parametrize("mode", sm.available_modes())
def test_every_mode_is_solved(fine, mode, solver):
    ct, cst, stf, dij, pln = fine
    cst = all_stock_objectives(ct, cst)
    pln = in_mode(pln, mode, solver=solver, max_iter=25, limit_hot_spots=True)
    function, ones = sm.objective_function(cst, dij, pln), np.ones(stf.total_number_of_bixels)
    with pytest.warns(sm.Notice, match="stopped before converging"):
        weights, info = optimise(ct, cst, stf, dij, pln)
    assert info["objective"] == pytest.approx(function(weights)[0], rel=1e-5)
    assert info["objective"] < 0.5 * min(function(k * ones)[0] for k in np.geomspace(10, 3000, 25))


@pytest.mark.parametrize("grid_mm", [None, 4])
def test_an_extra_margin_gives_the_ptv_of_longer_shifts(box, grid_mm):
    ct, cst = box
    cst = with_objectives(cst, CTV=[stock.SquaredDeviation(d_ref=60, priority=1)])

    def plan(radius_mm, extra_mm):
        pln, shifts = proton_plan(grid_mm=grid_mm), sm.SetupScenarios(radius_mm, "axes")
        return sm.make_robust(pln, "geometric_margin", shifts, extra_margin_mm=extra_mm)

    stf = generate_stf(ct, cst, plan(4, 4))
    weights = np.random.default_rng(0).uniform(0, 100, stf.total_number_of_bixels)
    widened, longer, plain = (
        sm.objective_function(cst, calc_dose_influence(ct, cst, stf, pln), pln)(weights)[0]
        for pln in (plan(4, 4), plan(8, 0), plan(4, 0))
    )
    assert widened == pytest.approx(longer, rel=1e-4)
    assert widened > 1.2 * plain


def test_a_structure_with_nothing_left_is_refused_before_any_work(box):
    ct, cst = box
    covered = cst.vois[0].model_copy(update={"name": "Inner", "overlap_priority": 99})
    pln = sm.make_robust(proton_plan(), "nominal", "nomScen")
    with pytest.raises(sm.InputError, match="'Inner' has no voxel left"):
        generate_stf(ct, cst.model_copy(update={"vois": [*cst.vois, covered]}), pln)
