"""How many protons a plan's goals need, and which spots they should go to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.sampling import Cloud
from ...runtime.arrays import Floats
from ..evaluator import ImageDoses
from .precision import GoalWatch

#: The noise of a point in the target, as a share of its dose, whose effect on a DVH can be undone.
_NOISE = 0.01
#: A target's tail averages the noise of so many independent places, and so many more for each cc.
_PLACES = (12, 25)
#: The least and the most protons that are taken for those two.
_PROTONS = (3e6, 500e6)
#: A smaller part of an organ is reached by few protons, so its spots get more.
_SMALL_CC = 2.0
#: That is found in its worst scenarios, at the points within this share of the prescription.
_SCENARIOS = 4
_NEAR = 0.03
#: Below this share of the prescription, the noise is small enough as it is.
_FAINT = 0.1
#: The protons that each such goal adds, and that all add at most, as shares of the rest.
_EXTRA = (0.35, 1.0)


class Care(NamedTuple):
    """How well a plan is simulated."""

    #: A factor on all protons.
    effort: float
    #: The standard deviation that is sought in a goal's dose, as a share of the prescription.
    spread: float
    #: An organ's goal gets protons of its own if it is within this share of its limit.
    within: float = np.inf
    #: False leaves it at the anchors, and reads no goal.
    decides: bool = True


def usual_protons(
    noise_of_one: float, dose_gy: float, on_targets: Sequence[GoalWatch], care: Care
) -> float:
    """Return those that one scenario would need, if it were simulated by itself."""
    tails_cc = (watch.as_dose.index.tail_cc(watch.volume_cc) for watch in on_targets)
    places = _PLACES[0] + _PLACES[1] * min(tails_cc, default=np.inf)
    variance = min(_NOISE**2, places * care.spread**2)
    return float(np.clip(care.effort * noise_of_one / dose_gy / variance, *_PROTONS))


def boosts_for(
    on_organs: Sequence[GoalWatch], doses: ImageDoses, weights: Floats, dose_gy: float, care: Care
) -> Floats:
    """Return how many times its share of the protons each spot gets.

    A place's variance is least if they go with the root of the dose that each spot gives it.
    """
    small = (
        watch
        for watch in on_organs
        if watch.as_dose.index.tail_cc(watch.volume_cc) < _SMALL_CC
        and not watch.goal.index.reads_let
    )
    pulls = (np.sqrt(_dose_by_spot(watch, doses, weights, dose_gy, care)) for watch in small)
    shares = [pull * weights.sum() / (weights @ pull) for pull in pulls if weights @ pull]
    return np.ones(len(weights)) + min(_EXTRA[0], _EXTRA[1] / (len(shares) or 1)) * sum(shares)


def _dose_by_spot(
    watch: GoalWatch, doses: ImageDoses, weights: Floats, dose_gy: float, care: Care
) -> Floats:
    """Return what a weight of 1 gives the points that decide a goal."""
    grid, structure = doses.source.grid, watch.goal.structure
    cells = grid.steps(watch.points_mm - grid.origin_mm)
    cloud = Cloud(structure, False, grid, cells, np.ones(len(cells)), doses.anatomy[structure], 1.0)
    worst = watch.worst_by_pencil_beam(weights, _SCENARIOS)
    most_gy = next(iter(worst.values()))
    if abs(most_gy - watch.as_dose.limit) > care.within * dose_gy or most_gy < _FAINT * dose_gy:
        return np.zeros(len(weights))
    operator = doses.source.operator({scenario: [cloud] for scenario in worst})
    found, deciding = operator.forward(weights).sum(axis=0), np.zeros(operator.n_rows)
    for scenario, level_gy in worst.items():
        rows = operator.rows(scenario, cloud)
        deciding[rows] = np.abs(found[rows] - level_gy) < _NEAR * dose_gy
    return operator.adjoint(np.tile(deciding, (operator.n_beams, 1))).clip(min=0)
