"""The values that goals will be judged on, as a search reads them."""

from collections.abc import Callable, Sequence
from functools import cache

from ..model.goals.goal import Goal, Readings, of_dose, of_let
from ..model.sampling import Sampling
from ..model.scenarios import NOMINAL, unmoved_among
from ..physics.spots.spots import Spots
from ..runtime.arrays import Floats
from .evaluator import Evaluator, Readout, indices_of
from .quantities.probabilities import SimulatedCourses


class GoalReader:
    """Reads some goals in any plans of the same spots."""

    def __init__(self, evaluator: Evaluator, spots: Spots, goals: Sequence[Goal]) -> None:
        self._evaluator = evaluator
        self._spots = spots
        self._goals = goals
        chances = [goal for goal in goals if goal.basis == "courses"]
        self._courses = SimulatedCourses(evaluator).reader(spots, chances) if chances else None
        self._unmoved = unmoved_among(evaluator.scenarios(spots))
        self._reader = cache(self._new_reader)

    def __call__(self, weights: Floats, sampling: Sampling) -> list[float]:
        """Return each goal's value, in its own unit."""
        courses = self._courses(weights[None]) if self._courses else {}
        values = {}
        for goals, closeness in ((of_dose(self._goals), sampling), (of_let(self._goals), sampling)):
            if not goals:
                continue
            readout = self._reader(tuple(goals), closeness)(weights[None])
            for goal in goals:
                key = goal.structure, goal.index
                extremes = readout.overall[goal.structure].extreme_indices.get(goal.index, [None])
                in_courses = courses.get(key, [None])
                values[goal] = goal.value(
                    Readings(readout.values(*key)[0], extremes[0], in_courses[0], self._unmoved)
                )
        return [values[goal] for goal in self._goals]

    def _new_reader(self, goals: Sequence[Goal], sampling: Sampling) -> Callable[[Floats], Readout]:
        bases = {goal.basis for goal in goals}
        on_planning_ct = {"planning", "courses", *["nominal"] * (len(self._unmoved) == 1)}
        scenarios = [NOMINAL] if bases <= on_planning_ct else None
        voxelwise = bool(bases & {"vwmin", "vwmax"})
        return self._evaluator.reader(
            self._spots, indices_of(goals), sampling, voxelwise, scenarios
        )
