"""Pins what the plugin takes from the toolkit, and the faults that it works around."""

import numpy as np
import pytest
from pyRadPlan import generate_stf
from pyRadPlan.dose.engines import get_engine
from pyRadPlan.optimization.objectives import EUD
from pyRadPlan.optimization.problems import get_problem_from_pln
from pyRadPlan.scenarios import create_scenario_model
from pyRadPlan.stf import get_generator

import scenmargin_plugin as sm

from support import proton_plan, structure_on


def test_masks_are_the_toolkits(box):
    ct, cst = box
    grid = ct.grid.resample([5, 3, 7])
    stock = cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(grid))
    for voi, theirs in zip(cst.vois, stock.vois, strict=True):
        assert np.array_equal(
            structure_on(cst, voi, grid, overlap=True).voxels, theirs.indices_numpy
        )
        partial = structure_on(cst, voi, grid, partial_volumes=True)
        assert partial.volume * 5 * 3 * 7 == pytest.approx(len(voi.indices) * 4**3)
        assert 0 < partial.shares.min() < partial.shares.max() <= 1


def test_importing_the_plugin_changes_no_default():
    chosen = (
        get_generator(proton_plan()),
        get_engine(proton_plan()),
        get_problem_from_pln(proton_plan()),
    )
    assert [algorithm.short_name for algorithm in chosen] == ["IMPT", "HongPB", "nonlin_fluence"]
    assert chosen[2].solver in ("ipopt", "scipy")


def test_the_faults_that_are_worked_around_are_still_there(box):
    pln = proton_plan([90], spot_mm=15)
    stf = generate_stf(*box, pln)
    pln.scenarios = sm.SetupScenarios(0, range_percent=20)
    assert generate_stf(*box, pln).total_number_of_bixels == stf.total_number_of_bixels
    assert create_scenario_model({"model": "wcScen", "wc_sigmas": 3}).wc_sigma == 1
    assert create_scenario_model("rndScen").seed is None
    assert EUD(k=2, f_diff="linear").compute_objective(np.array([0.0, 4.0])) == 1
