"""What trial plans are solved for, and what they are then compared by."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.objective import Objective
from ...runtime.arrays import Floats
from ...study.study import Study
from ..objectives import GoalObjectives
from .reading import TrialReader
from .steering import Steering
from .trial import TrialResult

#: The pressure of every goal before any steering.
FIRST_PRESSURE = 2.0

#: There are two rounds more than goals, up to a limit. A set does not stop when its goals are met,
#: since the dose outside the targets still falls from round to round.
_SPARE_ROUNDS = 2
_MOST_ROUNDS = 7

#: The share by which that dose grows if a target's floor is raised by 1 % of the prescription.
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
    """The objectives of `meet_goals`. The dose outside the targets is scored as it is reported.

    Only with photons does that hardly depend on the beams, and so it stays squared.
    """

    name = "goals"

    def __init__(self, study: Study, mode: str) -> None:
        asked = study.with_settings(meet_goals=True) if study.settings.goals else study
        self.objectives, self._mode = (found := GoalObjectives(asked)), mode
        self.goals, self.options = found.goals, found.options
        self.power = 2 if study.settings.radiation == "photons" else 1
        self.price = found.per_gy_l if self.power == 1 else 1000 * found.per_cc
        self.solved = self.steered([FIRST_PRESSURE] * len(self.goals))
        self.scored = tuple(objective for objective in self.solved if objective not in found.tissue)

    def steered(self, pressures: Sequence[float]) -> list[Objective]:
        """Return the objectives to solve for, at some pressures of the goals."""
        return [*self.objectives.at(pressures, self._mode), *self.objectives.against_hot_spots]


def purpose_of(study: Study, mode: str) -> ForObjectives:
    """Take the goals, unless the user has written objectives and no goals."""
    if study.settings.goals or study.settings.meet_goals or study.has_default_objectives:
        return ForGoals(study, mode)
    return ForObjectives(study)


class SteeredSet:
    """The rounds of one set."""

    def __init__(self, purpose: ForGoals, read: TrialReader, start: Floats) -> None:
        self._purpose, self._objectives = purpose, purpose.objectives
        self._read, self.weights = read, start
        self._steering = Steering(self._objectives.caps, self._objectives.hinders, FIRST_PRESSURE)
        self.rounds = min(len(purpose.goals) + _SPARE_ROUNDS, _MOST_ROUNDS)
        #: That of the best round.
        self.cost = np.inf

    @property
    def next_objectives(self) -> list[Objective]:
        return self._purpose.steered(self._steering.pressures)

    def take(self, outcome: TrialResult) -> None:
        """End a round."""
        self.weights, floors = outcome.weights, [goal.at_least for goal in self._objectives.goals]
        misses = self._objectives.misses(self._read(self.weights))
        self.cost = min(
            self.cost, outcome.integral_dose * (1 + surcharge(np.array(misses), floors))
        )
        self._steering.steer(misses)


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
