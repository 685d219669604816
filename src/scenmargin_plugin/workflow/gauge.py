"""The final calculation of goals alone, which a search repeats."""

from collections.abc import Callable, Sequence

from ..core.arrays import Floats
from ..core.hot_spots import HOT_SPOT_CC, hot_spot_limits
from ..core.scenarios import NOMINAL, Scenario
from ..dose.operator import DoseSource
from ..evaluation.goals import Goal, Readings
from ..evaluation.indices import Index
from ..evaluation.sweep import Sweep
from ..toolkit.engines.route import Route
from .reading import Anatomy


class Gauge:
    """Gives for one plan's weights the values that its goals will be judged on."""

    def __init__(
        self,
        goals: Sequence[Goal],
        anatomy: Anatomy,
        route: Route,
        source: DoseSource,
        scenarios: Sequence[Scenario],
        rbe: float,
        in_courses: Callable[[Floats], dict[tuple[str, Index], Floats]] | None,
    ) -> None:
        self.goals, self._rbe, self._in_courses = goals, rbe, in_courses
        self._names = list(dict.fromkeys(goal.structure for goal in goals))
        structures = [
            (
                anatomy.points(anatomy.regions[name], route),
                [goal.index for goal in goals if goal.structure == name],
            )
            for name in self._names
        ]
        if all(goal.basis in ("nominal", "courses") for goal in goals):
            scenarios = [NOMINAL]
        self._sweep = Sweep(source, anatomy.with_dose(route), scenarios, structures)

    def __call__(self, weights: Floats) -> list[float]:
        swept = self._sweep.run(self._rbe * weights[None]).structures
        courses = self._in_courses(weights[None]) if self._in_courses else {}
        values = []
        for goal in self.goals:
            read, key = swept[self._names.index(goal.structure)], (goal.structure, goal.index)
            readings = Readings(
                read.indices[goal.index][0],
                read.extreme_indices[goal.index][0],
                courses[key][0] if key in courses else None,
            )
            values.append(goal.value(readings))
        return values


def cost_gauge(
    anatomy: Anatomy, route: Route, source: DoseSource, scenarios: Sequence[Scenario], rbe: float
) -> Callable[[Floats], tuple[float, float]]:
    """Return what gives the two costs of one plan's coverage.

    One is its nominal integral dose outside the targets, in Gy L. The other is the least
    prescription for which it has no hot spot in any of the scenarios, the nominal one first.
    """
    mean, hottest = Index("mean"), Index("Dcc", HOT_SPOT_CC)
    regions = [anatomy.patient, anatomy.targets.within(anatomy.patient)]
    regions = [region for region in regions if region.count]
    structures = [(anatomy.points(region, route), [mean, hottest]) for region in regions]
    sweep = Sweep(source, anatomy.with_dose(route), scenarios, structures)

    def read(weights: Floats) -> tuple[float, float]:
        found = sweep.run(rbe * weights[None]).structures
        whole, *inner = (
            own.indices[mean][0, 0] * region.volume_cc / 1000
            for own, region in zip(found, regions, strict=True)
        )
        hot_gy = found[0].indices[hottest][0] / hot_spot_limits(len(scenarios))
        return float(whole - sum(inner)), float(hot_gy.max())

    return read
