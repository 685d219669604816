"""What a plan is judged on: true doses, whatever the optimiser saw."""

from unittest.mock import patch

import numpy as np
import pytest
import SimpleITK as sitk
from pyRadPlan import generate_stf
from scipy.ndimage import map_coordinates

import scenmargin_plugin as sm
from scenmargin_plugin.evaluation import evaluator
from scenmargin_plugin.model.errors import ErrorSizes
from scenmargin_plugin.model.sampling import FINAL
from scenmargin_plugin.report.tables import decision_rows
from scenmargin_plugin.study.opening import open_case

from support import BOX, as_objects, explicit
from support.reference import stock_indices

OBLIQUE = {"gantry": [65, 340], "couch": [0, 25], "spot_mm": 7, "range_percent": 3}


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """The results, and (ct, cst, stf, pln, weights)."""
    case = BOX
    results = sm.plan(case, mode="worst_case", **OBLIQUE)
    ct, cst, pln = as_objects(case, **OBLIQUE)
    stf = generate_stf(ct, cst, pln)
    return results, (ct, cst, stf, pln, results.plans["worst_case"].weights / 30)


def indices(results):
    (plan,) = results.plans.values()
    return np.array(
        [indices[label] for indices in plan.indices.values() for label in ("D98", "D2")]
    )


@pytest.mark.slow
def test_indices_are_the_stock_toolkits_on_the_ct_cut_small(planned):
    results, (ct, cst, stf, _, weights) = planned
    found = results.plans["worst_case"].indices
    for s in (0, found["CTV"]["D98"].argmin()):
        truths = stock_indices(ct, cst, stf, 30 * weights, results.scenarios[s], ["CTV", "Cord"])
        for name, structure_truths in truths.items():
            for label, truth in structure_truths.items():
                assert found[name][label][s] == pytest.approx(truth, abs=0.02 * 60)
    assert not [notice for notice in results.notices if "view" in notice or "coarse" in notice]


def test_indices_move_neither_with_the_pictures_grid_nor_with_the_step(planned):
    plan, errors = planned[1], explicit(ErrorSizes(6, 5).drawn(4))
    usual, coarse = (sm.evaluate(*plan, scenarios=errors, eval_mm=mm) for mm in (None, 5))
    assert (usual.grid.spacing_mm, coarse.grid.spacing_mm) == ((2, 2, 2), (5, 5, 5))
    assert np.array_equal(indices(usual), indices(coarse))
    half = FINAL._replace(step_mm=FINAL.step_mm / 2, least_points=8 * FINAL.least_points)
    with patch.object(evaluator, "_sampling", lambda *_: half):
        moved = np.abs(indices(sm.evaluate(*plan, scenarios=errors)) - indices(usual))
    assert 0 < moved.max() < 0.01 * 60


def test_the_hottest_volume_and_the_extremes_are_those_of_a_fine_cube(planned):
    results = sm.evaluate(*planned[1], scenarios=sm.ExplicitScenarios([(4, 0, 3)], [3]), eval_mm=1)
    (plan,) = results.plans.values()
    assert plan.hottest_gy[0] == pytest.approx(np.sort(plan.dose, axis=None)[-100], abs=0.15)
    cell = np.rint(plan.hottest_at_mm[0] - results.grid.origin_mm).astype(int)
    assert plan.dose[tuple(cell[::-1])] == pytest.approx(plan.dose.max(), abs=0.5)
    assert plan.hottest_in[0][-1] == "Body"
    assert plan.integral_gy_l[0] == pytest.approx(plan.dose.sum(dtype=float) * 1e-6, rel=0.01)
    ct, cst = planned[1][:2]
    cells = np.argwhere(sitk.GetArrayFromImage(cst.vois[0].mask)).repeat(300, axis=0)
    points = 4 * (cells + np.random.default_rng(0).uniform(-0.5, 0.5, cells.shape))
    points += (ct.grid.origin - results.grid.origin_mm)[::-1]
    lowest = map_coordinates(plan.minimum, points.T, order=1)
    assert plan.d98_of_minimum["CTV"] == pytest.approx(np.percentile(lowest, 2), abs=0.6)


