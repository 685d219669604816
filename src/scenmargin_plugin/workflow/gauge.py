"""The final calculation of goals alone, which a search repeats."""

from collections.abc import Callable, Sequence

from ..core.arrays import Floats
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


def tissue_gauge(
    anatomy: Anatomy, route: Route, source: DoseSource, rbe: float
) -> Callable[[Floats], float]:
    """Return what gives one plan's nominal integral dose outside the targets, in Gy L."""
    mean, healthy = Index("mean"), anatomy.patient.without(anatomy.targets)
    if not healthy.count:
        return lambda weights: 0.0
    structures = [(anatomy.points(healthy, route), [mean])]
    sweep = Sweep(source, anatomy.with_dose(route), [NOMINAL], structures)

    def read(weights: Floats) -> float:
        mean_gy = sweep.run(rbe * weights[None]).structures[0].indices[mean].item()
        return mean_gy * healthy.volume_cc / 1000

    return read
