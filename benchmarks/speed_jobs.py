"""One measurement, in a process of its own: ``python speed_jobs.py JOB [ARGUMENT ...]``."""

import json
import sys

import numpy as np
from pyRadPlan import (
    IonPlan,
    PhotonPlan,
    calc_dose_influence,
    fluence_optimization,
    generate_stf,
    load_tg119,
)
from pyRadPlan.optimization.objectives import SquaredDeviation, SquaredOverdosing
from speed_case import SCENARIOS, peak_gb, tg119, timed

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main


def _plan(ct, cst, stf, pln):
    dij, dose_s = timed(calc_dose_influence, ct, cst, stf, pln)
    _, solve_s = timed(fluence_optimization, ct, cst, stf, dij, pln, opt_info=(info := {}))
    found = {"spots": stf.total_number_of_bixels, "objective": info["obj_history"][-1]}
    return found | {"seconds": dose_s + solve_s, "solve_s": solve_s, "steps": info["num_iter"]}


def stock_nominal():
    ct, cst, stf, pln = tg119(2.5)
    pln.prop_opt = {"solver": "scipy"}
    return _plan(ct, cst, stf, pln)


def stock_photons():
    (ct, cst), pln = load_tg119(), PhotonPlan()
    pln.prop_stf = {
        "gantry_angles": [0, 72, 144, 216, 288],
        "couch_angles": [0] * 5,
        "bixel_width": 5,
    }
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", 3.0)}}
    pln.prop_opt = {"solver": "scipy"}
    return _plan(ct, cst, generate_stf(ct, cst, pln), pln)


def robust(mode, grid_mm="", n_scenarios=""):
    """Without a grid, the default sampling. With a number, that many shifts of 5 mm."""
    ct, cst, stf, pln = tg119(float(grid_mm or 5))
    if not grid_mm:
        pln.prop_dose_calc = {}
    scenarios = SCENARIOS
    if n_scenarios:
        shifts = np.random.default_rng(0).standard_normal((int(n_scenarios) - 1, 3))
        scenarios = sm.ExplicitScenarios(5 * shifts / np.linalg.norm(shifts, axis=1)[:, None])
    return _plan(ct, cst, stf, sm.make_robust(pln, mode, scenarios))


def neck_worst_case(case, side):
    """The toolkit gets its faster solver, and no LET, which would double its matrices."""
    ct, cst = sm.load_case(case)
    for voi in cst.vois:
        if voi.voi_type == "TARGET":
            voi.objectives = [SquaredDeviation(d_ref=float(voi.name[3:]), priority=1000)]
        else:
            voi.objectives = [SquaredOverdosing(d_max=30, priority=100)]
        if voi.name != "BODY":
            voi.objectives[0].robustness = "composite_worst_case"
    pln = IonPlan(scenarios="wcScen")
    pln.prop_stf = {"gantry_angles": [50, 180, 310], "couch_angles": [0] * 3, "bixel_width": 7}
    if side == "default":
        pln = sm.make_robust(pln, "worst_case", "wcScen")
        return _plan(ct, cst, generate_stf(ct, cst, pln), pln)
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", 3)}, "calc_let": False}
    stf = generate_stf(ct, cst, pln)
    if side == "same":
        pln = sm.make_robust(pln, "worst_case", "wcScen", max_approximation="logsumexp")
    else:
        pln.prop_opt = {"solver": "scipy"}
    return _plan(ct, cst, stf, pln)


def command(*words):
    if main(words):
        sys.exit(f"scenmargin {' '.join(words)} failed.")
    return {}


if __name__ == "__main__":
    found = globals()[sys.argv[1]](*sys.argv[2:])
    print(json.dumps({**found, "peak_gb": peak_gb()}))
