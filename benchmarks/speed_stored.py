"""The plugin's side against the plain script and OpenTPS: stored matrices on a 5 mm grid."""

import time

import numpy as np
from pyRadPlan import calc_dose_influence, fluence_optimization
from pyRadPlan.core import StatusReport, observe_reports
from speed_case import SCENARIOS, peak_gb, tg119, timed

import scenmargin_plugin as sm
from scenmargin_plugin.toolkit.problem.formulation import Formulator


def _prepare(mode):
    """Return (ct, cst, stf, dij, pln), and the time that the doses took."""
    ct, cst, stf, pln = tg119()
    pln = sm.make_robust(pln, mode, SCENARIOS)
    dij, seconds = timed(calc_dose_influence, ct, cst, stf, pln)
    return (ct, cst, stf, dij, pln), seconds


def _solve(problem, **solver):
    """Return the weights, the objective and the time."""
    problem[-1].prop_opt["solver"] = {"name": "scaled_lbfgs", **solver}
    weights, seconds = timed(fluence_optimization, *problem, opt_info=(info := {}))
    return weights, info["result_info"]["objective"], seconds


def _formulation(problem):
    _, cst, _, dij, pln = problem
    return Formulator(cst, dij, pln).formulate()


def margin_plan(objective_to_reach, given_weights):
    problem, dose_s = _prepare("scenario_margin")
    start, reached = time.perf_counter(), []

    def watch(report):
        if isinstance(report, StatusReport) and report.data["objective"] <= objective_to_reach:
            reached.append(time.perf_counter() - start)

    with observe_reports(watch):
        _, objective, solve_s = _solve(problem)
    found = {"dose_s": dose_s, "solve_s": solve_s, "objective": objective, "peak_gb": peak_gb()}
    _, cst, _, dij, pln = problem
    return {
        **found,
        "reached_s": reached[0],
        "objective_at_given": sm.objective_function(cst, dij, pln)(given_weights)[0],
    }


def worst_case_race(objective_to_reach, given_weights):
    """Solve afresh with more and more iterations, until the exact worst case is as low."""
    problem, _ = _prepare("worst_case")

    def exact(weights):
        doses, values = [matrix @ weights for matrix in problem[3].physical_dose.flat], 0
        for aim, mode in _formulation(problem).aims:
            structure = aim.structure
            scores = [
                aim.criterion.score(d[structure.voxels], structure.shares, structure.volume)
                for d in doses
            ]
            values += aim.priority * np.array(
                [score.value for score in scores[: 1 if mode == "nominal" else None]]
            )
        return values.max()

    for iterations in (40, 60, 80, 120, 180, 270, 400):
        weights, _, seconds = _solve(problem, max_iter=iterations)
        if (objective := exact(weights)) <= objective_to_reach:
            return {
                "seconds": seconds,
                "objective": objective,
                "objective_at_given": exact(given_weights),
            }
    raise RuntimeError("The peer's objective was not reached.")
