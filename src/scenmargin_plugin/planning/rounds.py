"""The rounds in which one mode's plan comes to meet its goals."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..model.objective import Objective
from ..model.sampling import PLANNING, ROUNDS, SHIFTED, SKETCH
from ..objectives.formulation import Formulation
from ..objectives.modes import MODES
from ..objectives.statements import Statement
from ..runtime.arrays import Floats
from ..solver.hot_spots import ROOM
from ..solver.multipliers import LONG_ROUND, MOST_ROUNDS, Multipliers, Round
from ..solver.plan import SpotPlan
from ..solver.problem import Problem
from ..text.messages import counted
from .constraints import goal_statements, misses_of
from .search import Journal
from .view import View

logger = logging.getLogger(__name__)

#: The iterations that give a start.
_START = 60
#: Those of a round that only brings goals to their limits.
_SHORT_ROUND = LONG_ROUND // 2
#: After so many rounds a plan is near enough to its end for its Monte Carlo to hold.
_BEFORE_SIMULATING = 3
#: The objective has stopped falling when a round gains less than this share of it.
_LITTLE_GAIN = 0.02

#: A goal aims this many percent inside its limit, since the verdict reads other points.
_INSIDE = 0.25
#: The same for the hottest part of an organ, which lies in a steep gradient.
_INSIDE_ORGAN = 0.4
#: A binding goal is settled this near to its aim, in percent.
_NEAR = 0.12
#: So is one with room to spare, if that is worth no more than being near is at this multiplier.
_WORTHLESS = 0.002
#: After so many rounds, more and more room is left unused.
_PATIENCE = 5


class Aims(NamedTuple):
    """What is minimised subject to the goals."""

    minimised: Sequence[Objective]
    #: A tail's mean moves few points at a time, so quadratic penalties shape the first dose.
    shaping: Sequence[Objective]
    #: The prescription, in percent of which a goal is missed.
    dose_gy: float


class Step(NamedTuple):
    """A plan of the search."""

    plan: SpotPlan
    #: How far it is from the aim of each limit on hot spots, and then of each goal, in percent.
    misses: Floats

    @property
    def multipliers(self) -> Multipliers:
        return Multipliers(*self.plan.solve["multipliers"])

    @property
    def gains_little(self) -> bool:
        history = self.plan.history
        return not len(history) or abs(history[0] - history[-1]) < _LITTLE_GAIN * abs(history[-1])

    @property
    def rank(self) -> list[float]:
        """Lower is better: by the goals in their order, and by whole percents of a miss."""
        return np.ceil(self.misses - _NEAR).clip(min=0).tolist()


class Rounds:
    """Minimises some objectives subject to a view's goals, as `solver.multipliers` states."""

    def __init__(self, view: View, aims: Aims, journal: Journal) -> None:
        self._view = view
        self._aims = aims
        self._journal = journal
        self._formulator = view.problem.formulator
        self._mode = self._formulator.setup.options.mode
        self._rbe = self._formulator.setup.rbe
        self._hot_spots = lru_cache(1)(
            partial(Problem.hot_spots, is_robust=MODES[self._mode].reads_scenarios)
        )
        shifts = {
            scenario.iso_shift_mm for scenario in self._formulator.context.scenarios.scenarios
        }
        self._sampling = SHIFTED if self._mode != "nominal" and len(shifts) > 6 else PLANNING
        self._has_floors = False
        targets = self._formulator.case.targets
        self._inside = np.array(
            [
                _INSIDE if goal.structure in targets or goal.index.kind == "mean" else _INSIDE_ORGAN
                for goal in view.goals
            ]
        )
        #: The objective after each iteration of each round.
        self._histories: list[Floats] = []

    def run(self, earlier: SpotPlan | None = None) -> Step:
        """Return the plan. It starts from an earlier one of the same spots, if there is one."""
        step = self._step(partial(self._start, earlier))
        if not self._view.evaluator.is_linear:
            step, _ = self._settle(step, LONG_ROUND, 0 if earlier else _BEFORE_SIMULATING)
            step = self._seen_in(self._view.shaping(step.plan.weights), step)
        step, settled = self._settle(step, _SHORT_ROUND if earlier else LONG_ROUND)
        if self._view.problem.least_weights.any():
            step = self._step(partial(self._round, step, self._view.corrected.made_deliverable))
            self._has_floors = True
            step, settled = self._settle(step, LONG_ROUND)
        if not self._view.evaluator.is_linear:
            step = self._seen_in(self._view.checking(step.plan.weights), step)
            step, settled = self._settle(step, _SHORT_ROUND)
        return step._replace(plan=self._concluded(step, settled))

    def _seen_in(self, view: View, step: Step) -> Step:
        self._view = view
        return self._step(partial(replace, step.plan))

    def _concluded(self, step: Step, settled: bool) -> SpotPlan:
        """Return the plan with the record of all rounds, and each goal's multipliers."""
        history, (scale, shares, _) = np.concatenate(self._histories), astuple(step.multipliers)
        plan = replace(step.plan, history=history).noting(
            objective=self._objective(step.plan.weights), num_iter=len(history)
        )
        if not self._minimised.limits or plan.solve["converged"]:
            message = "the goals have settled" if settled else "the goals did not settle"
            plan = plan.noting(converged=settled, message=message)
        named = zip(self._names(len(shares)), shares, strict=True)
        multipliers = {name: [scale * share for share in goal] for name, goal in named}
        return plan.noting(search={"rounds": len(self._histories), "multipliers": multipliers})

    def _names(self, count: int) -> list[str]:
        texts = [goal.text for goal in self._view.goals]
        return [*(f"hot spots {n + 1}" for n in range(count - len(texts))), *texts]

    def _settle(self, step: Step, iterations: int, most: int = MOST_ROUNDS) -> tuple[Step, bool]:
        """Run rounds until the goals have settled, or else return the best of the later ones."""
        steps = [step]
        for _ in range(most):
            descend = partial(self._view.descend, iterations=iterations)
            steps.append(step := self._step(partial(self._round, step, descend)))
            self._histories.append(step.plan.history)
            self._log(step)
            if step.gains_little and _is_settled(steps, len(self._view.goals)):
                return step, True
            iterations = _SHORT_ROUND if step.gains_little else LONG_ROUND
        return min(reversed(steps[len(steps) // 2 :]), key=lambda step: step.rank), False

    def _step(self, work: Callable[[], SpotPlan]) -> Step:
        plan, misses = self._journal.step(work, self._misses)
        return Step(plan, np.array(misses))

    def _start(self, earlier: SpotPlan | None) -> SpotPlan:
        plan = earlier or self._view.descend(
            self._formulator.formulate(self._aims.shaping, SKETCH), None, _START
        )
        constraints = self._constraints(plan.weights)
        first = Multipliers.first(abs(self._objective(plan.weights)) or 1.0, constraints)
        known = plan.solve.get("search", {}).get("multipliers", {})
        for name, shares in zip(self._names(len(constraints)), first.shares, strict=True):
            if len(known.get(name, ())) == len(shares):
                shares[:] = [multiplier / first.scale for multiplier in known[name]]
        return plan.noting(multipliers=astuple(first.capped()))

    def _round(self, last: Step, descend: Callable[[Formulation, Floats], SpotPlan]) -> SpotPlan:
        problem, weights = self._view.corrected, last.plan.weights
        floors = np.where(weights > 0, problem.least_weights, np.nan) if self._has_floors else None
        this = Round(
            replace(self._minimised, floors=floors), problem.source, self._constraints(weights)
        )
        penalised = this.penalised(self._rbe * weights, last.misses, last.multipliers)
        plan = descend(penalised, weights)
        return plan.noting(multipliers=astuple(this.multipliers(self._rbe * plan.weights)))

    def _objective(self, weights: Floats) -> float:
        """Return what is minimised, without the goals' penalties."""
        operator = self._minimised.operator(self._view.corrected.source)
        return self._minimised.objective(operator).value(self._rbe * weights)

    @cached_property
    def _minimised(self) -> Formulation:
        return self._formulator.formulate(self._aims.minimised, self._sampling)

    @cached_property
    def _stated(self) -> list[list[Statement]]:
        return [
            goal_statements(goal, self._aims.dose_gy, self._formulator, self._sampling)
            for goal in self._view.goals
        ]

    def _constraints(self, weights: Floats) -> list[list[Statement]]:
        hot_spots = self._hot_spots(self._view.corrected).survey(self._rbe * weights)
        return [*hot_spots.constraints, *self._stated]

    def _misses(self, weights: Floats) -> list[float]:
        hot_spots = self._hot_spots(self._view.corrected).survey(self._rbe * weights)
        misses = misses_of(self._view.goals, self._view.read(ROUNDS, weights), self._aims.dose_gy)
        return [*hot_spots.misses, *(misses + self._inside).tolist()]

    def _log(self, step: Step) -> None:
        misses = step.misses[-len(self._view.goals) :] - self._inside
        worst = f"; the furthest is off by {misses.max():.1f} % of the prescription"
        logger.info(
            "%s, round %d: %d of %s met%s",
            self._mode,
            len(self._histories),
            np.sum(misses <= 0),
            counted(len(misses), "goal"),
            worst if misses.max() > 0 else "",
        )


def _is_settled(steps: Sequence[Step], n_goals: int) -> bool:
    """Each goal is at its aim, or inside it for free, or missed at its cap and at rest."""
    misses, multipliers = steps[-1].misses, steps[-1].multipliers
    near = np.full(len(misses), ROOM / 4)  # The limits on hot spots come first.
    near[-n_goals:] = _NEAR
    # Goals that press hard against each other are seldom all at their aims at once.
    spare = near * np.maximum(len(steps) / _PATIENCE, _WORTHLESS / (multipliers.totals + 1e-12))
    is_met = (misses <= near) & (-misses <= np.maximum(spare, near))
    is_at_rest = steps[-3:][0].misses - misses < _LITTLE_GAIN * (1 + 2 * misses)
    return bool(np.all(is_met | ((misses > 0) & multipliers.are_capped & is_at_rest)))
