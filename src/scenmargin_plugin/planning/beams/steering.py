"""How hard each ranked goal must press in the trial plans of a set of beams.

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

#: The most that a pressure rises in a round. It may fall further, where there is room to spare.
_LONGEST_STEP = 2.5

#: The least and the greatest pressure for each percent of miss.
_GAINS = (0.1, 2.0)

#: A shorter step tells little of a goal's own response, since the others move too.
_TELLING_STEP = 0.3

#: A miss that changes by less than this no longer answers to the pressure.
_STILL = 0.05

#: A pressure that does no harm to the plan as a whole, and a miss that none will close.
_MODEST, _HOPELESS = 4.0, 8.0

#: How far a cap may be raised at a time, and how much of a miss a unit of pressure may close.
_RESERVE, _MOST_YIELD = 1.5, 4.0

#: A miss so small that the earlier goals draw on their reserves rather than let it stand.
_NARROW = 1.0


@dataclass
class _Goal:
    cap: float
    pressure: float = 0.0
    #: Pressure for each percent of miss.
    gain: float = 0.6
    #: The last change of the pressure.
    step: float = 0.0
    miss: float = np.nan
    #: The miss of the round before.
    before: float = np.nan
    #: The earlier goal that last lowered the cap.
    capped_by: int | None = None
    #: For how many rounds it has been missed at its cap.
    stuck: int = 0
    #: How often its cap may still be raised.
    chances: int = 2
    given_up: bool = False

    @property
    def settled(self) -> bool:
        slack = self.miss < _WIDEST and self.pressure > _RELEASED
        idle = abs(self.miss - self.before) < _STILL
        return self.given_up or (self.miss <= _CLOSEST and (idle or not slack))

    @property
    def has_yielded(self) -> bool:
        return self.capped_by is not None

    @property
    def deserves_a_try(self) -> bool:
        """True if an earlier goal should draw on its reserve before it holds this one back."""
        untried = not self.has_yielded and self.pressure < _MODEST / 2
        return untried or self.miss < (_HOPELESS if self.pressure < _MODEST else _NARROW)

    def room_for(self, later: "_Goal") -> float:
        """Return how much harder it can press, to make up for a later goal that does."""
        reserves = (later.miss < _NARROW) * self.chances * _RESERVE
        slack = later.has_yielded * self.gain * max(_AIM - self.miss, 0)
        return self.cap - self.pressure + reserves + slack

    def press(self) -> None:
        """Step toward the aim, by the response to the last step where that can be told."""
        error, earlier = self.miss - _AIM, self.before - _AIM
        if abs(self.step) > _TELLING_STEP and self.step * (earlier - error) > 0:
            self.gain = self.step / (earlier - error)
        elif not self.settled and abs(error) > abs(earlier) / 2:
            self.gain *= 1.4 if error * earlier > 0 else 0.5
        self.gain = min(max(self.gain, _GAINS[0]), _GAINS[1])
        step = 0 if self.given_up else min(max(self.gain * error, _RELEASED), _LONGEST_STEP)
        if self.step > 0 and error >= earlier > 0 and self.miss > 0:
            step = max(step, -self.pressure)  # Below 0 its objective may ask for nothing yet.
        pressure = min(max(self.pressure + step, _RELEASED), self.cap)
        self.step, self.pressure = pressure - self.pressure, pressure


class Steering:
    def __init__(
        self, caps: Sequence[float], hinders: Callable[[int, int], bool], start: float = 0.0
    ) -> None:
        """`hinders(later, earlier)` says whether one goal can work against another."""
        self._caps, self._hinders = caps, hinders
        self._goals = [_Goal(cap, start) for cap in caps]

    @property
    def pressures(self) -> list[float]:
        return [goal.pressure for goal in self._goals]

    def steer(self, misses: Sequence[float]) -> bool:
        """Take a round's misses. Return True if all is settled, and else change the pressures."""
        for goal, miss in zip(self._goals, misses, strict=True):
            goal.before, goal.miss = goal.miss, miss
        if all(goal.settled for goal in self._goals):
            return True
        self._relieve_first_stuck()
        for goal in self._goals:
            goal.press()
        return False

    def _is_pressing(self, n: int) -> bool:
        return self._goals[n].pressure > _HARMLESS

    def _relieve_first_stuck(self) -> None:
        """Help a goal that is missed at its cap, in the way that costs the least."""
        for n, goal in enumerate(self._goals):
            at_cap = not goal.given_up and goal.miss > _CLOSEST and goal.pressure >= goal.cap
            goal.stuck = goal.stuck + 1 if at_cap else 0
            if not at_cap:
                continue
            if rival := self._rival(n):
                if not (rival.deserves_a_try and self._raise_cap(n)):
                    step = min(max(goal.miss, 1), _LONGEST_STEP)
                    rival.cap, rival.capped_by = rival.pressure - step, n
                return
            if goal.stuck > 1 and goal.miss > 0.75 * goal.before and not self._raise_cap(n):
                self._give_up(n)

    def _rival(self, n: int) -> _Goal | None:
        """Of the later goals in a goal's way, return the furthest missed, or else the last."""
        later = (m for m in reversed(range(n + 1, len(self._goals))) if self._hinders(m, n))
        rivals = [self._goals[m] for m in later if self._is_pressing(m)]
        return max(rivals, key=lambda rival: max(rival.miss, 0.5), default=None)

    def _raise_cap(self, n: int) -> bool:
        """Raise a goal's cap, if the earlier goals have room for what could close its miss.

        One that has yielded to them takes back any room, to come as near as they allow.
        """
        goal, hindered = self._goals[n], [self._goals[m] for m in range(n) if self._hinders(n, m)]
        room = min([_RESERVE, *(other.room_for(goal) for other in hindered if not other.given_up)])
        needed = 0 if goal.has_yielded else goal.miss / _MOST_YIELD
        if not goal.chances or room < max(needed, 0.5):
            return False
        goal.cap, goal.chances, goal.stuck = goal.cap + room, goal.chances - 1, 0
        return True

    def _give_up(self, n: int) -> None:
        """Ease off, unless the goal is all but met, and free those that it held back in vain."""
        goal = self._goals[n]
        goal.given_up = True
        # What it has yielded to an earlier goal counts as easing off.
        highest = self._caps[n] if goal.has_yielded else goal.pressure
        goal.pressure = min(goal.pressure, highest - min(max(goal.miss, 0) / 4, 2))
        for other, cap in zip(self._goals, self._caps, strict=True):
            if other.capped_by == n and goal.miss > 0:
                other.cap, other.capped_by, other.given_up = cap, None, False
