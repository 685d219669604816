"""From a study to the plan of each of its modes. One `Search` a file."""

import gc
import logging
from functools import cache, partial

from ..objectives.formulator import check_has_errors, check_objectives
from ..runs.checkpoints import Checkpoints
from ..settings.settings import TOOLKIT_WORST_CASE
from ..solver.plan import SpotPlan
from ..solver.problem import mention_early_stop
from ..study.study import Study
from ..text.messages import InputError, notify
from .coverage import CoverageSearch
from .goals import GoalSearch
from .search import Journal, Search, SingleSolve
from .toolkit_worst_case import ToolkitWorstCase, check_toolkit_can

logger = logging.getLogger(__name__)


def search_for(study: Study) -> Search:
    """Return the search that the settings ask for, once the objectives are found sound."""
    search = _chosen(study)
    for mode in study.modes:
        check_has_errors(mode, study.scenarios)
        check_objectives(search.study.case, search.study.setup_for(mode))
    if TOOLKIT_WORST_CASE in study.modes:
        check_toolkit_can(search.study)
    elif "solver" in study.settings.model_fields_set and not search.takes_solver:
        notify("The setting solver has no effect on a search, which has its own rounds.")
    return search


def _chosen(study: Study) -> Search:
    settings = study.settings
    ways = settings.meet_goals, settings.match_coverage, settings.equal_coverage
    if sum(map(bool, ways)) > 1:
        raise InputError("Choose one of meet_goals, match_coverage and equal_coverage.")
    if settings.match_coverage or (study.imported and not any(ways)):
        return CoverageSearch(study)
    # Without tables, each reading of the default goals would be slow.
    if settings.meet_goals or (study.has_default_objectives and study.setup.engine.reads_any_point):
        return GoalSearch(study)
    return SingleSolve(study)


def optimise(search: Search, checkpoints: Checkpoints) -> dict[str, SpotPlan]:
    """Return each mode's plan, from the checkpoints where an earlier run has left it."""
    study, spots = search.optimiser.study, search.optimiser.spots
    # It refuses a plan that is too large for the toolkit now, before any mode is solved.
    stock = ToolkitWorstCase(study, spots) if TOOLKIT_WORST_CASE in study.modes else None

    @cache
    def plan_of(mode: str) -> SpotPlan:
        if plan := checkpoints.load(mode, spots):
            logger.info("Keeping %s from the earlier run", mode)
            return plan
        if stock and mode == TOOLKIT_WORST_CASE:
            plan = stock.plan(search.objectives_found(partial(plan_of, "worst_case")))
        else:
            plan = search.plan(mode, Journal(checkpoints, mode, spots))
        checkpoints.save(mode, plan)
        gc.collect()  # A search and its simulations refer to each other, and can hold a gigabyte.
        return plan

    plans = {mode: plan_of(mode) for mode in study.modes}
    for mode, plan in plans.items():
        if not plan.solve["converged"]:
            mention_early_stop(mode, plan.solve["message"])
    if stock:
        stock.mention_terms(plans[TOOLKIT_WORST_CASE])
    return plans
