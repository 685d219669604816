"""A run's optimisations: one for each mode, or a search."""

import copy
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyRadPlan import Plan, SteeringInformation, calc_dose_influence, fluence_optimization

from ..core.arrays import Floats
from ..core.scenarios import Scenario
from ..dose.operator import DoseSource
from ..modes import MODES
from ..toolkit.engines.choice import engine_for
from ..toolkit.engines.dij import ScenarioDij
from ..toolkit.problem.robust import load_rows, mention_early_stop
from .assessment import Assessment, Finished
from .gauge import Gauge
from .run_folder import RunFolder
from .search.bench import Bench, Journal
from .search.coverage import Matching
from .search.goals import meet_goals
from .search.objectives import GoalObjectives
from .setup import Setup

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solving:
    """Calculates nothing until a mode needs it, since the folder may hold them all."""

    setup: Setup
    stf: SteeringInformation
    modes: Sequence[str]
    folder: RunFolder | None
    #: What a search is judged by, and in which scenarios.
    assessment: Assessment
    scenarios: Sequence[Scenario]
    objectives: GoalObjectives | None

    def run(self) -> tuple[dict[str, Finished], DoseSource]:
        """Return each mode's plan, and the optimiser's source without its rows."""
        plans, case = {mode: self._plan(mode) for mode in self.modes}, self.setup.case
        if "_dij" in vars(self):
            return plans, copy.copy(self._dij.source)
        engine = engine_for(self.setup.pln)
        return plans, engine.dose_source(case.ct, case.cst, self.stf, self.setup.route)

    def _plan(self, mode: str) -> Finished:
        if plan := self.folder and self.folder.kept(mode):
            logger.info("Keeping %s from the earlier run", mode)
        else:
            searches = self.objectives or self.setup.settings.searches
            plan = self._search(mode) if searches else self._solve(mode)
            if self.folder:
                self.folder.keep(mode, plan)
        if not plan.solve["converged"]:
            mention_early_stop(mode, plan.solve["message"])
        return plan

    def _solve(self, mode: str) -> Finished:
        case, pln = self.setup.case, self.setup.settings.toolkit_plan(mode)
        load_rows(case.cst, self._dij, pln)  # So that a mode's time is that of its solve alone.
        logger.info("Optimising %s", mode)
        start, info = time.perf_counter(), dict[str, Any]()
        weights = fluence_optimization(case.ct, case.cst, self.stf, self._dij, pln, opt_info=info)
        solve = {**info["result_info"], "seconds": time.perf_counter() - start}
        return Finished(weights, solve, np.array(info["obj_history"]))

    def _search(self, mode: str) -> Finished:
        setup, journal = self.setup, Journal(self.folder, mode)
        pln, cst = setup.settings.toolkit_plan(mode), setup.case.cst
        if self.objectives:
            bench = Bench(cst, self._dij, pln)
            return meet_goals(mode, self.objectives, bench, self._goal_gauges, journal)
        target, percent = next(iter(setup.prescriptions_gy)), setup.settings.match_coverage or 0
        matching = Matching(mode, cst, target, percent, self._coverage_gauge, journal)
        return matching.run(lambda extra_mm: Bench(cst, self._dij, widened(pln, extra_mm)))

    @cached_property
    def _goal_gauges(self) -> tuple[Gauge, Gauge]:
        goals = self.objectives.goals if self.objectives else []
        return self.assessment.gauges(goals, self.stf, self.scenarios)

    @cached_property
    def _coverage_gauge(self) -> Callable[[Floats], list[float]]:
        return self.assessment.coverage_gauge(self.stf, self.scenarios)

    @cached_property
    def _dij(self) -> ScenarioDij:
        # For the hungriest mode first, so that each scenario is traced once.
        hungriest = max(self.modes, key=lambda mode: MODES[mode].reads_scenarios)
        case, pln = self.setup.case, self.setup.settings.toolkit_plan(hungriest)
        logger.info(
            "Calculating the doses of %d spots in %d scenarios",
            self.stf.total_number_of_bixels,
            pln.mult_scen.tot_num_scen,
        )
        return calc_dose_influence(case.ct, case.cst, self.stf, pln)


def widened(pln: Plan, extra_mm: float) -> Plan:
    """Return a plan whose geometric margin, and whose spots, reach further."""
    return pln.model_copy(update={"prop_opt": {**pln.prop_opt, "extra_margin_mm": extra_mm}})
