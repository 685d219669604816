"""Margins on the toolkit's own spots, engine, scenario models and objectives."""

import numpy as np
import pytest
import SimpleITK as sitk
from pyRadPlan import CT, IonPlan, calc_dose_influence, fluence_optimization, generate_stf
from pyRadPlan import scenarios as models
from pyRadPlan.analysis import DVHCollection, QICollection
from pyRadPlan.io import load_data, save_data
from pyRadPlan.optimization import objectives as stock
from pyRadPlan.optimization.problems import get_problem_from_pln
from pyRadPlan.optimization.robustness import available_robustness

import scenmargin_plugin as sm
from scenmargin_plugin.toolkit.engines.stock_source import StockSource

from support import assert_gradient, calculate, with_objectives
from support.objectives import all_stock_objectives

MARGINS = ["geometric_margin", "scenario_margin", "beam_specific_margin", "radiological_margin"]
OPERATORS = [name for name in available_robustness() if name not in (*MARGINS, "scenario_stack")]


def stock_plan(scenarios="wcScen", **fields):
    return IonPlan(
        prop_stf={"gantry_angles": [90, 0], "couch_angles": [0, 0], "bixel_width": 10},
        prop_opt={"problem": "robust_fluence"},
        scenarios=scenarios,
        **fields,
    )


def with_robustness(cst, robustness, names=("CTV", "Cord")):
    cst = cst.model_copy(deep=True)
    for voi in cst.vois:
        for objective in voi.objectives if voi.name in names else ():
            objective.robustness = robustness
    return cst


def assert_is_the_toolkits(ct, cst, stf, dij, pln):
    """Compare value and gradient with the stock problem's, near 60 Gy in the hottest voxel."""
    options = {key: value for key, value in pln.prop_opt.items() if key != "problem"}
    problem = get_problem_from_pln(pln.model_copy(update={"prop_opt": options}))
    problem._ct, problem._cst, problem._stf, problem._dij = ct, cst, stf, dij
    problem._initialize()
    weights = np.random.default_rng(0).uniform(1, 3, dij.total_num_of_bixels)
    weights *= 65 / pln.result_dose_factor / (dij.physical_dose.flat[0] @ weights).max()
    value, gradient = sm.objective_function(cst, dij, pln, stf)(weights)
    assert value == pytest.approx(float(problem._objective_function(weights)), rel=1e-5)
    truth = problem._objective_gradient(weights)
    assert np.abs(gradient - truth).max() <= 1e-4 * np.abs(truth).max()


@pytest.fixture(scope="module")
def script(box):
    pln = stock_plan()
    return (*box, *calculate(*box, pln), pln)


def smooth_objectives(ct, cst):
    """The toolkit's DVH objectives take another quantile than a weighted one, in a few voxels."""
    cst = all_stock_objectives(ct, cst)
    for voi in cst.vois:
        voi.objectives = [o for o in voi.objectives if "DVH" not in o.name]
    return cst


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("convention", ["per_fraction", "total"])
def test_each_operator_has_the_toolkits_value_and_gradient(script, operator, convention):
    ct, cst, stf, dij, _ = script
    cst = with_robustness(smooth_objectives(ct, cst), operator)
    assert_is_the_toolkits(ct, cst, stf, dij, stock_plan(dose_convention=convention))


@pytest.mark.parametrize(
    "options",
    [
        {"max_approximation": "pnorm"},
        {"max_approximation": "pnorm", "p_norm": 4},
        {"max_approximation": "none"},
        {"convert_dose_objectives": False},
        {"apply_overlap": False},
    ],
)
def test_so_it_has_with_the_toolkits_options(script, options):
    ct, cst, stf, dij, pln = script
    pln = pln.model_copy(update={"prop_opt": pln.prop_opt | options})
    assert_is_the_toolkits(ct, with_robustness(cst, "composite_worst_case"), stf, dij, pln)


@pytest.mark.parametrize(
    "beside",
    [
        stock.MeanDose(quantity="rbe_x_dose", priority=1e3),
        stock.MeanDose(quantity="let_dose", priority=100, robustness="expected_value"),
        stock.Variance(priority=1e3),
        stock.MaxDVH(d=5, v_max=30, priority=1e3, robustness="objective_worst_case"),
    ],
    ids=["rbe", "let", "variance", "dvh"],
)
def test_so_it_has_with_other_objectives_and_idle_structures(script, beside):
    ct, cst, stf, dij, pln = script
    cst = with_objectives(cst, CTV=[stock.SquaredDeviation()], Body=[beside])
    assert_is_the_toolkits(ct, cst, stf, dij, pln)


