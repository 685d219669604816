"""The doses as a search sees them, which a Monte Carlo corrects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..evaluation.evaluator import Evaluator
from ..evaluation.goal_values import GoalReader
from ..model.goals.goal import Goal
from ..model.objective import Objective
from ..model.sampling import Sampling
from ..objectives.formulation import Formulation
from ..runtime.arrays import Floats
from ..solver.plan import SpotPlan
from ..solver.problem import Problem


@dataclass(frozen=True, eq=False)
class View:
    """Solves and reads on the same doses. It calculates nothing until then, so a replay is free."""

    problem: Problem
    #: One that `Evaluator.for_search` has given for the goals.
    evaluator: Evaluator
    goals: Sequence[Goal] = ()
    #: The weights whose rough Monte Carlo corrects the pencil beam, if any does.
    shaped_at: Floats | None = None
    #: If given, the view that solves; and the weights whose Monte Carlo the goals are read in.
    checked: tuple["View", Floats] | None = None

    def shaping(self, weights: Floats) -> "View":
        """Return the view whose doses are about true for a plan."""
        return replace(self, shaped_at=weights, checked=None)

    def checking(self, weights: Floats) -> "View":
        """Return one that solves as this does, and reads a plan in noise that it does not fit."""
        return replace(self, checked=(self, weights))

    @cached_property
    def reader(self) -> Evaluator:
        if self.checked:
            return self.evaluator.at(self.problem.spots, self.checked[1])
        if self.shaped_at is None:
            return self.evaluator
        return self.evaluator.roughly_at(self.problem.spots, self.shaped_at)

    @cached_property
    def corrected(self) -> Problem:
        if self.checked:
            return self.checked[0].corrected
        return self.problem.reading(self.reader.corrected(self.problem.source))

    @cached_property
    def _goal_reader(self) -> GoalReader:
        return GoalReader(self.reader, self.problem.spots, self.goals)

    def descend(self, formulation: Formulation, start: Floats | None, iterations: int) -> SpotPlan:
        return self.corrected.descend(formulation, start, iterations)

    def solve(self, objectives: Sequence[Objective], start: Floats | None) -> SpotPlan:
        return self.corrected.solve(objectives, start)

    def read(self, sampling: Sampling, weights: Floats) -> list[float]:
        """Return the goals' values, each as much worse as noise could make the verdict's."""
        return [
            value + self.reader.safety_margin(goal) * (-1 if goal.at_least else 1)
            for goal, value in zip(self.goals, self._goal_reader(weights, sampling), strict=True)
        ]
