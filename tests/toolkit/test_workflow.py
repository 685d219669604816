"""The toolkit's three calls on a robust plan."""

import copy
import pickle

import numpy as np
import pytest
import SimpleITK as sitk
from pyRadPlan import IonPlan, calc_dose_influence, fluence_optimization, generate_stf, load_tg119
from pyRadPlan.optimization import objectives as stock
from pyRadPlan.optimization.solvers import get_available_solvers

import scenmargin_plugin as sm

from support import (
    assert_gradient,
    calculate,
    doses_in,
    optimise,
    proton_plan,
    stock_matrix,
    structure_on,
    with_objectives,
)
from support.objectives import (
    Quartic,
    WeightedQuartic,
    all_stock_objectives,
    gradient_image,
    in_mode,
)

SOLVERS = [
    "scaled_lbfgs",
    "scipy",
    pytest.param(
        "ipopt",
        marks=[
            pytest.mark.slow,
            pytest.mark.skipif(
                "ipopt" not in get_available_solvers(), reason="ipyopt is not installed"
            ),
        ],
    ),
]


@pytest.fixture(scope="module")
def weights(robust):
    """Random weights that give the target 60 Gy on average."""
    _, cst, stf, dij, _ = robust
    weights = np.random.default_rng(0).uniform(1, 3, stf.total_number_of_bixels)
    return weights * 60 / doses_in("CTV", cst, dij, weights)[0].mean()


@pytest.mark.slow
def test_the_documented_example_beats_the_nominal_plan():
    ct, cst = load_tg119()
    pln = IonPlan(radiation_mode="protons")
    pln.prop_stf = {"gantry_angles": [90, 270], "couch_angles": [0, 0]}
    pln = sm.make_robust(pln, mode="scenario_margin", scenarios=sm.SetupScenarios(radius_mm=5))
    stf = generate_stf(ct, cst, pln)
    dij = calc_dose_influence(ct, cst, stf, pln)
    weights = fluence_optimization(ct, cst, stf, dij, pln, opt_info=(info := {})).fluence
    assert info["result_info"]["objective"] == pytest.approx(
        sm.objective_function(cst, dij, pln)(weights)[0]
    )
    nominal, _ = optimise(ct, cst, stf, dij, in_mode(pln, "nominal"))
    results = sm.evaluate(ct, cst, stf, pln, {"margin": weights, "none": nominal})
    # Toward the core, both plans give up the target's edge. Along it, only the margin covers.
    along = np.array([abs(scenario.iso_shift_mm[2]) == 5 for scenario in results.scenarios])
    covered = [results.worst(plan, "OuterTarget", "D98", along) for plan in results.plans]
    assert covered[0] > covered[1] + 2
    assert results.worst("margin", "Core", "D2") < results.worst("none", "Core", "D2") - 2
    assert dij.dose_grid.resolution_vector.tolist() == [2.5] * 3


@pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("mode", sm.available_modes())
def test_all_objectives_work_in_every_mode_with_every_solver(robust, weights, mode, solver):
    ct, cst, stf, dij, pln = robust
    cst, pln = all_stock_objectives(ct, cst), in_mode(pln, mode, solver=solver, max_iter=25)
    function = sm.objective_function(cst, dij, pln)
    uniform = min(
        function(np.full(len(weights), weights.mean() * k))[0] for k in (0.8, 0.9, 1, 1.1)
    )
    weights, info = optimise(ct, cst, stf, dij, pln)
    assert weights.min() >= 0
    assert info["objective"] == pytest.approx(function(weights)[0])
    assert info["objective"] < 0.5 * uniform


@pytest.mark.parametrize("solver", SOLVERS[1:])
@pytest.mark.slow
def test_the_solvers_find_the_same_optimum(robust, solver):
    *data, pln = robust
    default = optimise(*data, pln)[1]
    other = optimise(*data, in_mode(pln, "scenario_margin", solver=solver, max_iter=250))[1]
    assert default["converged"]
    assert other["converged"] or other["num_iter"] >= 250
    assert default["objective"] < 1.01 * other["objective"] < 1.05 * default["objective"]


