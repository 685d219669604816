"""How hard each of some ranked goals must press for all to be just met.

A goal has one number, its pressure, which doubles its objective's priority with each unit. It rises
while the goal is missed, and falls while there is room to spare. Under great strain a goal caps the
pressure of the later ones that pull the other way, which is how the order is kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

#: The pressures at which an objective is as good as gone, is under strain, and can do no more.
_RELEASED, _STRAINED, _UTMOST = -4.0, 5.0, 8.0

#: Misses are in percent of the prescription. A goal is steered to lie this far inside its limit,
#: and is left alone anywhere between the two others.
_AIM, _CLOSEST, _WIDEST = -0.3, -0.1, -0.7

_LONGEST_STEP = 2.5


@dataclass
class _Goal:
    at_least: bool
    pressure: float = 0.0
    #: Pressure for each percent of miss.
    gain: float = 0.8
    #: The latest miss, beyond what is conceded.
    miss: float = np.nan
    #: The part of the miss that has proved beyond reach.
    conceded: float = 0.0
    #: For how many rounds it has been pressing all it may, to little effect.
    stuck: int = 0

    @property
    def holds(self) -> bool:
        return self.miss <= _CLOSEST

    @property
    def settled(self) -> bool:
        return self.holds and (self.miss >= _WIDEST or self.pressure <= _RELEASED)


class Steering:
    def __init__(self, at_least: Sequence[bool]) -> None:
        self._goals = [_Goal(direction) for direction in at_least]

    @property
    def pressures(self) -> list[float]:
        return [goal.pressure for goal in self._goals]

    def steer(self, misses: Sequence[float]) -> bool:
        """Take a round's misses. Return True if all is settled, and else change the pressures."""
        before = [goal.miss for goal in self._goals]
        for n, (goal, miss) in enumerate(zip(self._goals, misses, strict=True)):
            goal.miss = miss - goal.conceded
            self._concede(n, before[n])
        if all(goal.settled for goal in self._goals):
            return True
        for n, goal in enumerate(self._goals):
            error, earlier = goal.miss - _AIM, before[n] - _AIM
            if not goal.settled and abs(error) > abs(earlier) / 2:
                goal.gain = min(goal.gain * (1.5 if error * earlier > 0 else 0.5), 4.0)
            self._press(n, goal.gain * error)
        return False

    def holds(self, misses: Sequence[float]) -> list[bool]:
        """Say which goals a plan meets, as far as they can be met."""
        pairs = zip(self._goals, misses, strict=True)
        return [miss <= (1.5 * goal.conceded + 0.5 if goal.conceded else 0) for goal, miss in pairs]

    def correct(self, misses: Sequence[float]) -> None:
        """Press harder for the goals that a finished plan has missed after all."""
        for n, (goal, held) in enumerate(zip(self._goals, self.holds(misses), strict=True)):
            error = misses[n] - goal.conceded - _AIM
            self._press(n, 0 if held else max(goal.gain, 1) * error)

    def obstacle(self, n: int) -> int | None:
        """Return the earlier goal that presses hardest against a goal, if any does."""
        opposed = [m for m in self._opposed(n) if self._goals[m].pressure > _RELEASED]
        return max(opposed, key=lambda m: self._goals[m].pressure, default=None)

    def _opposed(self, n: int) -> list[int]:
        return [m for m in range(n) if self._goals[m].at_least != self._goals[n].at_least]

    def _cap(self, n: int) -> float:
        strain = max((self._goals[m].pressure for m in self._opposed(n)), default=_STRAINED)
        return float(np.interp(strain, (_STRAINED, _UTMOST), (_UTMOST, _RELEASED)))

    def _press(self, n: int, step: float) -> None:
        goal, step = self._goals[n], min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
        goal.pressure = min(max(goal.pressure + step, _RELEASED), self._cap(n))

    def _concede(self, n: int, before: float) -> None:
        """Settle for a little less than a goal has reached, so that the other pressures ease."""
        goal = self._goals[n]
        in_vain = goal.miss > max(0.75 * before, 0) and goal.pressure >= self._cap(n) - 0.5
        goal.stuck = goal.stuck + 1 if in_vain else 0
        if goal.stuck >= 2 and all(earlier.miss <= 0.2 for earlier in self._goals[:n]):
            ease = max(0.1 * goal.miss, 0.5)
            goal.conceded, goal.miss, goal.stuck = goal.conceded + goal.miss + ease, -ease, 0
