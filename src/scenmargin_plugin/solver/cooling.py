"""Minimising fixed objectives, subject to the limits on hot spots."""

from dataclasses import replace

import numpy as np

from ..dose.operator import DoseSource
from ..objectives.formulation import Formulation
from ..runtime.arrays import Floats
from .driver import Solution, solve
from .floors import Solver
from .hot_spots import ROOM, HotSpots
from .lbfgs import Callback, ScaledLbfgs
from .multipliers import LONG_ROUND, MOST_ROUNDS, Multipliers, Round

#: After this many iterations it shows where the hot spots will be.
_FIRST_LOOK = 60


def solve_without_hot_spots(
    formulation: Formulation,
    source: DoseSource,
    hot_spots: HotSpots,
    solver: Solver,
    callback: Callback,
    start: Floats | None,
) -> Solution:
    """Solve as `solve` does. The objective that is reported leaves the penalties out.

    The default solver finds the multipliers in short rounds, before and after one that converges.
    """
    cooling = _Cooling(formulation, source, hot_spots, callback)
    is_default = isinstance(solver, ScaledLbfgs) and solver.max_iterations > 2 * _FIRST_LOOK
    brief = ScaledLbfgs(0, LONG_ROUND) if is_default and not formulation.limits else solver
    if brief is not solver and isinstance(solver, ScaledLbfgs):
        if start is None:
            start = cooling.round(replace(solver, max_iterations=_FIRST_LOOK), None).weights
            solver = replace(solver, head_start=_FIRST_LOOK)
        start = cooling.until_cool(brief, Solution(start, 0, False, "")).weights
    solution = cooling.round(solver, start)
    if solution.converged:
        cooled = cooling.until_cool(brief, solution)
        solution = cooled if brief is solver else replace(solution, weights=cooled.weights)
    if solution.converged and not cooling.is_cool(solution.weights):
        solution = replace(solution, converged=False, message="the hot spots stay over their limit")
    return replace(solution, objective=cooling.objective.value(solution.weights))


class _Cooling:
    """The rounds of one solve. They have no penalty until a hot spot has been seen."""

    def __init__(
        self, formulation: Formulation, source: DoseSource, hot_spots: HotSpots, callback: Callback
    ) -> None:
        self._formulation = formulation
        self._source = source
        self._hot_spots = hot_spots
        self._callback = callback
        self.objective = formulation.objective(formulation.operator(source))
        self._multipliers: Multipliers | None = None
        self._is_going = True

    def is_cool(self, weights: Floats) -> bool:
        return max(self._hot_spots.survey(weights).misses) <= ROOM / 4

    def until_cool(self, solver: Solver, solution: Solution) -> Solution:
        for _ in range(MOST_ROUNDS):
            if not self._is_going or self.is_cool(weights := solution.weights):
                break
            if self._multipliers is None:
                # Objectives that are all but met are no measure of what a lower dose costs.
                scale = max(abs(self.objective.value(factor * weights)) for factor in (0.97, 1))
                constraints = self._hot_spots.survey(weights).constraints
                self._multipliers = Multipliers.first(scale or 1.0, constraints)
            solution = self.round(solver, weights)
        return solution

    def round(self, solver: Solver, start: Floats | None) -> Solution:
        if self._multipliers is None or start is None:
            return solve(self._formulation, self.objective.operator, solver, self._told, start)
        constraints, misses = self._hot_spots.survey(start)
        this = Round(self._formulation, self._source, constraints)
        penalised = this.penalised(start, np.array(misses), self._multipliers)
        solution = solve(penalised, penalised.operator(self._source), solver, self._told, start)
        self._multipliers = this.multipliers(solution.weights)
        return solution

    def _told(self, value: float) -> bool:
        self._is_going = self._is_going and self._callback(value)
        return self._is_going