def test_the_table_leads_with_the_worst_of_all_scenarios(planned):
    results = planned[0]
    first = decision_rows(results)[0]
    assert f"worst of all {len(results.scenarios)}" in first.label
    assert first.cells == [f"{results.plans['worst_case'].indices['CTV']['D98'].min():.2f}"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"engine": "scenarios_direct"}, {"cut_off_method": "relative"}]
)
def test_the_engines_without_tables_can_judge_too(planned, settings, monkeypatch):
    ct, cst, stf, pln, weights = planned[1]
    monkeypatch.setattr("scenmargin_plugin.toolkit.engines.stock_source._WHOLE_MATRIX_BYTES", 0)
    errors = sm.ExplicitScenarios([(4, 0, 3)], [3])
    exact = sm.make_robust(pln.model_copy(update={"prop_dose_calc": settings}), "nominal", errors)
    with pytest.warns(sm.Notice, match="Without beam tables"):
        found = sm.evaluate(ct, cst, stf, exact, weights, scenarios=errors, eval_mm=4 / 3)
    gaps = np.abs(indices(found) - indices(sm.evaluate(*planned[1], scenarios=errors)))
    assert 0 < gaps.max() < 0.02 * 60


def test_a_coarse_grid_is_found_out():
    results = sm.plan(BOX, mode="nominal", grid_mm=6, spot_mm=6)
    assert any("too coarse" in notice for notice in results.notices)
    assert any("The optimiser's view of nominal differs" in notice for notice in results.notices)


def test_a_structure_smaller_than_a_voxel_of_the_pictures_is_evaluated(planned):
    ct, cst, *rest = planned[1]
    mask = cst.vois[0].mask * 0
    mask[15, 14, 11] = 1
    speck = cst.vois[1].model_copy(update={"name": "Speck", "mask": mask, "objectives": []})
    cst = cst.model_copy(update={"vois": [*cst.vois, speck]})
    results = sm.evaluate(ct, cst, *rest, scenarios="nomScen", eval_mm=11)
    assert not len(results.structures["Speck"].voxels)
    assert results.worst("scenario_margin", "Speck", "mean") == pytest.approx(60, abs=1)


def shares(results, mode):
    hottest = results.plans[mode].hottest_gy / results.prescriptions_gy[results.targets[0]]
    return hottest[0], hottest[results.optimised].max()


def test_hot_spots_are_limited_unless_the_user_wrote_the_objectives(tmp_path):
    case, mode = BOX, "voxelwise_worst_case"
    floor = [{"structure": "CTV", "type": "squared_underdosing", "d_min": 60}]
    free = sm.plan(case, mode=mode, objectives=floor)
    assert shares(free, mode)[0] > 1.15
    assert any("has a hot spot" in notice for notice in free.notices)
    limited = sm.plan(case, mode=mode, objectives=floor, limit_hot_spots=True)
    assert np.less(shares(limited, mode), (1.15, 1.2)).all()
    assert limited.worst(mode, "CTV", "D98", limited.optimised) > 57

    def is_on(case, **settings):
        return open_case(case, None, settings).record["limit_hot_spots"]

    assert is_on("slab")
    assert is_on(case, target="CTV", dose_gy=50)
    assert not is_on(case)
    assert not is_on("slab", objectives=floor)
    assert is_on("slab", grid_mm=4)
    assert not is_on("slab", engine="stock")


def test_the_limit_on_hot_spots_comes_before_any_goal():
    asked = {"mode": "nominal", "meet_goals": True, "goals": ["CTV nominal D50 >= 118%"]}
    free, limited = (sm.plan(BOX, limit_hot_spots=on, **asked) for on in (False, True))
    assert free.goal_results("nominal")[0]["met"]
    assert 1.12 < shares(limited, "nominal")[0] < 1.15
    assert any("The limit on hot spots stands in its way" in text for text in limited.notices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "mode"),
    [
        ("tg119", "scenario_margin"),
        ("tg119", "worst_case"),
        ("slab", "beam_specific_margin"),
        ("slab", "voxelwise_worst_case"),
        ("example4-3d", "expected_value"),
    ],
)
def test_default_plans_have_no_hot_spots_and_hide_nothing(case, mode):
    results = sm.plan(case, mode=mode, gantry=[90, 270] if case == "tg119" else None)
    assert np.less(shares(results, mode), (1.15, 1.2)).all()
    assert not [notice for notice in results.notices if "view" in notice]
    target, prescription = next(iter(results.prescriptions_gy.items()))
    seen, unseen = (
        results.worst(mode, target, "D98", s) for s in (results.optimised, ~results.optimised)
    )
    assert unseen < seen + 0.02 * prescription
