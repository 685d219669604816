"""What a set of beams costs once it has been steered toward the goals, as the plan will be."""

import numpy as np

from ...model.objective import Objective
from ...runtime.arrays import Floats
from ...solver.steering import Steering
from .purpose import FIRST_PRESSURE, ForGoals
from .reading import TrialReader
from .trial import TrialResult

#: There are two rounds more than goals, up to a limit. A set does not stop when its goals are met,
#: since the dose outside the targets still falls from round to round.
_SPARE_ROUNDS, _MOST_ROUNDS = 2, 7

#: The share by which that dose grows if a target's floor is raised by 1 % of the prescription.
_PER_PERCENT = 0.03

#: The most that a goal costs, as such a share, for being missed at all; and for each percent more.
_MISSED, _FURTHER = 0.3, 0.003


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
