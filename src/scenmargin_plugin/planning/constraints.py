"""Goals as the constraints of one mode."""

from collections.abc import Sequence

import numpy as np

from ..dose.let import LetExcess, LetQuantity
from ..model.goals.goal import Goal
from ..model.objective import VARIABLE_RBE, Objective
from ..model.sampling import Sampling
from ..model.scenarios import Scenario
from ..objectives.criteria.base import Criterion
from ..objectives.criteria.tails import BLUR, Mean, TailMean
from ..objectives.formulator import Formulator
from ..objectives.modes import MODES
from ..objectives.modes.base import ObjectiveTerm
from ..objectives.modes.one_scenario import OneScenario
from ..objectives.statements import Statement, stated
from ..objectives.translation import quantity_of
from ..runtime.arrays import Floats

#: A tail holds at least so many of the optimiser's points.
_FEWEST_POINTS = 4
#: The share of the prescription at which an LET is taken to be, to put its goal into percent.
_LET_DOSE = 0.3


def goal_statements(
    goal: Goal, dose_gy: float, formulator: Formulator, sampling: Sampling
) -> list[Statement]:
    """State a goal on a mean, or on the dose to a percentage."""
    sample = formulator.samples.for_objective(goal.structure, sampling)
    sign = -1.0 if goal.at_least else 1.0
    whole = goal.whole(dose_gy)
    quantity: LetQuantity | None = None
    if goal.index.quantity == "let":
        quantity = LetExcess(goal.limit)
        whole *= _LET_DOSE * dose_gy
    elif goal.index.reads_let:
        reading = Objective(goal.structure, "", {}, quantity=VARIABLE_RBE)
        quantity = quantity_of(reading, formulator.case, formulator.setup)
    statistic: Criterion = Mean(sign)
    if goal.index.kind == "D":
        share = (100 - goal.index.level if goal.at_least else goal.index.level) / 100
        share = min(max(share, _FEWEST_POINTS / sample.volume), 1)
        statistic = TailMean(sign, share, BLUR * whole)
    term = ObjectiveTerm(sample, statistic, 100 / whole, quantity)
    mode = MODES["nominal" if goal.is_without_errors else formulator.setup.options.mode]
    images = np.unique(formulator.context.scenarios.images).tolist() * (goal.basis == "nominal")
    further = (Statement(term, OneScenario(Scenario(image=n))) for n in images if n)
    return [*stated(term, goal.at_least, mode, formulator.context), *further]


def misses_of(goals: Sequence[Goal], values: Sequence[float], dose_gy: float) -> Floats:
    """Return by how much each goal's value misses it, in percent of the prescription."""
    return np.array(
        [
            100 * (goal.limit - value) * (1 if goal.at_least else -1) / goal.whole(dose_gy)
            for goal, value in zip(goals, values, strict=True)
        ]
    )
