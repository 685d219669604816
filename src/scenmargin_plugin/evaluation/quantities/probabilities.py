"""Whole courses of treatment, which give each goal's probability."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...model.goals.goal import Goal, of_dose
from ...model.goals.indices import Index
from ...model.sampling import COURSES
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats
from ...runtime.progress import progress_bar
from ...study.anatomy import Combined
from ...study.study import Study
from ...text.messages import InputError, notify
from ..courses import Courses, fewest_courses
from ..evaluator import Evaluator, indices_of
from ..results import PlanResult
from .base import Plans, Quantity, weights_of

logger = logging.getLogger(__name__)

USUAL_COURSES = 1000
MAX_FRACTIONS_IN_ALL = 10_000_000

#: Beyond these standard deviations, a Gaussian's tail is no error that can be calculated.
_MAX_ROTATION_DEG = 10.0
_MAX_RANGE_PERCENT = 15.0


def courses_of(study: Study) -> Courses:
    """An error that is not given is that for which the study's margin holds 95 % of the courses."""
    settings, judging = study.settings, study.judging
    given = settings.model_dump(include={"systematic_mm", "range_sd_percent"}, exclude_none=True)
    given |= {"range_sd_mm": 0.0} if "range_sd_percent" in given else {}
    sigmas = {**judging.sizes.sigmas()._asdict(), **given, **judging.course_sigmas}
    for key in ("systematic_mm", "rotation_deg"):
        sigmas[key] = tuple(np.full(3, sigmas[key]).tolist())
    count = settings.courses or USUAL_COURSES
    return Courses(count, study.setup.fractions, seed=settings.seed, **sigmas)


class SimulatedCourses(Quantity):
    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        study, engine = self.study, evaluator.on_tables.engine
        self._courses, self._goals = courses_of(study), of_dose(study.goals)
        _check(self._courses, self._goals)
        if engine.models_patient and not engine.reads_any_point:
            if study.setup.machine.radiation != "photons":
                raise InputError("Courses need beam tables, which do not cover this dose engine.")
            notify("Without beam tables, courses take the photon dose to stay put at any range.")
        elif engine is not evaluator.engine:
            notify("Courses are calculated from beam tables, even with the engine 'direct'.")
        if study.images.images:
            notify("Courses are simulated on the planning CT alone.")

    @staticmethod
    def is_asked_for(study: Study) -> bool:
        settings = study.settings
        given = settings.courses, settings.systematic_mm, settings.range_sd_percent
        return given != (None,) * 3 or any(goal.basis == "courses" for goal in study.goals)

    def added_to(self, plans: Plans, spots: Spots) -> Iterator[PlanResult]:
        logger.info("Simulating %d courses", self._courses.count)
        found = self.reader(spots, self._goals)(weights_of(plans))
        for n, plan in enumerate(plans.values()):
            table: dict[str, dict[str, Floats]] = {}
            for goal in self._goals:
                values = found[goal.structure, goal.index][n]
                table.setdefault(goal.structure, {})[goal.label] = values
            yield replace(plan, course_indices=table)

    def reader(
        self, spots: Spots, goals: Sequence[Goal]
    ) -> Callable[[Floats], dict[tuple[str | Combined, Index], Floats]]:
        """Return what gives for (plans, spots) weights each index, of shape (plans, courses)."""
        doses, wanted = self.evaluator.on_tables.planning_ct(spots), indices_of(goals)
        anatomy = doses.anatomy
        structures = [
            (anatomy.points(anatomy[name], COURSES), indices) for name, indices in wanted.items()
        ]
        points_mm = np.vstack([points.positions_mm for points, _ in structures])
        systematic = [self._courses.course(n).systematic for n in range(self._courses.count)]
        doses_of = doses.source.courses(points_mm, systematic, anatomy.with_dose)
        keys = [(name, index) for name, indices in wanted.items() for index in indices]

        def read(weights: Floats) -> dict[tuple[str | Combined, Index], Floats]:
            with progress_bar("Courses") as advance:
                values = self._courses.read(doses_of(self.study.rbe * weights), structures, advance)
            return dict(zip(keys, values, strict=True))

        return read


def _check(courses: Courses, goals: Sequence[Goal]) -> None:
    if not goals:
        raise InputError(
            "Courses give the probabilities of goals on the dose. Give one, or dose_gy."
        )
    for goal in (goal for goal in goals if goal.basis == "courses"):
        if courses.count < (fewest := fewest_courses(goal.probability)):
            raise InputError(
                f"{courses.count} courses are too few for the goal {goal.text!r}: even if all "
                f"passed, that would not show it with 95 % confidence. Use at least {fewest:,}."
            )
    if courses.random_mm and courses.count * courses.fractions > MAX_FRACTIONS_IN_ALL:
        raise InputError(
            f"{courses.count:,} courses of {courses.fractions:,} fractions are more than the limit "
            f"of {MAX_FRACTIONS_IN_ALL:,} fractions in all."
        )
    if max(courses.rotation_deg) > _MAX_ROTATION_DEG:
        raise InputError(f"The courses' rotation_deg can be {_MAX_ROTATION_DEG:g} at most.")
    if courses.range_sd_percent > _MAX_RANGE_PERCENT:
        raise InputError(f"The courses' range_sd_percent can be {_MAX_RANGE_PERCENT:g} at most.")
    if 0 < courses.range_sd_percent < 0.1:
        notify(f"The courses' range error is only {courses.range_sd_percent:.2g} %, not 1.5 or so.")