@pytest.mark.parametrize("mode", sm.available_modes())
def test_gradients_through_the_real_engine(robust, weights, mode):
    ct, cst, _, dij, pln = robust
    cst = all_stock_objectives(ct, cst)
    cst.vois[0].objectives += [sm.PoissonTCP(), sm.DosePainting(prescription=gradient_image(ct))]
    cst.vois[1].objectives += [sm.SerialityNTCP(d50=30), sm.GeneralizedEUD(a=6)]
    function = sm.objective_function(cst, dij, in_mode(pln, mode, partial_volumes=True))
    assert_gradient(function, weights, np.random.default_rng(0), 1e-7, 1e-5)


@pytest.mark.slow
def test_new_objectives_on_the_same_dij_get_whole_doses(box, weights):
    ct, cst = box
    first = with_objectives(cst, CTV=[stock.SquaredDeviation()])
    pln = sm.make_robust(
        proton_plan(grid_mm=4), "expected_value", sm.SetupScenarios(4, "axes"), engine="stock"
    )
    stf, dij = calculate(ct, first, pln)
    assert len(dij.source._held[dij.planned.scenarios[3]].voxels) == len(cst.vois[0].indices)

    second = with_objectives(cst, Body=[stock.SquaredDeviation(d_ref=0)])
    doses = [
        stock_matrix(ct, cst, stf, proton_plan(grid_mm=4), s) @ weights
        for s in dij.planned.scenarios
    ]
    body = structure_on(cst, cst.vois[2], dij.dose_grid).voxels
    expected = pln.scenarios.scenarios().weights @ [np.mean(dose[body] ** 2) for dose in doses]
    assert sm.objective_function(second, dij, in_mode(pln, "expected_value", "body"))(weights)[
        0
    ] == pytest.approx(expected)
    for same in (dij, pickle.loads(pickle.dumps(dij)), copy.deepcopy(dij)):
        result = same.compute_result_ct_grid(weights, scenario_index=3)["physical_dose"].values
        assert sitk.GetArrayFromImage(result).ravel() == pytest.approx(doses[3], abs=1e-4)


def test_modes_mix_additively_and_the_outer_contour_stays_nominal(robust, weights):
    _, cst, _, dij, pln = robust
    target, cord, body = (voi.objectives for voi in cst.vois)

    def value(mode, *structures, **objectives):
        alone = in_mode(pln, mode, *structures, apply_overlap=False)
        return sm.objective_function(with_objectives(cst, **objectives), dij, alone)(weights)[0]

    parts = (
        value("scenario_margin", CTV=target)
        + 2 * value("worst_case", Cord=cord)
        + value("nominal", Body=body)
    )
    wrapped = [cord[0].model_copy(update={"priority": 2 * cord[0].priority})]
    wrapped[0].robustness = "COWC"
    assert value("scenario_margin", CTV=target, Cord=wrapped, Body=body) == pytest.approx(parts)
    assert value("worst_case", "Body", Body=body) != pytest.approx(
        value("nominal", Body=body), rel=1e-6
    )


@pytest.mark.slow
def test_the_callers_objects_are_unchanged(box):
    ct, cst = box[0], all_stock_objectives(*box)
    plain = proton_plan([90], spot_mm=14)
    for engine in ("tables", "direct", "stock"):
        pln = sm.make_robust(
            plain, "beam_specific_margin", sm.ExplicitScenarios([(3, 2, 1)], [0]), engine=engine
        )
        stf = generate_stf(ct, cst, pln)

        def state(stf=stf, pln=pln):
            objectives = [
                (repr(o), len(o._resampled_image_reference_cache))
                for v in cst.vois
                for o in v.objectives
            ]
            masks = [sitk.Hash(image) for image in (ct.cube_hu, *(voi.mask for voi in cst.vois))]
            return (
                masks,
                objectives,
                repr(stf.model_dump()),
                repr(pln.model_dump()),
                repr(plain.model_dump()),
            )

        before = state()
        weights, _ = optimise(ct, cst, stf, calc_dose_influence(ct, cst, stf, pln), pln)
        sm.evaluate(ct, cst, stf, pln, weights, scenarios=pln.scenarios)
        assert state() == before
    assert plain == proton_plan([90], spot_mm=14)


