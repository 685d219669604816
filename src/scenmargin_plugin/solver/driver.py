"""Runs a solver on a formulation, holding its hard limits."""

from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from ..dose.operator import DoseOperator
from ..objectives.formulation import Formulation, ObjectiveFunction
from ..objectives.limits import TOLERANCE, Limit, LimitPenalty
from ..objectives.modes.doses import Doses
from ..runtime.arrays import Floats, Indices
from ..runtime.parallel import single_threaded_blas
from .floors import Solver, above
from .lbfgs import Callback
from .scaling import uniform_start

_MAX_PASSES = 40
_STIFFENING = 4.0

#: Limits conflict if this many passes, each stiffer, leave the squared excess all but unchanged.
_STUCK_PASSES = 5


class SolveRecord(TypedDict, total=False):
    """What users are told of an optimisation. It is empty for a plan that was made elsewhere."""

    objective: float
    converged: bool
    message: str
    num_iter: int
    max_violation_gy: float
    violations_gy: dict[str, float]
    constraints_conflict: bool
    seconds: float
    #: The fields of the `Multipliers` that a round of the goal search has left.
    multipliers: tuple[Any, ...]
    #: A search's account of its steps.
    search: dict[str, Any]


@dataclass(frozen=True)
class Solution:
    weights: Floats
    #: The objective at `weights`, without the limits.
    objective: float
    converged: bool
    message: str
    #: The largest violation of each hard limit, in Gy.
    violations_gy: dict[str, float] = field(default_factory=dict)
    conflict: bool = False

    def record(self, iterations: int) -> SolveRecord:
        return SolveRecord(
            objective=float(self.objective),
            converged=bool(self.converged),
            message=self.message,
            num_iter=iterations,
            max_violation_gy=max(self.violations_gy.values(), default=0.0),
            violations_gy=self.violations_gy,
            constraints_conflict=bool(self.conflict),
        )


def solve(
    formulation: Formulation,
    operator: DoseOperator,
    solver: Solver,
    callback: Callback,
    start: Floats | None = None,
) -> Solution:
    """Minimise the objective over non-negative spot weights, subject to the limits."""
    if formulation.floors is not None:
        solver = above(formulation.floors, solver)
    with single_threaded_blas():
        objective = formulation.objective(operator)
        if formulation.limits:
            solution = _with_limits(
                objective, formulation.limit_rows(operator), solver, callback, start
            )
        else:
            if start is None:
                cheap_start = formulation.cheap_start
                start = cheap_start(callback) if cheap_start else uniform_start(objective)
            weights, converged, message = solver(objective, start, callback)
            solution = Solution(weights, objective.value(weights), converged, message)
    if not (np.isfinite(solution.objective) and np.isfinite(solution.weights).all()):
        raise ArithmeticError("The optimisation ended with an objective that is not finite.")
    return solution


def _with_limits(
    objective: ObjectiveFunction,
    limits: list[tuple[Limit, Indices]],
    solver: Solver,
    callback: Callback,
    start: Floats | None,
) -> Solution:
    operator = objective.operator
    weights = uniform_start(ObjectiveFunction(operator, [*objective.summands, *_floors(limits)]))
    # A limit far above any dose must not set the scale for the others.
    peak = operator.forward(weights).sum(axis=0).max()
    level = min(max(limit.dose_gy for limit, _ in limits) or peak, peak)
    # At first, a tenth of the dose level missed in every row costs as much as the whole objective.
    worth = 2 * (abs(objective.value(weights)) or 1) / (level / 10) ** 2
    summands = [LimitPenalty(limit, rows, worth / len(rows)) for limit, rows in limits]
    augmented = ObjectiveFunction(operator, [*objective.summands, *summands])

    going = True

    def passing_on(value: float) -> bool:
        nonlocal going
        going = callback(value)
        return going

    weights = weights if start is None else start
    norms: list[float] = []
    met = conflict = False
    for _ in range(_MAX_PASSES):
        weights, converged, message = solver(augmented, weights, passing_on)
        dose = Doses(operator.forward(weights), operator.let_rows)
        excesses = [np.maximum(summand.excess(dose), 0) for summand in summands]
        met = max(excess.max() for excess in excesses) <= TOLERANCE * level
        norms.append(float(np.sqrt(sum(np.mean(excess**2) for excess in excesses))))
        conflict = (
            converged
            and not met
            and len(norms) > _STUCK_PASSES + 2
            and norms[-1] > 0.9 * norms[-1 - _STUCK_PASSES]
        )
        settled = met and max(summand.slack(dose) for summand in summands) <= 10 * TOLERANCE * level
        if settled or conflict or not going:
            break
        slow = not met and len(norms) > 1 and norms[-1] > norms[-2] / 3
        for summand in summands:
            summand.update(dose, _STIFFENING if slow else 1.0)

    violations = {str(t.limit): float(e.max()) for t, e in zip(summands, excesses, strict=True)}
    if not met and going:
        missed = [
            f"{name} by {gy:.3g} Gy" for name, gy in violations.items() if gy > TOLERANCE * level
        ]
        reason = "the hard constraints conflict" if conflict else "the hard constraints are not met"
        message = f"{reason}: missed {'; '.join(missed)}"
    return Solution(
        weights, objective.value(weights), converged and met, message, violations, conflict
    )


def _floors(limits: list[tuple[Limit, Indices]]) -> list[LimitPenalty]:
    """Return summands that lift the starting point toward the minimum doses."""
    return [LimitPenalty(limit, rows, 1 / len(rows)) for limit, rows in limits if limit.is_minimum]
