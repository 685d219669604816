"""Meeting goals in their order."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..evaluation.quantities.probabilities import courses_of
from ..evaluation.results import Measurements
from ..model.goals.goal import Goal
from ..model.objective import Objective
from ..objectives.modes import MODES
from ..report.verdict import shortfall
from ..solver.multipliers import Multipliers
from ..solver.plan import SpotPlan
from ..study.study import Study
from ..text.messages import counted, notify
from .objectives import GoalObjectives
from .penalties import penalties_like
from .rounds import Aims, Rounds
from .search import Journal, Search
from .view import View

logger = logging.getLogger(__name__)

#: What an obstacle is called that is no goal of the user's.
_HOT_SPOTS = "the limit on hot spots"


class GoalSearch(Search):
    """Minimises the dose to healthy tissue, subject to the goals in their order.

    Without `meet_goals` it pursues the default goals, beside the default objectives of the organs.
    """

    def __init__(self, study: Study) -> None:
        settings = study.settings
        self._objectives = objectives = GoalObjectives(study)
        if settings.meet_goals and not study.has_default_objectives:
            notify("With meet_goals, the case's objectives give only the targets and their doses.")
        doses_gy = study.prescription.by_structure
        #: What a settings file needs, to name the same targets and doses.
        self._prescribing = [
            Objective(name, "Squared Deviation", {"d_ref": doses_gy[name]}).table()
            for name in study.anatomy.aimed
            if not study.has_default_objectives
        ]
        case = study.case.with_objectives(objectives.with_penalties)
        options = objectives.options
        study = replace(study.with_case(case), setup=study.setup.with_options(**options))
        settled = {"target": study.prescription.target, "dose_gy": study.prescription.setting}
        super().__init__(study.with_settings(**options, **settled))

    def plan(self, mode: str, journal: Journal) -> SpotPlan:
        objectives, goals = self._objectives, self._objectives.goals
        if mode == "nominal" and not self.study.settings.meet_goals:
            # With no margin, pressing for coverage under errors would only spoil the plan.
            goals = [replace(goal, basis="planning") for goal in goals]
            logger.info("%s: reading the default goals without errors", mode)
        goals = list(map(self._with_room_for_chance, goals))
        evaluator = self.evaluator.for_steering().for_search(goals)
        view = View(self.optimiser.problem(mode), evaluator, goals)
        aims = Aims(objectives.minimised, objectives.with_penalties, objectives.dose_gy)
        logger.info("%s: steering toward %s", mode, counted(len(goals), "goal"))
        step = Rounds(view, aims, journal).run(self.optimiser.start(mode))
        return journal.concluded(step.plan, **self._account(step.multipliers))

    def _with_room_for_chance(self, goal: Goal) -> Goal:
        """The verdict draws other courses, so a share of them is met with two sigmas to spare."""
        if goal.basis != "courses":
            return goal
        share, count = goal.probability, courses_of(self.study).count
        return replace(
            goal, probability=min(share + 2 * (2 * share * (1 - share) / count) ** 0.5, 1)
        )

    def _account(self, multipliers: Multipliers) -> dict[str, Any]:
        """Read from the multipliers what each goal costs, and what stands in its way."""
        objectives, goals = self._objectives, self._objectives.goals
        first = len(multipliers.shares) - len(goals)
        names = [*[_HOT_SPOTS] * first, *(goal.text for goal in goals)]
        obstacles = map(multipliers.obstacle, range(first, len(names)))
        shares = multipliers.totals[first:]
        in_percent = [100 / goal.whole(objectives.dose_gy) for goal in goals]
        prices = multipliers.scale * shares * in_percent / objectives.per_gy_l
        return {
            "objectives": [one.table() for one in objectives.minimised],
            "prescribing": self._prescribing,
            "opposed_by": [None if n is None else names[n] for n in obstacles],
            "prices": dict(zip(names[first:], prices.tolist(), strict=True)),
        }

    def objectives_found(self, plan_of: Callable[[], SpotPlan]) -> Sequence[Objective]:
        found, problem = self._objectives, self.optimiser.problem("worst_case")
        return [*found.minimised, *penalties_like(found.goals, found.dose_gy, problem, plan_of())]

    def mention_shortfalls(self, results: Measurements) -> None:
        for mode in self.study.searched_modes if self.study.settings.meet_goals else ():
            outcomes, search = results.goal_results(mode), results.plans[mode].solve["search"]
            for goal, outcome, obstacle in zip(
                results.goals, outcomes, search["opposed_by"], strict=True
            ):
                if not outcome["met"]:
                    cause = _cause(mode, goal, outcome["nominal"], obstacle)
                    notify(f"{mode} misses {goal.text!r} {shortfall(outcome, results)}. {cause}")


def _cause(mode: str, goal: Goal, nominal: float, obstacle: str | None) -> str:
    is_blind = goal.basis != "nominal" and not MODES[mode].reads_scenarios
    if is_blind and (goal.passes(nominal) or not obstacle):
        return "It is judged under errors, and this mode reads the nominal dose alone."
    if obstacle == _HOT_SPOTS:
        return "The limit on hot spots stands in its way."
    if obstacle:
        return f"The earlier goal {obstacle!r} stands in its way."
    return "No earlier goal stands in its way: try other beams or a smaller spot_mm."
