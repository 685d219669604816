"""Goals as the usual quadratic objectives, which shape a first dose, or serve another optimiser."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..model.goals.goal import Goal
from ..model.objective import VARIABLE_RBE, Objective
from ..solver.plan import SpotPlan
from ..solver.problem import Problem

#: A penalty begins this share of its goal's limit inside it.
_INSIDE = 0.02
#: The priority of a ceiling on the dose, of a floor, and of a goal on the LET.
_CEILING, _FLOOR, _LET = 2000.0, 8000.0, 40.0
#: A goal that lets off at most this percentage of a structure is pursued as one on all of it.
_TAIL = 10.0


def penalty_for(goal: Goal) -> Objective:
    name, side = goal.structure, "under" if goal.at_least else "over"
    level = goal.limit * (1 + _INSIDE if goal.at_least else 1 - _INSIDE)
    priority = _FLOOR if goal.at_least else _CEILING
    if goal.index.quantity == "let":
        penalty = as_written(name, "LET Deviation", _LET, let_ref=level, side=side)
    elif goal.index.kind == "mean":
        penalty = as_written(name, "Generalized EUD", priority, eud_ref=level, a=1.0, side=side)
    elif is_on_tail(goal) and goal.at_least:
        penalty = as_written(name, "Squared Underdosing", priority, d_min=level)
    elif is_on_tail(goal):
        penalty = as_written(name, "Squared Overdosing", priority, d_max=level)
    elif goal.at_least:
        penalty = as_written(name, "Min DVH", priority, d=level, v_min=goal.index.level)
    else:
        penalty = as_written(name, "Max DVH", priority, d=level, v_max=goal.index.level)
    if goal.index.quantity == "variable_rbe":
        penalty = replace(penalty, quantity=VARIABLE_RBE)
    return replace(penalty, mode="nominal") if goal.is_without_errors else penalty


def penalties_like(
    goals: Sequence[Goal], dose_gy: float, problem: Problem, plan: SpotPlan
) -> Iterator[Objective]:
    """Yield penalties that pull at a search's plan as hard as its constraints do."""
    weights = problem.formulator.setup.rbe * plan.weights
    for goal in goals:
        formulation = problem.formulator.formulate([penalty := penalty_for(goal)])
        function = formulation.objective(formulation.operator(problem.source))
        # Each is for 1 % more of all the dose.
        pull = abs(function.value(1.005 * weights) - function.value(0.995 * weights))
        wanted = sum(plan.solve["search"]["multipliers"][goal.text]) * goal.limit / dose_gy
        yield times(penalty, wanted / pull if pull else 1)


def is_on_tail(goal: Goal) -> bool:
    kind, percent, _ = goal.index
    return kind == "D" and (100 - percent if goal.at_least else percent) <= _TAIL


def as_written(
    name: str, kind: str, priority: float, mode: str | None = None, **parameters: float | str
) -> Objective:
    """Return an objective with its numbers rounded, as someone would who wrote it."""
    rounded = {
        key: value if isinstance(value, str) else round(float(value), 6)
        for key, value in parameters.items()
    }
    return times(Objective(name, kind, rounded, priority, mode=mode), 1)


def times(objective: Objective, factor: float) -> Objective:
    return replace(objective, priority=float(f"{factor * objective.priority:.4g}"))
