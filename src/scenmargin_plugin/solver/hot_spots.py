"""The limits on hot spots as constraints, wherever in the patient those would form.

Reading the whole patient in every scenario would multiply the cost of each iteration. So it is
read between rounds, and the constraints are on the points that were found hottest.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..dose.operator import DoseSource
from ..dose.probe import Probe
from ..model.hot_spots import HOT_SPOT_CC, HOT_SPOT_SHARES
from ..model.sampling import Cloud
from ..model.scenarios import NOMINAL, Scenario
from ..objectives.criteria.tails import BLUR, TailMean
from ..objectives.modes import MODES
from ..objectives.modes.base import ModeContext, ObjectiveTerm
from ..objectives.statements import Statement, stated
from ..runtime.arrays import Floats, Indices
from ..runtime.parallel import N_THREADS, map_threads, single_threaded_blas

#: Hot spots are held down at the hottest points that fill so many cc.
_WATCHED_CC = 30.0
#: They aim this many percent under their limit, since the final calculation reads more closely.
ROOM = 2.0


class HotSpotCeiling(NamedTuple):
    """Where hot spots are sought, and what they are measured against."""

    patient: Cloud
    #: The patient's points that belong to each dose level, by that dose in Gy.
    levels: Mapping[float, Indices]


class HotSpotGoals(NamedTuple):
    constraints: list[list[Statement]]
    #: From their aims, in percent of each goal's dose level.
    misses: list[float]


class HotSpots:
    """For each dose level, a goal on the nominal hot spot, and in a robust plan one for errors."""

    def __init__(
        self,
        ceiling: HotSpotCeiling | None,
        source: DoseSource,
        context: ModeContext,
        is_robust: bool,
    ) -> None:
        self._ceiling = ceiling
        self._source = source
        self._context = context
        self._scenarios = context.scenarios.with_nominal if is_robust else [NOMINAL]
        self._latest: tuple[Floats, HotSpotGoals] = np.zeros(0), HotSpotGoals([], [])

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
        patient, levels = ceiling

        def hottest_of(scenarios: list[Scenario]) -> tuple[Floats, Floats]:
            """Return each point's highest dose, and each level's hot spot."""
            highest, hot_gy = np.zeros(len(patient.shares), np.float32), np.zeros(len(levels))
            for _, _, dose in self._probe.doses(weights[None], scenarios):
                np.maximum(highest, dose, out=highest)
                tops = (
                    _hottest(at, dose, HOT_SPOT_CC / patient.share_cc) for at in levels.values()
                )
                hot_gy = np.maximum(hot_gy, [dose[top].min() for top in tops])
            return highest, hot_gy

        errors = self._scenarios[1:]
        size = len(errors) // N_THREADS + 1
        batches = [errors[first : first + size] for first in range(0, len(errors), size)]
        with single_threaded_blas():
            nominal, *others = map_threads(hottest_of, [[NOMINAL], *batches])
        found = {"nominal": nominal}
        if others:
            highest, hot_gy = (np.max(each, axis=0) for each in zip(*others, strict=True))
            found["worst_case"] = highest, hot_gy

        goals = HotSpotGoals([], [])
        for limit, (mode, (highest, hot_gy)) in zip(HOT_SPOT_SHARES, found.items(), strict=False):
            for (level_gy, points), level_hot_gy in zip(levels.items(), hot_gy, strict=True):
                watched = np.sort(_hottest(points, highest, _WATCHED_CC / patient.share_cc))
                cloud = replace(
                    patient, cells=patient.cells[watched], shares=patient.shares[watched]
                )
                share = min(HOT_SPOT_CC / patient.share_cc / cloud.volume, 1)
                term = ObjectiveTerm(cloud, TailMean(1.0, share, BLUR * level_gy), 100 / level_gy)
                goals.constraints.append(stated(term, False, MODES[mode], self._context))
                goals.misses.append(float(100 * (level_hot_gy / level_gy - limit) + ROOM))
        return goals


def _hottest(points: Indices, dose: Floats, count: float) -> Indices:
    whole, doses = min(int(np.ceil(count)), len(points)), dose[points]
    # Most of a patient has no dose, and so many equal values make a partition slow.
    if np.count_nonzero(is_warm := doses > doses.max() / 2) >= whole:
        points, doses = points[is_warm], doses[is_warm]
    return points[np.argpartition(doses, -whole)[-whole:]]
