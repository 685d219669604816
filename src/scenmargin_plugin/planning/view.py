"""The doses as a search sees them, which a Monte Carlo renews after each finished plan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pyRadPlan import StructureSet

from ..evaluation.evaluator import Evaluator
from ..evaluation.goal_values import GoalReader, goal_readers
from ..model.goals.goal import Goal
from ..model.sampling import Sampling
from ..runtime.arrays import Floats
from ..study.plan import SpotPlan
from .optimiser import RepeatedSolver


@dataclass(frozen=True, eq=False)
class View:
    """Solves and reads on the same doses. It calculates nothing until then, so a replay is free."""

    solver: RepeatedSolver
    #: One that `Evaluator.for_search` has given for the goals.
    evaluator: Evaluator
    goals: Sequence[Goal] = ()
    #: The weights whose Monte Carlo corrects the pencil beam, if any does.
    simulated: Floats | None = None

    def renewed(self, weights: Floats) -> "View":
        """Return the view that is true for a plan. The pencil beam's is true for all."""
        return replace(self, simulated=weights) if self.evaluator.needs_plan else self

    @cached_property
    def reader(self) -> Evaluator:
        if self.simulated is None:
            return self.evaluator
        return self.evaluator.at(self.solver.stf, self.simulated)

    @cached_property
    def _solver(self) -> RepeatedSolver:
        return self.solver.reading(self.reader.corrected(self.solver.source))

    @cached_property
    def _goal_readers(self) -> Callable[[Sampling], GoalReader]:
        return goal_readers(self.reader, self.solver.stf, self.goals)

    def advance(self, cst: StructureSet, start: Floats | None, iterations: int) -> SpotPlan:
        return self._solver.advance(cst, start, iterations)

    def solve(self, cst: StructureSet, start: Floats | None) -> SpotPlan:
        return self._solver.solve(cst, start)

    def read(self, sampling: Sampling, weights: Floats) -> list[float]:
        """Return the goals' values, each as much worse as noise could make the verdict's."""
        return [
            value + self.reader.safety_margin(goal) * (-1 if goal.at_least else 1)
            for goal, value in zip(self.goals, self._goal_readers(sampling)(weights), strict=True)
        ]
