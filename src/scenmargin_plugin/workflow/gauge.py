"""The final calculation of goals alone, which a search repeats."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from pyRadPlan.core import ProgressReporter

from ..core.arrays import Floats
from ..core.hot_spots import HOT_SPOT_CC, hot_spot_limits
from ..core.scenarios import NOMINAL
from ..evaluation.goals import Goal, Readings
from ..evaluation.indices import Index
from ..evaluation.sweep import Sweep, Swept, no_extremes, widen
from ..toolkit.progress import progress_bar
from .reading import View


class Gauge:
    """Gives for one plan's weights the values that its goals will be judged on."""

    def __init__(
        self,
        goals: Sequence[Goal],
        views: Iterator[View],
        rbe: float,
        in_courses: Callable[[Floats], dict[tuple[str, Index], Floats]] | None,
    ) -> None:
        """The first view is of the planning CT."""
        self.goals, self._rbe, self._in_courses = goals, rbe, in_courses
        self._names = list(dict.fromkeys(goal.structure for goal in goals))
        bases, planning = {goal.basis for goal in goals}, next(views)
        if bases <= {"nominal", "courses"}:
            planning, views = planning._replace(scenarios=[NOMINAL]), iter(())

        def sweep(view: View, further_mm: Floats | None = None) -> Sweep:
            wanted = ([g.index for g in goals if g.structure == name] for name in self._names)
            return view.sweep(
                zip(map(view.anatomy.regions.__getitem__, self._names), wanted, strict=True),
                further_mm,
            )

        self._sweep, self._voxelwise = sweep(planning), bool(bases & {"vwmin", "vwmax"})
        self._n_points = len(points_mm := self._sweep.points_mm)
        self._others = [sweep(v, v.warp(points_mm) if self._voxelwise else None) for v in views]

    def __call__(self, weights: Floats) -> list[float]:
        others = [self._run(sweep, weights) for sweep in self._others]
        elsewhere = no_extremes(1, self._n_points)
        for own in others if self._voxelwise else ():
            widen(elsewhere, own.extremes)
        swept = [self._run(self._sweep, weights, elsewhere), *others]
        courses = self._in_courses(weights[None]) if self._in_courses else {}
        values = []
        for goal in self.goals:
            reads = [own.structures[self._names.index(goal.structure)] for own in swept]
            key = goal.structure, goal.index
            readings = Readings(
                np.concatenate([read.indices[goal.index][0] for read in reads]),
                reads[0].extreme_indices[goal.index][0],
                courses[key][0] if key in courses else None,
            )
            values.append(goal.value(readings))
        return values

    def _run(self, sweep: Sweep, weights: Floats, elsewhere: Floats | None = None) -> Swept:
        with progress_bar(ProgressReporter(), "Reading the goals") as advance:
            return sweep.run(self._rbe * weights[None], advance, elsewhere)


def cost_gauge(view: View, rbe: float) -> Callable[[Floats], tuple[float, float]]:
    """Return what gives the two costs of one plan's coverage.

    One is its nominal integral dose outside the targets, in Gy L. The other is the least
    prescription for which it has no hot spot in any of the scenarios, the nominal one first.
    """
    anatomy, scenarios = view.anatomy, view.scenarios
    mean, hottest = Index("mean"), Index("Dcc", HOT_SPOT_CC)
    regions = [anatomy.patient, anatomy.targets.within(anatomy.patient)]
    regions = [region for region in regions if region.count]
    sweep = view.sweep((region, [mean, hottest]) for region in regions)

    def read(weights: Floats) -> tuple[float, float]:
        found = sweep.run(rbe * weights[None]).structures
        whole, *inner = (
            own.indices[mean][0, 0] * region.volume_cc / 1000
            for own, region in zip(found, regions, strict=True)
        )
        hot_gy = found[0].indices[hottest][0] / hot_spot_limits(len(scenarios))
        return float(whole - sum(inner)), float(hot_gy.max())

    return read