@pytest.mark.parametrize("margin", MARGINS)
def test_a_margin_covers_better_than_the_nominal_plan_beside_a_stock_operator(script, margin):
    ct, plain, stf, dij, pln = script
    cst = with_robustness(with_robustness(plain, margin, ["CTV"]), "expected_value", ["Cord"])
    robust, nominal = (
        fluence_optimization(ct, each, stf, dij, pln, scenarios=True) for each in (cst, plain)
    )
    target = sitk.GetArrayFromImage(cst.vois[0].mask) > 0

    def worst_d95(result):
        doses = result.scenario_quantities["rbe_x_dose"][:7]
        return min(np.percentile(sitk.GetArrayFromImage(d.values)[target], 5) for d in doses)

    assert worst_d95(robust) > worst_d95(nominal) + 1
    function = sm.objective_function(cst, dij, pln, stf)
    assert_gradient(function, robust.fluence + 1, np.random.default_rng(0), 1e-7, 1e-5)


def test_margins_on_the_stock_dij_are_those_of_make_robust(script):
    ct, cst, stf, dij, pln = script
    weights = np.random.default_rng(0).uniform(10, 30, dij.total_num_of_bixels)
    ours = calc_dose_influence(
        ct, cst, stf, sm.make_robust(pln, "nominal", "wcScen", engine="stock")
    )
    assert isinstance(ours.source, StockSource)
    for margin in MARGINS:
        found = sm.objective_function(with_robustness(cst, margin), dij, pln)(weights)[0]
        truth = sm.objective_function(cst, ours, sm.make_robust(pln, margin, "wcScen"))(weights)[0]
        assert found == pytest.approx(truth, rel=1e-4)


def test_spots_that_ignore_the_range_error_are_mentioned(script):
    _, cst, stf, dij, pln = script
    with pytest.warns(sm.Notice, match="spots may not reach the target"):
        sm.objective_function(cst, dij, pln, stf)


def test_an_objectives_robustness_wins_over_the_plans_mode(script):
    _, cst, stf, dij, pln = script
    weights = np.full(dij.total_num_of_bixels, 20.0)

    def value(cst, **options):
        changed = pln.model_copy(update={"prop_opt": pln.prop_opt | options})
        return sm.objective_function(cst, dij, changed, stf)(weights)[0]

    by_objective = value(with_robustness(cst, "scenario_margin"))
    assert by_objective == value(cst, mode="scenario_margin") != value(cst)
    assert by_objective == value(with_robustness(cst, "scenario_margin"), mode="worst_case")
    assert value(with_robustness(cst, "nominal"), mode="worst_case") == value(cst)


@pytest.mark.parametrize("margin", MARGINS)
def test_a_margin_that_cannot_work_names_the_line_to_add(script, margin):
    ct, cst, stf, dij, pln = script
    cst, nominal = with_robustness(cst, margin), stock_plan("nomScen")
    with pytest.raises(sm.InputError, match=r'pln\.prop_opt = \{"problem": "robust_fluence"'):
        fluence_optimization(ct, cst, stf, dij, pln.model_copy(update={"prop_opt": {}}))
    with pytest.raises(sm.InputError, match=r'pln\.scenarios = "wcScen"'):
        fluence_optimization(ct, cst, stf, calc_dose_influence(ct, cst, stf, nominal), nominal)


