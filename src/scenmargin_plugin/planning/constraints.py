"""A study's goals and its limits on hot spots, as the constraints of one mode."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..dose.let import LetExcess, LetQuantity
from ..dose.probe import Probe
from ..model.goals.goal import Goal
from ..model.hot_spots import HOT_SPOT_CC, HOT_SPOT_SHARES
from ..model.objective import VARIABLE_RBE, Objective
from ..model.scenarios import NOMINAL
from ..objectives.criteria.base import Criterion
from ..objectives.criteria.tails import Mean, TailMean
from ..objectives.formulator import Formulator
from ..objectives.modes import MODES
from ..objectives.modes.base import ObjectiveTerm
from ..objectives.statements import Statement, stated
from ..objectives.translation import quantity_of
from ..runtime.arrays import Floats, Indices
from ..runtime.parallel import single_threaded_blas
from ..solver.hot_spots import HotSpotCeiling
from ..solver.problem import Problem

#: Over this many percent of the prescription, a point passes into a goal's tail.
_BLUR = 3.0
#: A tail holds at least so many of the optimiser's points.
_FEWEST_POINTS = 4
#: The share of the prescription at which an LET is taken to be, to put its goal into percent.
_LET_DOSE = 0.3
#: Hot spots are held down at the hottest points that fill so many cc.
_WATCHED_CC = 30.0
#: They aim this many percent under their limit, since the final calculation reads more closely.
_HOT_SPOT_ROOM = 1.5


def goal_statements(goal: Goal, dose_gy: float, formulator: Formulator) -> list[Statement]:
    """State a goal on a mean, or on the dose to a percentage."""
    sample = formulator.samples.for_objective(goal.structure)
    sign = -1.0 if goal.at_least else 1.0
    percent = goal.whole(dose_gy) / 100
    quantity: LetQuantity | None = None
    if goal.index.quantity == "let":
        quantity = LetExcess(goal.limit)
        percent *= _LET_DOSE * dose_gy
    elif goal.index.reads_let:
        reading = Objective(goal.structure, "", {}, quantity=VARIABLE_RBE)
        quantity = quantity_of(reading, formulator.case, formulator.setup)
    statistic: Criterion = Mean(sign)
    if goal.index.kind == "D":
        share = (100 - goal.index.level if goal.at_least else goal.index.level) / 100
        share = min(max(share, _FEWEST_POINTS / sample.volume), 1)
        statistic = TailMean(sign, share, _BLUR * percent)
    mode = MODES["nominal" if goal.basis == "nominal" else formulator.setup.options.mode]
    term = ObjectiveTerm(sample, statistic, 1 / percent, quantity)
    return stated(term, goal.at_least, mode, formulator.context)


class HotSpotGoals(NamedTuple):
    constraints: list[list[Statement]]
    #: In percent of each goal's dose level.
    misses: list[float]


class HotSpots:
    """For each dose level, a goal on the nominal hot spot, and in a robust mode one for errors."""

    def __init__(self, problem: Problem) -> None:
        self._ceiling = problem.ceiling
        self._source = problem.source
        self._context = problem.formulator.context
        is_robust = MODES[problem.formulator.setup.options.mode].reads_scenarios
        self._scenarios = self._context.scenarios.with_nominal if is_robust else [NOMINAL]
        self._modes = [MODES["nominal"], MODES["worst_case"]]
        self._latest = np.zeros(0), HotSpotGoals([], [])

    def survey(self, weights: Floats) -> HotSpotGoals:
        """Return the goals, on the points that some weights make hottest. Without a limit, none."""
        if self._ceiling and not np.array_equal(weights, self._latest[0]):
            self._latest = weights, self._survey(self._ceiling, weights)
        return self._latest[1]

    @cached_property
    def _probe(self) -> Probe:
        assert self._ceiling
        return self._source.probe(self._ceiling.patient.positions_mm, self._scenarios)

    def _survey(self, ceiling: HotSpotCeiling, weights: Floats) -> HotSpotGoals:
        patient, dose_gy, levels, _ = ceiling
        highest = np.zeros((2, len(patient.shares)), np.float32)
        parts = {level: np.flatnonzero(levels == level) for level in np.unique(levels)}
        hottest = {
            (level, kind): 0.0 for level in parts for kind in range(min(len(self._scenarios), 2))
        }
        with single_threaded_blas():
            for _, scenario, dose in self._probe.doses(weights[None], self._scenarios):
                kind = int(scenario != NOMINAL)
                np.maximum(highest[kind], dose, out=highest[kind])
                for level, points in parts.items():
                    top = points[_hottest(dose[points], HOT_SPOT_CC / patient.share_cc)]
                    hottest[level, kind] = max(hottest[level, kind], dose[top].min())
        constraints, misses = [], []
        for (level, kind), hot_gy in hottest.items():
            percent = float(level) * dose_gy / 100
            watched = _hottest(highest[kind, parts[level]], _WATCHED_CC / patient.share_cc)
            points = parts[level][np.sort(watched)]
            cloud = replace(patient, cells=patient.cells[points], shares=patient.shares[points])
            share = min(HOT_SPOT_CC / patient.share_cc / cloud.volume, 1)
            term = ObjectiveTerm(cloud, TailMean(1.0, share, _BLUR * percent), 1 / percent)
            constraints.append(stated(term, False, self._modes[kind], self._context))
            misses.append(float(hot_gy / percent - 100 * HOT_SPOT_SHARES[kind] + _HOT_SPOT_ROOM))
        return HotSpotGoals(constraints, misses)


def _hottest(dose: Floats, count: float) -> Indices:
    whole = min(int(np.ceil(count)), len(dose))
    return np.argpartition(dose, -whole)[-whole:]
