"""Solving for ``x >= floors`` as ``x = floors + y``, with any solver for ``y >= 0``."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..dose.operator import DoseOperator
from ..model.sampling import Sample
from ..model.scenarios import Scenario
from ..objectives.formulation import ObjectiveFunction
from ..runtime.arrays import Floats, Indices, Mask
from .lbfgs import Callback, Outcome

Solver = Callable[[ObjectiveFunction, Floats, Callback], Outcome]


def above(floors: Floats, solver: Solver) -> Solver:
    """Return a solver that keeps each weight at its floor or above, and at 0 where that is NaN."""

    def solve(objective: ObjectiveFunction, start: Floats, callback: Callback) -> Outcome:
        operator = _Excess(objective.operator, floors)
        excess = np.fmax(start - floors, 0)
        outcome = solver(replace(objective, operator=operator), excess, callback)
        return outcome._replace(weights=operator.weights(outcome.weights))

    return solve


class _Excess(DoseOperator):
    """Gives the dose for what the weights have above their floors."""

    def __init__(self, whole: DoseOperator, floors: Floats) -> None:
        self._whole, self._floors = whole, floors
        self.n_spots, self.n_beams, self.n_rows = whole.n_spots, whole.n_beams, whole.n_rows
        self.let_rows = whole.let_rows

    def weights(self, excess: Floats) -> Floats:
        return np.nan_to_num(self._floors + excess)

    def rows(self, scenario: Scenario, sample: Sample) -> Indices:
        return self._whole.rows(scenario, sample)

    def forward(self, weights: Floats) -> Floats:
        return self._whole.forward(self.weights(weights))

    def adjoint(self, dose_gradient: Floats, squared: bool = False) -> Floats:
        return self._whole.adjoint(dose_gradient, squared) * ~np.isnan(self._floors)

    def narrowed(self, spots: Mask) -> DoseOperator:
        return _Excess(self._whole.narrowed(spots | (self._floors > 0)), self._floors)

    def precise(self) -> DoseOperator:
        return _Excess(self._whole.precise(), self._floors)
