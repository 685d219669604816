"""How hard each of some ranked goals must press for all to be just met.

A goal has one number, its pressure, which doubles its objective's priority with each unit. It rises
while the goal is missed, and falls while there is room to spare. A goal that is missed at its limit
of pressure lowers that of a later one which works against it, and so the order is kept. Where no
such goal is left, it is given up.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

#: The pressures at which an objective is as good as gone, and no longer in another's way.
_RELEASED, _HARMLESS = -4.0, -2.0

#: Misses are in percent of the prescription. A goal is steered to lie this far inside its limit,
#: and counts as settled anywhere between the two others.
_AIM, _CLOSEST, _WIDEST = -0.35, -0.1, -0.8

_LONGEST_STEP = 2.5

#: A unit of pressure seldom closes more of a miss than this.
_MOST_YIELD = 4.0


@dataclass
class _Goal:
    cap: float
    pressure: float = 0.0
    #: Pressure for each percent of miss.
    gain: float = 0.6
    miss: float = np.nan
    #: Added to each miss, once a finished plan has missed what its rounds had met.
    caution: float = 0.0
    #: The earlier goal that last lowered the cap.
    capped_by: int | None = None
    #: For how many rounds it has been missed at its cap.
    stuck: int = 0
    #: How often a lowered cap may still be raised again.
    chances: int = 2
    given_up: bool = False

    @property
    def settled(self) -> bool:
        slack = self.miss < _WIDEST and self.pressure > _RELEASED
        return self.given_up or (self.miss <= _CLOSEST and not slack)

    def press(self, before: float) -> None:
        """Step toward the aim: further if the last step did little, and less if it overshot."""
        error, earlier = self.miss - _AIM, before - _AIM
        if not self.settled and abs(error) > abs(earlier) / 2:
            self.gain = min(max(self.gain * (1.4 if error * earlier > 0 else 0.5), 0.1), 2.0)
        step = 0 if self.given_up else min(max(self.gain * error, -_LONGEST_STEP), _LONGEST_STEP)
        self.pressure = min(max(self.pressure + step, _RELEASED), self.cap)


class Steering:
    def __init__(self, caps: Sequence[float], hinders: Callable[[int, int], bool]) -> None:
        """`hinders(later, earlier)` says whether one goal can work against another."""
        self._caps, self._goals, self._hinders = caps, [_Goal(cap) for cap in caps], hinders

    @property
    def pressures(self) -> list[float]:
        return [goal.pressure for goal in self._goals]

    def steer(self, misses: Sequence[float]) -> bool:
        """Take a round's misses. Return True if all is settled, and else change the pressures."""
        before = [goal.miss for goal in self._goals]
        for goal, miss in zip(self._goals, misses, strict=True):
            goal.miss = miss + goal.caution
        if all(goal.settled for goal in self._goals):
            return True
        self._relieve_first_stuck(before)
        for goal, earlier in zip(self._goals, before, strict=True):
            goal.press(earlier)
        return False

    def held(self, misses: Sequence[float]) -> list[bool]:
        """Say which goals a finished plan meets, or need not."""
        return [goal.given_up or miss <= 0 for goal, miss in zip(self._goals, misses, strict=True)]

    def start_again(self, misses: Sequence[float]) -> None:
        """Go on from a finished plan, with more care for the goals that it has missed."""
        for goal, held in zip(self._goals, self.held(misses), strict=True):
            goal.caution, goal.miss = goal.caution + 0.15 * (not held), np.nan
        self.steer(misses)

    def obstacle(self, n: int) -> int | None:
        """Return the earlier goal that holds a goal back, if any does."""
        if (capping := self._goals[n].capped_by) is not None:
            return capping
        pressing = [m for m in range(n) if self._hinders(n, m) and self._is_pressing(m)]
        return max(pressing, key=lambda m: self._goals[m].pressure, default=None)

    def _is_pressing(self, n: int) -> bool:
        return self._goals[n].pressure > _HARMLESS

    def _relieve_first_stuck(self, before: Sequence[float]) -> None:
        for n, goal in enumerate(self._goals):
            at_cap = not goal.given_up and goal.miss > _CLOSEST and goal.pressure >= goal.cap
            goal.stuck = goal.stuck + 1 if at_cap else 0
            if not at_cap:
                continue
            later = range(n + 1, len(self._goals))
            if rivals := [m for m in later if self._hinders(m, n) and self._is_pressing(m)]:
                self._cap_one(rivals, n)
                return
            if goal.stuck > 1 and goal.miss > 0.75 * before[n] and not self._try_again(n):
                self._give_up(n)

    def _try_again(self, n: int) -> bool:
        """Raise a lowered cap, if the earlier goals have room that could close the miss."""
        goal, hindered = self._goals[n], [self._goals[m] for m in range(n) if self._hinders(n, m)]
        room = min((own.cap - own.pressure for own in hindered if not own.given_up), default=0)
        if goal.capped_by is None or not goal.chances or room < max(goal.miss / _MOST_YIELD, 0.5):
            return False
        goal.cap, goal.chances, goal.stuck = goal.cap + min(room, 2), goal.chances - 1, 0
        return True

    def _cap_one(self, rivals: Sequence[int], n: int) -> None:
        """Hold back the rival that is furthest from being met, or else the last."""
        rival = self._goals[max(rivals, key=lambda m: (max(self._goals[m].miss - 0.5, 0), m))]
        step = min(max(self._goals[n].miss, 1), _LONGEST_STEP)
        rival.cap, rival.capped_by = rival.pressure - step, n

    def _give_up(self, n: int) -> None:
        """Ease off, unless the goal is all but met, and free those that it held back in vain."""
        goal = self._goals[n]
        goal.given_up = True
        goal.pressure = max(goal.pressure - min(max(goal.miss, 0) / 4, 2), _RELEASED)
        for other, cap in zip(self._goals, self._caps, strict=True):
            if other.capped_by == n:
                other.cap, other.capped_by, other.given_up = cap, None, False
