"""Meeting goals in their order."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..evaluation.results import Measurements
from ..model.goals.goal import Goal
from ..model.objective import Objective
from ..model.sampling import FINAL, ROUNDS
from ..objectives.modes import MODES
from ..report.verdict import shortfall
from ..runtime.arrays import Floats
from ..solver.plan import SpotPlan
from ..solver.steering import Steering, rank
from ..study.study import Study
from ..text.messages import counted, notify
from ..toolkit.objectives.entries import ObjectiveEntry
from .objectives import GoalObjectives
from .search import Journal, Search
from .view import View

logger = logging.getLogger(__name__)

#: The iterations of the first round and of the others, and the most rounds.
_FIRST_ROUND, _ROUND, _MOST_ROUNDS = 40, 25, 24

_MOST_SOLVES = 4


class GoalSearch(Search):
    """Steers the objectives in short rounds, read at few points, and then solves to the end.

    Without `meet_goals` it pursues the default goals, beside the default objectives of the organs.
    """

    def __init__(self, study: Study) -> None:
        settings = study.settings
        self._objectives = objectives = GoalObjectives(study)
        if settings.meet_goals and not study.has_default_objectives:
            notify("With meet_goals, the case's objectives give only the targets and their doses.")
        case = study.case.with_objectives(objectives.at([0] * len(objectives.goals), "nominal"))
        options = objectives.options
        study = replace(study.with_case(case), setup=study.setup.with_options(**options))
        settled = {"target": study.prescription.target, "dose_gy": study.prescription.setting}
        super().__init__(study.with_settings(**options, **settled))

    def plan(self, mode: str, journal: Journal) -> SpotPlan:
        objectives, goals = self._objectives, self._objectives.goals
        if mode == "nominal" and not self.study.settings.meet_goals:
            # With no margin, pressing for coverage under errors would only spoil the plan.
            goals = [replace(goal, basis="nominal") for goal in goals]
            logger.info("%s: reading the default goals without errors", mode)
        view = View(self.optimiser.problem(mode), self.evaluator.for_search(goals), goals)
        steering, weights = Steering(objectives.caps, objectives.hinders), None
        logger.info("%s: steering toward %s", mode, counted(len(goals), "goal"))
        tried, rounds = [], 0
        for solves in range(1, _MOST_SOLVES + bool(self.evaluator.renewals) + 1):
            for _ in range(_MOST_ROUNDS // solves):
                found = objectives.at(steering.pressures, mode)
                work = partial(view.advance, found, weights, _ROUND if rounds else _FIRST_ROUND)
                (plan, values), rounds = journal.step(work, partial(view.read, ROUNDS)), rounds + 1
                weights = plan.weights
                if steering.steer(self._misses(values, f"{mode}, round {rounds}")):
                    break
            found = objectives.at(steering.pressures, mode)
            logger.info("%s: solving to the end", mode)
            # From nothing where a plan.toml is written, so that the file gives the same plan.
            afresh = self.study.settings.meet_goals and view.simulated is None
            start = None if afresh else weights
            work = partial(view.solve, found, start)
            plan, values = journal.step(work, partial(_read_finished, view))
            misses, weights = self._misses(values, f"{mode}, full solve {solves}"), plan.weights
            tried.append((misses, plan, found))
            if all(steering.held(misses)):
                break
            if self.evaluator.renewals and view.simulated is None:
                # What the first Monte Carlo finds is no fault of the rounds.
                steering.rebase(misses)
            else:
                steering.start_again(misses)
            view = view.renewed(weights)
        _, plan, found = min(tried, key=lambda trial: rank(trial[0]))
        tables = [objective.table() for objective in found]
        obstacles = map(steering.obstacle, range(len(goals)))
        opposed_by = [None if n is None else goals[n].text for n in obstacles]
        return journal.concluded(
            plan, rounds=rounds, solves=solves, objectives=tables, opposed_by=opposed_by
        )

    def objectives_found(self, plan_of: Callable[[], SpotPlan]) -> Sequence[Objective]:
        tables, case = plan_of().solve["search"]["objectives"], self.study.case
        return [ObjectiveEntry(**table).build(case.structures, Path()) for table in tables]

    def _misses(self, values: list[float], step: str) -> list[float]:
        goals, misses = self._objectives.goals, self._objectives.misses(values)
        met = sum(miss <= 0 for miss in misses)
        worst = f"; the furthest is off by {max(misses):.1f} % of the prescription"
        total = counted(len(goals), "goal")
        logger.info("%s: %d of %s met%s", step, met, total, worst * (met < len(goals)))
        return misses

    def mention_shortfalls(self, results: Measurements) -> None:
        for mode in self.study.searched_modes if self.study.settings.meet_goals else ():
            outcomes, search = results.goal_results(mode), results.plans[mode].solve["search"]
            for goal, outcome, obstacle in zip(
                results.goals, outcomes, search["opposed_by"], strict=True
            ):
                if not outcome["met"]:
                    cause = _cause(mode, goal, outcome["nominal"], obstacle)
                    notify(f"{mode} misses {goal.text!r} {shortfall(outcome, results)}. {cause}")


def _read_finished(view: View, weights: Floats) -> list[float]:
    return view.renewed(weights).read(FINAL, weights)


def _cause(mode: str, goal: Goal, nominal: float, obstacle: str | None) -> str:
    is_blind = goal.basis != "nominal" and not MODES[mode].reads_scenarios
    if is_blind and (goal.passes(nominal) or not obstacle):
        return "It is judged under errors, and this mode reads the nominal dose alone."
    if obstacle:
        return f"The earlier goal {obstacle!r} stands in its way."
    return "No earlier goal stands in its way: try other beams or a smaller spot_mm."
