"""The doses as a search sees them, which a Monte Carlo renews after each finished plan."""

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
    #: The weights whose Monte Carlo corrects the pencil beam, if any does.
    simulated: Floats | None = None

    def renewed(self, weights: Floats) -> "View":
        """Return the view that is true for a plan. The pencil beam's is true for all."""
        return replace(self, simulated=weights) if self.evaluator.renewals else self

    @cached_property
    def reader(self) -> Evaluator:
        if self.simulated is None:
            return self.evaluator
        return self.evaluator.at(self.problem.spots, self.simulated)

    @cached_property
    def corrected(self) -> Problem:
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
