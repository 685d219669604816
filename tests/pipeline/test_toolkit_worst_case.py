"""The toolkit's own worst case, as a mode of the commands."""

import tomllib

import numpy as np
import pytest
from pyRadPlan import IonPlan, calc_dose_influence, fluence_optimization, generate_stf

import scenmargin_plugin as sm
from scenmargin_plugin.planning import optimiser

from support import BOX, as_objects
from support.machines import write_machine

MODE = "pyradplan_worst_case"
QUICK = {"spot_mm": 12, "eval_mm": 6, "setup_mm": (4, 0, 0)}
TARGET = {"structure": "CTV", "type": "squared_deviation", "d_ref": 60}


def test_it_is_the_plan_of_a_stock_script_on_the_same_spots():
    given = QUICK | {"rbe": 1.1, "solver": {"name": "scipy", "max_iter": 30}}
    results = sm.plan(BOX, mode=MODE, **given)
    ct, cst, robust = as_objects(BOX, mode="nominal", **given)
    stf = generate_stf(ct, cst, robust)
    for voi in cst.vois[:2]:
        voi.objectives[0].robustness = "composite_worst_case"
    pln = IonPlan(scenarios=robust.scenarios, bio_model="none")
    pln.prop_opt = {"solver": given["solver"]}
    truth = fluence_optimization(ct, cst, stf, calc_dose_influence(ct, cst, stf, pln), pln).fluence
    assert np.array_equal(results.plans[MODE].weights, truth / 1.1)
    assert results.plans[MODE].indices["CTV"]["D50"][0] == pytest.approx(60, abs=2)
    assert any("the toolkit's 5 mm grid" in notice for notice in results.notices)


@pytest.mark.slow
@pytest.mark.parametrize("others", [["worst_case"], []])
def test_beside_a_search_it_takes_the_objectives_found_for_worst_case(tmp_path, others):
    given = QUICK | {"meet_goals": True, "goals": ["CTV D95 >= 95%"], "solver": "scipy"}
    results = sm.compare(BOX, [MODE, *others], out=tmp_path, **given)
    truth = sm.plan(BOX, mode="worst_case", **given).plans["worst_case"].solve["search"]
    written = tomllib.loads((tmp_path / MODE / "plan.toml").read_text("utf-8"))
    assert written["mode"] == MODE
    for found in truth["objectives"]:
        assert any(found.items() <= table.items() for table in written["objectives"])
    assert any("found for worst_case" in notice for notice in results.notices)
    assert list(results.plans) == list(sm.open_run(tmp_path).plans) == [MODE, *others]


@pytest.mark.slow
def test_it_takes_the_priorities_that_match_a_coverage():
    results = sm.compare(BOX, ["worst_case", MODE], match_coverage=90, solver="scipy", **QUICK)
    factor = results.plans["worst_case"].solve["search"]["priority_factor"]
    taken = results.plans[MODE].solve["search"]["objectives"]
    assert taken[0]["priority"] == pytest.approx(1000 * factor)
    assert [one["d_min"] for one in taken if "d_min" in one] == pytest.approx([1.02 * 0.9 * 60])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"rotation_deg": 2}, "rotations"),
        ({"random_mm": 2}, "random errors"),
        ({"single_field": True}, "single_field"),
        ({"machine": write_machine}, "a beam model"),
        ({"objectives": [TARGET | {"mode": "scenario_margin"}]}, "'scenario_margin' of the"),
        (
            {"objectives": [TARGET, {"structure": "Cord", "type": "max_dose_constraint"}]},
            "Max Dose",
        ),
        ({"goals": ["Cord LETd 2% <= 3"], "meet_goals": True}, "LET"),
        ({"setup_mm": 0}, "needs error scenarios"),
        ({"grid_mm": 0.5, "spot_mm": 3, "directions": "all", "setup_mm": 4}, "GB of memory"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_mode_is_solved(
    settings, cause, tmp_path, monkeypatch
):
    monkeypatch.delattr(optimiser.Optimiser, "doses")
    settings = {
        key: value(tmp_path) if callable(value) else value for key, value in settings.items()
    }
    with pytest.raises(sm.InputError, match=f"{MODE}.*{cause}"):
        sm.compare(BOX, ["nominal", MODE], **QUICK | settings)