def test_a_users_objective_needs_the_hook_only_for_margins(on_grid, weights):
    _, cst, _, dij, pln = on_grid
    plain, hooked = (with_objectives(cst, CTV=[kind()]) for kind in (Quartic, WeightedQuartic))
    expected = pln.scenarios.scenarios().weights @ np.mean(
        (doses_in("CTV", cst, dij, weights) - 60) ** 4, axis=1
    )
    for each in (plain, hooked):
        assert sm.objective_function(each, dij, in_mode(pln, "expected_value"))(weights)[
            0
        ] == pytest.approx(expected)
    assert_gradient(
        sm.objective_function(hooked, dij, in_mode(pln, "beam_specific_margin")),
        weights,
        np.random.default_rng(0),
    )
    with pytest.raises(sm.InputError, match=r"'Quartic' of 'CTV'.*compute_weighted"):
        sm.objective_function(plain, dij, pln)


@pytest.mark.parametrize("mode", ["nominal", "scenario_margin", "worst_case"])
@pytest.mark.slow
def test_hard_constraints_hold_on_real_doses(on_grid, mode):
    ct, cst, stf, dij, pln = on_grid
    target, cord, body = (voi.objectives for voi in cst.vois)
    cst = with_objectives(
        cst,
        CTV=[*target, sm.MinDoseConstraint(dose_gy=59.5)],
        Cord=[*cord, sm.MaxDoseConstraint(dose_gy=55)],
        Body=body,
    )
    weights, info = optimise(ct, cst, stf, dij, in_mode(pln, mode))
    held = slice(1 if mode == "nominal" else None)
    missed = max(
        59.5 - doses_in("CTV", cst, dij, weights)[held].min(),
        doses_in("Cord", cst, dij, weights)[held].max() - 55,
        0,
    )
    assert info["converged"]
    assert info["max_violation_gy"] == pytest.approx(missed, abs=60 * 2**-21)  # Single precision.
    assert missed < 0.006


@pytest.mark.slow
def test_conflicting_constraints_are_reported(robust):
    ct, cst, stf, dij, pln = robust
    cst = with_objectives(
        cst,
        CTV=[
            stock.SquaredDeviation(),
            sm.MinDoseConstraint(dose_gy=60),
            sm.MaxDoseConstraint(dose_gy=50),
        ],
    )
    with pytest.warns(sm.Notice, match="conflict"):
        info = optimise(ct, cst, stf, dij, pln)[1]
    assert info["constraints_conflict"]
    assert info["max_violation_gy"] >= 5


@pytest.mark.slow
def test_a_painted_prescription_moves_with_the_patient(on_grid):
    ct, cst, stf, dij, pln = on_grid
    cst = with_objectives(cst, CTV=[sm.DosePainting(prescription=gradient_image(ct))])
    weights, _ = optimise(ct, cst, stf, dij, in_mode(pln, "beam_specific_margin"))
    wanted = sitk.GetArrayFromImage(gradient_image(ct)).ravel()[cst.vois[0].indices_numpy]
    # A dose that stood still would miss by 2 Gy in the two shifts along x.
    assert np.abs(doses_in("CTV", cst, dij, weights) - wanted).mean(axis=1).max() < 0.5


def test_a_margin_mode_says_that_it_ignores_range_errors(box):
    pln = sm.make_robust(
        proton_plan([90], spot_mm=14), "scenario_margin", sm.SetupScenarios(0, range_percent=3)
    )
    with pytest.warns(sm.Notice, match="do not account for range errors"):
        optimise(*box, *calculate(*box, pln), pln)


@pytest.mark.slow
def test_a_mode_or_spots_without_effect_are_mentioned(robust):
    ct, cst, stf, dij, pln = robust
    left_out = [stock.SquaredDeviation(robustness="nominal")]
    with pytest.warns(sm.Notice, match="No objective takes the plan's mode"):
        optimise(
            ct,
            with_objectives(cst, CTV=left_out),
            stf,
            dij,
            in_mode(pln, "worst_case", solver={"tolerance": 0.5}),
        )
    with pytest.warns(sm.Notice, match="may not cover every scenario"):
        calculate(ct, cst, pln.model_copy(update={"prop_stf": {"bixel_width": 15}}))


