"""LET against the stock engine, and the variable RBE against its definition."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyRadPlan import generate_stf
from pyRadPlan.dose.engines import get_engine

import scenmargin_plugin as sm
from scenmargin_plugin.dose.let import VariableRbeDose
from scenmargin_plugin.model.scenarios import Scenario
from scenmargin_plugin.toolkit.grids import voxel_grid

from support import BOX, final_source, one_scenario, proton_plan


def mcnamara(dose, let, ratio, fractions):
    return VariableRbeDose(ratio, fractions).of(dose, dose * let).values


@given(st.floats(0.01, 100), st.floats(0, 15), st.floats(1, 15), st.integers(1, 40))
def test_the_variable_dose_kills_as_many_cells_as_the_protons(dose, let, ratio, fractions):
    alpha = ratio * (0.99064 + 0.35605 * let / ratio)
    beta = (1.1012 - 0.0038703 * np.sqrt(ratio) * let) ** 2
    protons, photons = dose / fractions, mcnamara(dose, let, ratio, fractions) / fractions
    assert ratio * photons + photons**2 == pytest.approx(alpha * protons + beta * protons**2)


@pytest.mark.parametrize("ion", ["protons", pytest.param("helium", marks=pytest.mark.slow)])
def test_the_let_is_the_stock_engines_in_a_scenario(ion):
    ct, cst = sm.load_case("example2-3d")
    stock = proton_plan([0, 270], spot_mm=10, grid_mm=2.5)
    stock.radiation_mode, errors = ion, sm.ExplicitScenarios([(2.5, 0, -5)], [3.5])
    pln = sm.make_robust(stock, "worst_case", errors, quantity="physical_dose")
    stf = generate_stf(ct, cst, pln)
    weights = np.random.default_rng(0).random(stf.total_number_of_bixels) ** 3

    theirs = get_engine(stock)
    theirs.calc_let, theirs.bio_model = True, None
    dij = theirs.calc_dose_influence(ct, cst, stf, one_scenario(Scenario((2.5, 0, -5), 0.035)))
    dose, product = (matrix.flat[0] @ weights for matrix in (dij.physical_dose, dij.let_dose))
    voxels = np.flatnonzero(dose > 0.1 * dose.max())

    source = final_source(ct, cst, stf, pln, 2.5)
    scenarios = sm.toolkit.scenarios.sets.scenario_set(errors).scenarios[1:]
    probes = source.let_probes(voxel_grid(dij.dose_grid).positions_mm(voxels), scenarios)
    ours = [next(probe.doses(weights[None], scenarios))[2] for probe in probes[::-1]]
    assert np.percentile(np.abs(np.divide(*ours) / (product[voxels] / dose[voxels]) - 1), 99) < 0.02


@pytest.mark.slow
def test_a_run_reports_the_let_and_the_variable_dose(tmp_path):
    settings = {"mode": "nominal", "gantry": 90, "rbe": 1.1, "range_percent": 3, "setup_mm": 0}
    settings["eval_mm"] = 4 / 3  # Three points in each of the CT's voxels, and none on an edge.
    results = sm.plan(BOX, alpha_beta_gy={"ctv": 10, "default": 3}, out=tmp_path, **settings)
    plan, target = results.plans["nominal"], results.structures["CTV"].mask()
    indices, dose, let = plan.let_indices["CTV"], plan.dose[target], plan.let[target]
    assert indices["LETd mean"][0] == pytest.approx(np.average(let, weights=dose), rel=0.02)
    assert indices["LETd 2%"][0] == pytest.approx(np.percentile(let, 98), rel=0.06)
    assert indices["variable RBE mean"][0] == pytest.approx(
        plan.variable_rbe_dose[target].mean(), 0.01
    )
    # An undershoot moves the ends of the tracks into the target.
    order = np.argsort([scenario.range_rel for scenario in results.scenarios])
    assert (
        indices["LETd mean"][order[0]] < indices["LETd mean"][0] < indices["LETd mean"][order[-1]]
    )

    ratios = np.where(target, 10, 3)
    expected = mcnamara(plan.dose / 1.1, plan.let, ratios, 30)
    assert np.median(np.abs(plan.variable_rbe_dose - expected)[target]) < 1e-3
    assert np.median(np.abs(plan.variable_rbe_dose - expected)[~target & (plan.let > 0)]) < 1e-3
    assert (tmp_path / "let.nii.gz").exists()
    with (tmp_path / "metrics.csv").open(encoding="utf-8-sig") as stream:
        rows = [row for row in csv.DictReader(stream) if row["index"] == "LETd mean"]
    assert (len(rows), rows[0]["unit"]) == (3 * len(results.scenarios), "keV/µm")
    assert sm.evaluate(tmp_path, scenarios="nomScen").plans["nominal"].let is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"radiation": "carbon", "quantity": "physical_dose", "let": True}, "no LET data"),
        ({"radiation": "photons", "let": True}, "LET needs beam tables"),
        ({"radiation": "helium", "alpha_beta_gy": 2}, "for protons, not helium"),
        ({"alpha_beta_gy": {"Kord": 2}}, "Did you mean 'Cord'"),
    ],
)
def test_what_has_no_let_is_refused_before_planning(settings, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.plan(BOX, **settings)
