"""From a study to the plan of each of its modes. One `Search` a file."""

import logging
from functools import cache, partial

from ..runs.checkpoints import Checkpoints
from ..settings.settings import TOOLKIT_WORST_CASE
from ..study.plan import SpotPlan
from ..study.study import Study
from ..text.messages import InputError
from ..toolkit.engines.route import BEAM_TABLES
from ..toolkit.images import scenarios_of
from ..toolkit.objectives.classes import objectives_of
from ..toolkit.objectives.quantities import VARIABLE_RBE
from ..toolkit.problem.formulation import check_has_errors, check_objectives
from ..toolkit.problem.options import RobustOptions
from ..toolkit.problem.robust import mention_early_stop
from .coverage import CoverageSearch
from .goals import GoalSearch
from .search import Journal, Search, SingleSolve
from .toolkit_worst_case import ToolkitWorstCase, check_toolkit_can

logger = logging.getLogger(__name__)


def search_for(study: Study) -> Search:
    """Return the search that the settings ask for, once the objectives are found sound."""
    search = _chosen(study)
    for mode in study.modes:
        check_has_errors(mode, scenarios_of(study.pln))
        options = RobustOptions.of(search.study.toolkit_plan(mode=mode))
        check_objectives(search.study.case.cst, study.route, options)
    _check_names_no_constant_rbe(search.study)
    if TOOLKIT_WORST_CASE in study.modes:
        check_toolkit_can(search.study)
    return search


def _check_names_no_constant_rbe(study: Study) -> None:
    """In the commands every dose has the constant RBE, so this quantity means the variable one."""
    for voi in study.case.cst.vois:
        for objective in objectives_of(voi):
            if objective.quantity == VARIABLE_RBE and not study.pln.prop_opt.get("alpha_beta_gy"):
                raise InputError(
                    f"The objective {objective.name!r} of {voi.name!r} asks for the quantity "
                    f"{VARIABLE_RBE!r}. Give alpha_beta_gy, and it reads the dose under "
                    "McNamara's RBE."
                )


def _chosen(study: Study) -> Search:
    settings = study.settings
    ways = settings.meet_goals, settings.match_coverage, settings.equal_coverage
    if sum(map(bool, ways)) > 1:
        raise InputError("Choose one of meet_goals, match_coverage and equal_coverage.")
    if settings.match_coverage or (study.imported and not any(ways)):
        return CoverageSearch(study)
    # Without tables, each reading of the default goals would be slow.
    if settings.meet_goals or (
        study.has_default_objectives and study.route.calculation is BEAM_TABLES
    ):
        return GoalSearch(study)
    return SingleSolve(study)


def optimise(search: Search, checkpoints: Checkpoints) -> dict[str, SpotPlan]:
    """Return each mode's plan, from the checkpoints where an earlier run has left it."""
    study, stf = search.optimiser.study, search.optimiser.stf
    # It refuses a plan that is too large for the toolkit now, before any mode is solved.
    stock = ToolkitWorstCase(study, stf) if TOOLKIT_WORST_CASE in study.modes else None

    @cache
    def plan_of(mode: str) -> SpotPlan:
        if plan := checkpoints.load(mode, stf):
            logger.info("Keeping %s from the earlier run", mode)
            return plan
        if stock and mode == TOOLKIT_WORST_CASE:
            plan = stock.plan(search.objectives_found(partial(plan_of, "worst_case")))
        else:
            plan = search.plan(mode, Journal(checkpoints, mode, stf))
        checkpoints.save(mode, plan)
        return plan

    plans = {mode: plan_of(mode) for mode in study.modes}
    for mode, plan in plans.items():
        if not plan.solve["converged"]:
            mention_early_stop(mode, plan.solve["message"])
    if stock:
        stock.mention_terms(plans[TOOLKIT_WORST_CASE])
    return plans