@pytest.mark.parametrize("engine", ["HongPB", "scenarios_fast"])
def test_a_set_need_not_have_the_nominal_scenario(script, engine):
    ct, cst, stf, *_ = script
    errors = {"setup": [(4, 0, 0), (0, 0, -3), (9, 9, 9)]}
    listed = models.ScenarioSet.from_points(
        ["ct_phase", "setup", "range"], errors, weights=[2, 1, 0]
    )
    pln = stock_plan(listed)
    pln.prop_dose_calc = {"engine": engine, "dose_grid": {"resolution": dict.fromkeys("xyz", 5)}}
    dij = calc_dose_influence(ct, cst, stf, pln)
    result = fluence_optimization(ct, with_robustness(cst, "scenario_margin"), stf, dij, pln)
    assert sm.evaluate(ct, cst, stf, pln, result).worst("plan", "CTV", "D50", [0]) > 57
    if engine == "HongPB":
        with pytest.warns(sm.Notice, match="no nominal scenario"):
            assert_is_the_toolkits(ct, with_robustness(cst, "composite_worst_case"), stf, dij, pln)
        with pytest.raises(sm.InputError, match="include_nominal"):
            fluence_optimization(ct, with_robustness(cst, "geometric_margin"), stf, dij, pln)
    else:
        assert dij.scenario_labels()[dij.nominal_scenario_index()] == "nominal"


@pytest.fixture(scope="module")
def breathing(box):
    """In its second phase the target lies two voxels further along z, in the same water."""
    ct, cst = box
    ct = CT(cube_hu=sitk.JoinSeries([ct.cube_hu] * 2))
    moved = {"CTV": sitk.CyclicShift(cst.vois[0].mask, (0, 0, 2))}
    vois = [
        v.model_copy(
            update={"mask": sitk.JoinSeries([v.mask, moved.get(v.name, v.mask)]), "grid": ct.grid}
        )
        for v in cst.vois
    ]
    cst = cst.model_copy(update={"vois": vois, "ct_image": ct})
    pln = stock_plan(
        {"model": "nomScen", "ct_phase": {"phases": [0, 1], "probabilities": [0.7, 0.3]}}
    )
    pln.prop_dose_calc = {"dose_grid": box[0].grid}
    return ct, cst, *calculate(ct, cst, pln), pln


@pytest.mark.parametrize("operator", ["none", "expected_value", "composite_worst_case"])
def test_ct_phases_count_as_in_the_toolkit(breathing, operator):
    ct, cst, *rest = breathing
    assert_is_the_toolkits(ct, with_robustness(cst, operator), *rest)


@pytest.mark.parametrize("margin", MARGINS)
def test_over_ct_phases_with_a_static_dose_a_margin_is_the_itv(breathing, margin):
    _, cst, stf, dij, pln = breathing
    cst = with_objectives(cst, CTV=[stock.SquaredDeviation(robustness=margin)])
    weights = np.random.default_rng(0).uniform(10, 30, dij.total_num_of_bixels)
    masks = sitk.GetArrayFromImage(cst.vois[0].mask).reshape(2, -1) > 0
    misses = 1.1 * (dij.physical_dose.flat[0] @ weights)[masks.any(axis=0)] - 60
    value = sm.objective_function(cst, dij, pln, stf)(weights)[0]
    assert value == pytest.approx(np.sum(misses**2) / masks[0].sum(), rel=1e-5)


@pytest.mark.slow
def test_the_plugins_engine_takes_the_phases_that_the_model_names(breathing):
    ct, cst, _, _, pln = breathing
    plain = pln.model_copy(update={"prop_dose_calc": {}})
    for scenarios, shares in ((pln.scenarios, [0.7, 0.3]), ("nomScen", [0.5, 0.5])):
        _, dij = calculate(ct, cst, sm.make_robust(plain, "scenario_margin", scenarios))
        assert dij.scenarios.ct_phases().tolist() == [0, 1]
        assert dij.scenarios.weights == pytest.approx(shares)


@pytest.mark.parametrize("error", [{"rotation_deg": 2}, {"random_mm": 2}])
def test_the_stock_engine_refuses_the_errors_that_it_lacks(script, error):
    ct, cst, stf, *_ = script
    with pytest.raises(ValueError, match=r"'(rotation|random_setup)'.*not supported"):
        calc_dose_influence(ct, cst, stf, stock_plan(sm.SetupScenarios(3, "axes", **error)))


@pytest.fixture(scope="module")
def course(box):
    """A plan from `make_robust` with the toolkit's defaults, for 60 Gy(RBE) in 30 fractions."""
    pln = sm.make_robust(stock_plan(dose_convention="total"), "scenario_margin", "wcScen")
    stf, dij = calculate(*box, pln)
    return *box, stf, dij, pln, fluence_optimization(*box, stf, dij, pln, scenarios=True)


