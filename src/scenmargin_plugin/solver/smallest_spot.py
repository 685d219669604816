"""Choosing the spots of a machine that cannot give less than some weight.

Rounding a finished plan spoils it. So light spots are dropped or raised a few at a time, and after
each step the others make up for them. The last solve then has its spots, each with its floor.

It is a heuristic for the mixed-integer problem ``min f(x)``, each weight 0 or at least its floor.
"""

from dataclasses import replace

import numpy as np

from ..dose.operator import DoseOperator
from ..objectives.formulation import Formulation
from ..runtime.arrays import Floats
from ..text.messages import notify
from .driver import solve
from .lbfgs import Callback, ScaledLbfgs

#: The shares of the undecided light spots that each step decides on.
_STEPS = (0.3, 0.4, 0.6, 1.0)

#: The solve before the first step, and those between steps.
_FIRST = ScaledLbfgs(0.2, 200)
_BETWEEN = ScaledLbfgs(0, 20)

_MOSTLY = 0.6


def with_floors(
    formulation: Formulation,
    operator: DoseOperator,
    least: Floats,
    callback: Callback,
    start: Floats | None,
) -> tuple[Formulation, Floats]:
    """Return the formulation for the chosen spots, and weights to start it from."""
    weights = solve(formulation, operator, _FIRST, callback, start).weights
    if weights[weights < least].sum() > _MOSTLY * weights.sum():
        notify(
            "Most of the dose would come from spots that are lighter than the machine's smallest, "
            "so the plan will be poor. Use a wider spot_mm, or fewer beams or fractions."
        )
    floors = np.where(weights > 0, 0, np.nan)
    # Spread evenly, so that where all spots are light, some stay to carry the dose.
    thresholds = np.arange(len(least)) * (5**0.5 - 1) / 2 % 1
    for share in _STEPS:
        light = np.flatnonzero((floors == 0) & (weights < least))
        leanings = weights[light] / least[light] - thresholds[light]
        clearest = np.argsort(-np.abs(leanings))[: round(share * len(light))]
        floors[light[clearest]] = np.where(leanings[clearest] > 0, least[light[clearest]], np.nan)
        if share < 1:
            step = replace(formulation, floors=floors.copy())
            weights = solve(step, operator, _BETWEEN, callback, weights).weights
    floors = np.maximum(floors, least)
    return replace(formulation, floors=floors), np.nan_to_num(np.maximum(weights, floors))