def test_the_stock_problem_refuses_constraints_and_takes_the_plugins_dij(box):
    ct, cst = box
    pln = proton_plan([90], spot_mm=14, grid_mm=6)
    pln.prop_opt = {"solver": "scipy", "max_iter": 3}
    robust = sm.make_robust(pln, "nominal", sm.ExplicitScenarios([(8, 8, 8)]))
    stf, dij = calculate(ct, cst, robust)
    with pytest.raises(sm.InputError, match='"problem": "robust_fluence"'):
        fluence_optimization(ct, with_objectives(cst, CTV=[sm.MaxDoseConstraint()]), stf, dij, pln)
    plain, averaged = (
        fluence_optimization(
            ct, with_objectives(cst, CTV=[stock.SquaredDeviation(robustness=name)]), stf, dij, pln
        ).fluence
        for name in ("none", "expected_value")
    )
    assert np.abs(plain - averaged).max() > 0.1 * plain.max()


def test_a_dij_for_other_scenarios_or_spots_is_refused(robust):
    ct, cst, stf, dij, pln = robust
    with pytest.raises(sm.InputError, match="only the nominal one"):
        optimise(ct, cst, stf, calc_dose_influence(ct, cst, stf, proton_plan()), pln)
    with pytest.raises(sm.InputError, match="other scenarios"):
        optimise(ct, cst, stf, dij, sm.make_robust(pln, "worst_case", sm.SetupScenarios(3, "axes")))
    with pytest.raises(sm.InputError, match=r"RBE of 1, but the plan's is 1\.1"):
        optimise(ct, cst, stf, dij, sm.make_robust(pln, "worst_case", pln.scenarios, rbe=1.1))
    with pytest.raises(sm.InputError, match="spots"):
        optimise(ct, cst, generate_stf(ct, cst, proton_plan()), dij, pln)


@pytest.mark.parametrize(
    ("part", "change", "cause"),
    [
        ("prop_opt", {"mode": "minimax"}, "Known: nominal, geometric_margin"),
        ("prop_opt", {"structures": ["Chord"]}, "Did you mean 'Cord'"),
        ("prop_opt", {"exponnent": 3}, "unknown setting 'exponnent'"),
        ("prop_opt", {"solver": "snopt"}, "Unknown solver"),
        ("prop_opt", {"solver": {"name": "scipy", "tolerence": 1}}, "tolerence"),
        ("prop_opt", {"rbe": 1.1}, "unknown setting 'rbe'"),
        ("prop_stf", {"bixel_widht": 3}, "Did you mean 'bixel_width'"),
        ("prop_stf", {"couch_angles": [0]}, "a gantry and a couch angle"),
        ("prop_stf", {"bixel_width": 0.01}, "limit"),
        ("prop_dose_calc", {"cutoff": 3}, "Unknown setting"),
        ("prop_dose_calc", {"lateral_model": "multi"}, "no data"),
        (
            "prop_dose_calc",
            {"dose_grid": {"resolution": dict.fromkeys("xyz", 45)}},
            "'CTV' has no voxel on the 45 mm",
        ),
        ("prop_dose_calc", {"dose_grid": {"resolution": dict.fromkeys("xyz", 0.05)}}, "limit"),
    ],
)
def test_bad_settings_are_refused(robust, part, change, cause):
    ct, cst, *_, pln = robust
    pln = pln.model_copy(update={part: getattr(pln, part) | change})
    with pytest.raises(sm.InputError, match=cause):
        optimise(ct, cst, *calculate(ct, cst, pln), pln)


def test_bad_cases_are_refused(robust):
    ct, cst, stf, dij, pln = robust
    with pytest.raises(sm.InputError, match="No structure is a target"):
        generate_stf(ct, cst.model_copy(update={"vois": cst.vois[1:]}), pln)
    with pytest.raises(sm.InputError, match="No structure has an objective"):
        optimise(ct, with_objectives(cst), stf, dij, pln)
    direct = sm.make_robust(pln, "nominal", "nomScen", engine="direct")
    with pytest.raises(sm.InputError, match="needs beam tables"):
        calculate(ct, with_objectives(cst, CTV=[stock.MeanDose(quantity="let_dose")]), direct)
    with pytest.raises(sm.InputError, match="has no RBE"):
        optimise(
            ct, with_objectives(cst, CTV=[stock.MeanDose(quantity="rbe_x_dose")]), stf, dij, pln
        )
    with pytest.raises(sm.InputError, match='bio_model = "none"'):
        sm.make_robust(IonPlan(radiation_mode="carbon"), "worst_case", "wcScen")
    with pytest.raises(sm.InputError, match="cover the whole structure"):
        optimise(ct, with_objectives(cst, CTV=[sm.DosePainting()]), stf, dij, pln)
