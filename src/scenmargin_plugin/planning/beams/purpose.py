"""What trial plans are solved for, and what they are then compared by."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.objective import Objective
from ...runtime.arrays import Floats
from ...solver.multipliers import Constraints, Multipliers, Round
from ...study.study import Study
from ..constraints import misses_of
from ..objectives import GoalObjectives
from .reading import TrialReader
from .trial import Trial, TrialResult

#: The share by which the dose outside the targets grows if a target's floor is raised by 1 % of the
#: prescription.
_PER_PERCENT = 0.03

#: The most that a goal costs, as such a share, for being missed at all; and for each percent more.
_MISSED = 0.3
_FURTHER = 0.003


class ForObjectives:
    """The user's own objectives, whose value is the cost."""

    name = "objectives"

    def __init__(self, study: Study) -> None:
        #: The objectives that trials are solved for, and those that they are scored by.
        self.solved: Sequence[Objective] = study.case.objectives
        self.scored = study.case.objectives
        #: What the objectives need of the `ProblemOptions`.
        self.options: dict[str, Any] = {}
        #: The `HealthyTissue`'s power, and the price of a unit of its integral dose.
        self.power, self.price = 1, 0.0


class ForGoals(ForObjectives):
    """The objectives of `meet_goals`. The dose outside the targets is scored by its mean.

    Only with photons does that hardly depend on the beams, and so it stays squared.
    """

    name = "goals"

    def __init__(self, study: Study) -> None:
        asked = study.with_settings(meet_goals=True) if study.settings.goals else study
        self.objectives = found = GoalObjectives(asked)
        self.goals, self.options = found.goals, found.options
        self.power = 2 if study.settings.radiation == "photons" else 1
        self.price = found.per_gy_l if self.power == 1 else 1000 * found.per_cc
        self.solved = found.with_penalties
        self.scored = tuple(objective for objective in self.solved if objective not in found.tissue)


def purpose_of(study: Study) -> ForObjectives:
    """Take the goals, unless the user has written objectives and no goals."""
    if study.settings.goals or study.settings.meet_goals or study.has_default_objectives:
        return ForGoals(study)
    return ForObjectives(study)


class SteeredSet:
    """The rounds in which one set of beams comes near its goals."""

    def __init__(
        self, first: Trial, constraints: Constraints, objectives: GoalObjectives, read: TrialReader
    ) -> None:
        """`first` has what is minimised, and the start."""
        assert first.start is not None
        self._first = first
        self._objectives = objectives
        self._read = read
        self._round = Round(first.solved, first.source, constraints)
        scale = first.solved.objective(first.solved.operator(first.source)).value(first.start)
        self._multipliers = Multipliers.first(scale, constraints)
        self._go_to(first.start)
        #: That of the best round.
        self.cost = np.inf

    def next_trial(self) -> Trial:
        penalised = self._round.penalised(self._weights, self._misses, self._multipliers)
        return self._first._replace(solved=penalised, start=self._weights)

    def take(self, outcome: TrialResult) -> None:
        """End a round."""
        self._multipliers = self._round.multipliers(outcome.weights)
        self._go_to(outcome.weights)
        floors = [goal.at_least for goal in self._objectives.goals]
        self.cost = min(self.cost, outcome.integral_dose * (1 + surcharge(self._misses, floors)))

    def _go_to(self, weights: Floats) -> None:
        goals, dose_gy = self._objectives.goals, self._objectives.dose_gy
        self._weights, self._misses = weights, misses_of(goals, self._read(weights), dose_gy)


def surcharge(misses: Floats, floors: list[bool]) -> float:
    """Return what misses, in percent of the prescription, add to the dose outside the targets.

    A small miss, or room to spare on a floor, counts for the dose that would even it out. A goal
    that is clearly missed costs a fixed share and little more, so that one which no beams can meet
    does not decide the choice. The first goal counts twice as much as the last.
    """
    missed = misses.clip(min=0)
    each = np.minimum(_PER_PERCENT * missed * (1 + missed), _MISSED) + _FURTHER * missed
    spare = misses[floors].clip(-1, 0).mean() if any(floors) else 0
    return float(each @ np.linspace(2, 1, len(misses)) + _PER_PERCENT * spare)
