"""Runs the toolkit's own engine, and its own problem with ``composite_worst_case``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyRadPlan import validate_pln
from pyRadPlan.optimization.problems import get_problem_from_pln

from ..model.case import Case
from ..model.objective import Objective
from ..model.scenarios import ScenarioSet
from ..physics.spots.spots import Spots
from ..solver.driver import Solution
from ..solver.plan import SpotPlan
from .case import toolkit_objects
from .engines.stock_source import StockSource
from .objectives.classes import RobustProblemOnly
from .objectives.convert import toolkit_objective
from .problem.solvers import DefaultSolver, ending_of


def toolkit_can_take(objective: Objective) -> bool:
    return not isinstance(toolkit_objective(objective), RobustProblemOnly)


def solved_by_toolkit(
    case: Case,
    spots: Spots,
    source: StockSource,
    scenarios: ScenarioSet,
    options: Mapping[str, Any],
) -> SpotPlan:
    """The weights give the doses that the objectives name. Of the toolkit's ``prop_opt``, those
    `options` are set that are not None, and not the plugin's own solver."""
    prop_opt = {key: value for key, value in options.items() if value is not None}
    solver = prop_opt["solver"]
    name = solver.get("name", DefaultSolver.short_name) if isinstance(solver, dict) else solver
    if name.lower() == DefaultSolver.short_name:
        del prop_opt["solver"]
    prop_opt |= {"problem": "nonlin_fluence", "display": False}
    pln = validate_pln(radiation_mode=spots.machine.radiation, bio_model="none", prop_opt=prop_opt)
    problem = get_problem_from_pln(pln)
    problem.obj_history = []
    problem.console_progress = False
    weights, info = problem.solve(
        *toolkit_objects(case), source.stf, source.scenario_dij(scenarios)
    )
    solution = Solution(
        np.maximum(weights, 0), problem.obj_history[-1], *ending_of(problem.solver, info)
    )
    record = solution.record(int(info["num_iter"]))
    return SpotPlan(spots, solution.weights, record, np.array(problem.obj_history))