def test_weights_are_a_fractions_and_the_result_is_the_courses_with_its_rbe(course):
    ct, cst, stf, dij, pln, result = course
    target = sitk.GetArrayFromImage(cst.vois[0].mask) > 0
    stock_dij = calc_dose_influence(ct, cst, stf, stock_plan("nomScen"))
    fraction = stock_dij.compute_result_ct_grid(result.fluence)["physical_dose"].values
    assert sitk.GetArrayFromImage(fraction)[target].mean() == pytest.approx(2 / 1.1, rel=0.02)
    weighted = sitk.GetArrayFromImage(result["rbe_x_dose"].values)
    assert weighted[target].mean() == pytest.approx(60, rel=0.01)
    beams = [
        sitk.GetArrayFromImage(beam.values) for beam in result.beam_quantities["physical_dose"]
    ]
    assert 1.1 * sum(beams) == pytest.approx(weighted, abs=1e-3)

    two_gy = cst.model_copy(deep=True)
    for voi in two_gy.vois:
        voi.objectives = [objective.normalize_to_fraction_num(30) for objective in voi.objectives]
    per_fraction = pln.model_copy(update={"dose_convention": "per_fraction"})
    same = fluence_optimization(ct, two_gy, stf, dij, per_fraction)
    assert same.fluence == pytest.approx(result.fluence)
    judged = sm.evaluate(ct, cst, stf, pln, result)
    with pytest.warns(sm.Notice, match="those of one fraction"):
        one = sm.evaluate(ct, two_gy, stf, per_fraction, same)
    medians = [r.plans["scenario_margin"].indices["CTV"]["D50"][0] for r in (judged, one)]
    assert medians == pytest.approx([60, 2], rel=0.01)
    assert judged.dose_unit == "Gy(RBE)"


def test_the_toolkits_analysis_and_exporters_take_the_result_in_every_scenario(course, tmp_path):
    ct, cst, stf, _, pln, result = course
    judged = sm.evaluate(ct, cst, stf, pln, result).plans["scenario_margin"].indices["CTV"]["mean"]
    doses = [dose.values for dose in result.scenario_quantities["rbe_x_dose"]]
    assert len(doses) == len(result.scenario_labels) == 9
    for dose, mean_gy in zip(doses, judged, strict=False):
        assert len(DVHCollection.from_structure_set(cst, dose).dvhs) == 3
        found = QICollection.from_structure_set(cst, dose)["CTV"]["mean"].value
        assert found == pytest.approx(mean_gy, rel=0.01)
    save_data(
        ct=ct,
        cst=with_robustness(cst, "scenario_margin"),
        pln=pln,
        result=result,
        file_name=tmp_path / "plan.h5",
    )
    loaded = load_data(tmp_path / "plan.h5")
    assert sitk.Hash(loaded["result"].scenario_quantities["rbe_x_dose"][8].values) == sitk.Hash(
        doses[8]
    )
    assert loaded["cst"].vois[0].objectives[0].robustness == "scenario_margin"


def test_the_default_settings_take_beam_tables(course):
    """The toolkit's ``calc_let`` and ``calc_bio_dose`` are "auto", which asks for neither."""
    assert type(course[3].source).__name__ == "TableSource"


def test_matter_in_no_structure_counts_in_the_three_calls_and_in_the_commands(box):
    ct, cst = box
    hu = sitk.GetArrayFromImage(ct.cube_hu)
    hu[:, 0] = 1500  # A plate in front of the patient.
    plated = sitk.GetImageFromArray(hu)
    plated.CopyInformation(ct.cube_hu)
    cases = [box, (CT(cube_hu=plated), cst.model_copy(update={"ct_image": CT(cube_hu=plated)}))]
    pln = sm.make_robust(stock_plan(), "nominal", "nomScen")
    bare, behind = (max(generate_stf(*case, pln).beams[1].energies) for case in cases)
    assert behind > bare + 2
    quick = {"mode": "nominal", "gantry": 0, "spot_mm": 14, "setup_mm": 0, "eval_mm": 8}
    for asked, is_same in (({}, False), ({"count_outside": False}, True)):
        weights = (sm.plan(case, **quick, **asked).plans["nominal"].weights for case in cases)
        assert np.array_equal(*weights) == is_same
