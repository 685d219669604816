"""The plugin's side of the speed benchmark."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit
from pyRadPlan import calc_dose_influence, fluence_optimization
from pyRadPlan.core import StatusReport, observe_reports
from speed_case import SCENARIOS, peak_gb, tg119

import scenmargin_plugin as sm
from scenmargin_plugin.core.parallel import N_THREADS
from scenmargin_plugin.toolkit.problem.formulation import formulate
from scenmargin_plugin.toolkit.problem.options import RobustOptions


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def _prepare(mode, grid_mm=5.0, scenarios=SCENARIOS):
    """Return (ct, cst, stf, dij, pln), and the time that the doses took."""
    ct, cst, stf, pln = tg119(grid_mm)
    pln = sm.make_robust(pln, mode, scenarios)
    dij, seconds = timed(calc_dose_influence, ct, cst, stf, pln)
    return (ct, cst, stf, dij, pln), seconds


def _solve(problem, **solver):
    """Return the weights, the objective and the time."""
    problem[-1].prop_opt["solver"] = {"name": "scaled_lbfgs", **solver}
    weights, seconds = timed(fluence_optimization, *problem, opt_info=(info := {}))
    return weights, info["result_info"]["objective"], seconds


def _formulation(problem):
    _, cst, _, dij, pln = problem
    return formulate(cst, dij, dij.scenarios, RobustOptions.of(pln))


def compile_everything():
    sm.compare("slab", ["scenario_margin", "radiological_margin"], grid_mm=6, directions="axes")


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
    operator = dij.source.operator(_formulation(problem).request())
    ones = np.ones(operator.n_spots)
    passes_s = np.median(
        [timed(lambda: operator.adjoint(operator.forward(ones)))[1] for _ in range(30)]
    )
    return {
        **found,
        "reached_s": reached[0],
        "objective_at_given": sm.objective_function(cst, dij, pln)(given_weights)[0],
        "product_gb_s": 2 * operator.nbytes / passes_s / 1e9,
        "long_run": _solve(problem, tolerance=0, max_iter=3000)[1],
    }


def default_plan(mode, grid_mm=5.0, errors=("edges", 0)):
    problem, dose_s = _prepare(mode, grid_mm, sm.SetupScenarios(5, *errors))
    return {"seconds": dose_s + _solve(problem)[2], "peak_gb": peak_gb()}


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


def fixed_work(n_scenarios, grid_mm):
    problem, dose_s = _prepare("scenario_margin", grid_mm, sm.random_errors(n_scenarios - 1, 5, 0))
    seconds = dose_s + _solve(problem, max_iter=40)[2]
    matrix_gb = problem[3].source.operator(_formulation(problem).request()).nbytes / 1e9
    return {"seconds": seconds, "matrix_gb": matrix_gb, "peak_gb": peak_gb()}


def evaluation(count):
    ct, cst, stf, pln = tg119()
    rng = np.random.default_rng(0)
    weights = rng.random(stf.total_number_of_bixels) * (
        rng.random(stf.total_number_of_bixels) < 0.3
    )
    _, seconds = timed(sm.evaluate, ct, cst, stf, pln, weights, scenarios=sm.random_errors(count))
    return {"seconds": seconds, "peak_gb": peak_gb()}


@njit(nogil=True, fastmath=True)
def _total(values):
    total = np.float32(0)
    for n in range(len(values)):
        total += values[n]
    return total


def read_bandwidth():
    """Return how fast as many threads can sum arrays that no cache holds, in GB/s."""
    arrays = [np.ones(200_000_000 // N_THREADS, np.float32) for _ in range(N_THREADS)]
    with ThreadPoolExecutor(N_THREADS) as pool:
        return 0.8 / np.median(
            [timed(lambda: list(pool.map(_total, arrays)))[1] for _ in range(30)]
        )
