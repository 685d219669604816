"""The default solver: ``min f(x)`` over spot weights ``x >= 0``, for a smooth f.

It takes the steps of `quasi_newton` in rounds, on the spots in play, each in a unit of its own. For
a convex f it converges to the optimum.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..objectives.formulation import ObjectiveFunction
from ..runtime.arrays import Floats, Mask
from .quasi_newton import descent
from .scaling import spot_units
from .settling import Settling

#: Told the objective after each iteration; returns False to stop.
Callback = Callable[[float], bool]

#: An objective this far below its start is zero, where a relative tolerance has no meaning.
_NEGLIGIBLE = 1e-9

#: After a stall, a point is an optimum if a Newton step promises less than this share.
_FLAT = 1e-3

_FIRST_ROUND = 40
_LONGEST_ROUND = 400

#: How far an empty spot's unit shrinks, squared, against that of a spot of average weight.
_EMPTY_SPOT_SCALE = 0.03


class Outcome(NamedTuple):
    weights: Floats
    converged: bool
    message: str


@dataclass(frozen=True)
class ScaledLbfgs:
    """Minimises over non-negative weights.

    Most spots end with no weight. Each round sets aside those that have none and want none, which
    spares their part of both dose products, and measures the curvature afresh.

    It stops when the last half of the iterations has gained less than `tolerance`, relative to
    the objective. If the distance from the optimum falls at least as fast as 1/k, what is left to
    gain is no more than that.
    """

    tolerance: float = 0.01
    max_iterations: int = 5000
    #: Iterations that led to the starting point, and count toward that half.
    head_start: int = 0
    #: It also stops once no DVH moves by this share of the highest dose. With 0 it never does.
    dose_change: float = 0.0

    def __call__(self, objective: ObjectiveFunction, start: Floats, callback: Callback) -> Outcome:
        weights = start.copy()
        value, gradient = objective(weights)
        history, stalls, going = [value] * (1 + self.head_start), 0, True
        watched = objective.structures if self.dose_change else ()
        settling = Settling(watched, self.dose_change, self.head_start)

        def record(latest: float, dose: Floats, in_round: int) -> bool:
            nonlocal going
            history.append(latest)
            going = callback(latest)
            settling.note(dose)
            # The spots that a round brings back need some iterations to show what they gain.
            settled = in_round >= _FIRST_ROUND and self._is_settled(history)
            return going and not (settled or settling.is_settled)

        while len(history) <= self.max_iterations:
            if value == 0 or not gradient[_in_play(weights, gradient)].any():
                return Outcome(weights, True, "no spot can improve the objective")
            length = min(max(_FIRST_ROUND, len(history) // 2), _LONGEST_ROUND)
            length = min(length, self.max_iterations + 1 - len(history))
            weights = _round(objective, weights, value, gradient, length, record)
            if not going:
                return Outcome(weights, False, "stopped on request")
            if settling.is_settled:
                change = f"{100 * self.dose_change:g} % of the highest dose"
                return Outcome(weights, True, f"no DVH moves by {change} any more")
            before, value = value, history[-1]
            if 0 <= value <= _NEGLIGIBLE * history[0]:
                return Outcome(weights, True, "the objective is practically zero")
            if self._is_settled(history):
                gain = f"{100 * self.tolerance:g} %"
                return Outcome(
                    weights, True, f"the last half of the iterations gained under {gain}"
                )
            if len(history) > self.max_iterations:
                break
            value, gradient = objective(weights)
            stalls = stalls + 1 if before - value <= 1e-12 * abs(value) else 0
            if stalls == 2:
                return Outcome(weights, *_after_stall(objective, weights, value, gradient))
        return Outcome(weights, False, f"reached the limit of {self.max_iterations} iterations")

    def _is_settled(self, history: list[float]) -> bool:
        gain = history[len(history) // 2] - history[-1]
        return len(history) > 2 * _FIRST_ROUND and gain <= self.tolerance * abs(history[-1])


def _after_stall(
    objective: ObjectiveFunction, weights: Floats, value: float, gradient: Floats
) -> tuple[bool, str]:
    """Tell an optimum from a kink: at an optimum, a Newton step would gain next to nothing."""
    units = spot_units(objective, weights, abs(value))
    step = np.maximum(weights - units**2 * gradient / abs(value), 0) - weights
    if -(gradient @ step) <= _FLAT * abs(value):
        return True, "no step improves the objective"
    return False, "the line search is stuck at a kink of the objective"


def _in_play(weights: Floats, gradient: Floats) -> Mask:
    return (weights > 0) | (gradient < 0)


def _round(
    objective: ObjectiveFunction,
    weights: Floats,
    value: float,
    gradient: Floats,
    length: int,
    record: Callable[[float, Floats, int], bool],
) -> Floats:
    """Return better weights. `record` gets each iteration's value and dose, and can stop it."""
    scale, in_play = abs(value), _in_play(weights, gradient)
    objective = objective.narrowed(in_play)
    units = spot_units(objective, weights, scale)[in_play]
    # Short steps for light spots keep them from running into the bound again and again.
    if (loads := weights[in_play] / units).any():
        units *= np.sqrt(
            (loads / loads[loads > 0].mean() + _EMPTY_SPOT_SCALE) / (1 + _EMPTY_SPOT_SCALE)
        )
    dose: Floats = np.zeros(0)

    def unscaled(scaled: Floats) -> Floats:
        trial = np.zeros_like(weights)
        trial[in_play] = scaled * units
        return trial

    def function(scaled: Floats) -> tuple[float, Floats]:
        nonlocal dose
        value, doses = objective.of_dose(objective.operator.forward(unscaled(scaled)))
        dose, gradient = doses.total, objective.operator.adjoint(doses.gradient())
        return value / scale, gradient[in_play] * (units / scale)

    scaled: Floats = weights[in_play] / units
    steps = descent(function, scaled, value / scale, gradient[in_play] * (units / scale))
    for number, step in enumerate(itertools.islice(steps, length), start=1):
        scaled, lower = step
        if not record(float(lower * scale), dose, number):
            break
    return unscaled(scaled)
