"""Ranked goals as constraints: ``min f(x)`` subject to ``miss_j(x) <= 0``, for weights x >= 0.

Each round takes some steps on ``f + sum_j P_j(miss_j)``, where a penalty's slope is

    P_j'(miss) = top_j / (1 + (top_j / lambda_j - 1) * exp(-miss / delta)),

and then takes each slope for the next multiplier lambda_j. Well below the top, which is a few times
the multiplier, that is the exponential method of multipliers (Tseng and Bertsekas, Math. Program.
60 (1993) 1). It needs no scale of its own, and converges for convex problems.

A goal's multiplier is capped, so one that cannot be met is missed at a bounded cost. The cap is
many times what all later goals' multipliers add up to, so the earlier goal wins a conflict.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ..dose.operator import OperatorSource
from ..objectives.criteria.base import Criterion, Score
from ..objectives.formulation import Formulation
from ..objectives.modes.doses import Doses
from ..objectives.statements import Statement
from ..runtime.arrays import Floats, Mask

#: The iterations of a round while the objective falls, and the most rounds.
LONG_ROUND = 20
MOST_ROUNDS = 30

#: The miss, in percent, over which a penalty's slope grows e-fold.
_DELTA = 0.5
#: The most by which a multiplier grows or shrinks in a round.
_GROWTH = 4.0
#: A smaller change of its logarithm than this is halved.
_NOISE = 0.4
#: The first, the least and the highest multiplier, as shares of the objective for each percent.
_FIRST = 0.01
_LEAST = 1e-4
_CAP = 0.3
#: By this factor a goal can outbid all later ones.
_OUTBIDS = 100.0
#: A constraint with the least multiplier is left out while it has this much room, in percent.
_IDLE = 3.0
#: How far a constraint is shifted for each percent of its goal's miss: at first, least and most.
_FIRST_GAIN = 0.6
_GAINS = (0.25, 1.2)
#: Misses between these tell how well that has worked.
_TELLING = (0.1, 10.0)

#: Each goal's constraints, in the order of the goals.
Constraints = Sequence[Sequence[Statement]]


@dataclass(frozen=True)
class _Penalty(Criterion):
    statistic: Criterion
    #: What turns the statistic into percent, and the percentage at which the miss is 0.
    factor: float
    bound: float
    multiplier: float

    def at_miss(self, miss: float) -> tuple[float, float]:
        """Return the penalty, and its slope."""
        top = max(_GROWTH * self.multiplier, _FIRST)
        place = miss / _DELTA - math.log(top / self.multiplier - 1)
        return top * _DELTA * float(np.logaddexp(0, place)), top * float(expit(place))

    def next_multiplier(self, value: float) -> float:
        """A round ends short of its optimum, so small changes of the slope are partly noise."""
        growth = math.log(max(self.at_miss(value - self.bound)[1] / self.multiplier, 1 / _GROWTH))
        return self.multiplier * math.exp(growth - _NOISE / 2 * math.tanh(growth / _NOISE))

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        value, by_dose, by_weight = self.statistic.score(dose, weights, volume)
        penalty, slope = self.at_miss(self.factor * value - self.bound)
        assert by_weight is not None
        by_dose *= self.factor * slope
        by_weight *= self.factor * slope
        return Score(penalty, by_dose, by_weight)


@dataclass(frozen=True)
class Multipliers:
    #: The objective's size, of which they are shares.
    scale: float
    #: For each goal, one for each of its constraints.
    shares: list[list[float]]
    #: Each goal's true miss and its gain, as the round that gave them began.
    before: list[tuple[float, float]]

    @classmethod
    def first(cls, scale: float, constraints: Constraints) -> "Multipliers":
        return cls(scale, [[_FIRST / math.sqrt(len(goal))] * len(goal) for goal in constraints], [])

    @property
    def totals(self) -> Floats:
        """Each goal's, as a share of the scale."""
        return np.array([sum(s for s in goal if s > _LEAST) for goal in self.shares], float)

    @property
    def caps(self) -> Floats:
        later = self.totals[::-1].cumsum()[::-1] - self.totals
        return np.maximum(_CAP, _OUTBIDS * later)

    @property
    def are_capped(self) -> Mask:
        return self.totals >= 0.9 * self.caps

    def gain(self, goal: int, miss: float) -> float:
        """Return the gain that would have closed a goal's last miss, within a factor of 1.6."""
        earlier, gain = self.before[goal] if self.before else (0, _FIRST_GAIN)
        if _TELLING[0] < abs(earlier) < _TELLING[1]:
            gain /= np.clip(1 - miss / earlier, 1 / 1.6, 1.6)
        return float(np.clip(gain, *_GAINS))

    def obstacle(self, goal: int) -> int | None:
        """Return the earlier goal that pays most to hold a missed one back, if any does."""
        earlier = self.totals[:goal]
        return int(earlier.argmax()) if (earlier > self.totals[goal] / 10).any() else None

    def capped(self) -> "Multipliers":
        """Return them within their bounds. A cap follows from the later goals, so they go first."""
        found = replace(self, shares=list(self.shares))
        for goal in reversed(range(len(self.shares))):
            excess = max(float(found.totals[goal] / found.caps[goal]), 1)
            found.shares[goal] = [max(share / excess, _LEAST) for share in self.shares[goal]]
        return found


class Round:
    """The penalties of one round, and the multipliers that they leave."""

    def __init__(
        self, formulation: Formulation, source: OperatorSource, constraints: Constraints
    ) -> None:
        self._formulation = formulation
        self._constraints = constraints
        every = replace(formulation, terms=[], goals=[one for goal in constraints for one in goal])
        self._operator = every.operator(source)
        self._summands = every.goal_summands(self._operator)

    def penalised(self, weights: Floats, misses: Floats, multipliers: Multipliers) -> Formulation:
        """Return what to minimise from some weights, at which the goals truly have the `misses`.

        A constraint only stands in for its goal, so it is shifted toward the goal's true miss.
        """
        self._scale = multipliers.scale
        self._penalties: list[list[_Penalty]] = []
        statistics = self._statistics(weights)
        self._before = [(float(m), multipliers.gain(n, float(m))) for n, m in enumerate(misses)]
        active = []
        for n, (goal, values, shares) in enumerate(
            zip(self._constraints, statistics, multipliers.shares, strict=True)
        ):
            bound = values.max() - math.prod(self._before[n])
            self._penalties.append([])
            for (term, mode), value, share in zip(goal, values, shares, strict=True):
                penalty = _Penalty(term.criterion, term.priority, bound, share)
                self._penalties[-1].append(penalty)
                if misses[n] + value - values.max() > -_IDLE or share > _LEAST:
                    active.append(
                        Statement(term._replace(criterion=penalty, priority=self._scale), mode)
                    )
        return replace(self._formulation, goals=active)

    def multipliers(self, weights: Floats) -> Multipliers:
        """Return the penalties' slopes at the weights that the round has reached."""
        slopes = [
            [penalty.next_multiplier(value) for penalty, value in zip(goal, values, strict=True)]
            for goal, values in zip(self._penalties, self._statistics(weights), strict=True)
        ]
        return Multipliers(self._scale, slopes, self._before).capped()

    def _statistics(self, weights: Floats) -> list[Floats]:
        doses = Doses(self._operator.forward(weights), self._operator.let_rows)
        values = [summand(doses) for summand in self._summands]
        return np.split(values, np.cumsum(list(map(len, self._constraints)))[:-1])
