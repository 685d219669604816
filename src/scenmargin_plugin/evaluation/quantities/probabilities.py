"""Whole courses of treatment, which give each goal's probability."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.core import ProgressReporter

from ...dose.courses import CourseDoses, EachFraction, StaticCloud
from ...dose.monte_carlo.corrected import CorrectedCourses, CorrectedSource
from ...dose.tables.courses import TableCourses
from ...dose.tables.source import TableSource
from ...model.goals.goal import Goal, of_dose
from ...model.goals.indices import Index
from ...model.sampling import COURSES
from ...model.scenarios import NOMINAL
from ...runtime.arrays import Floats
from ...study.anatomy import Combined
from ...study.study import Study
from ...text.messages import InputError, notify
from ...toolkit.engines.choice import is_direct
from ...toolkit.engines.route import BEAM_TABLES, PAPER, SPOT_BY_SPOT
from ...toolkit.progress import progress_bar
from ..courses import Courses, fewest_courses
from ..evaluator import Evaluator, ImageDoses
from ..results import PlanResult
from .base import Plans, Quantity, weights_of

logger = logging.getLogger(__name__)

USUAL_COURSES = 1000
MAX_FRACTIONS_IN_ALL = 10_000_000

#: Beyond these standard deviations, a Gaussian's tail is no error that can be calculated.
_MAX_ROTATION_DEG, _MAX_RANGE_PERCENT = 10.0, 15.0


def indices_of(goals: Sequence[Goal]) -> dict[str | Combined, list[Index]]:
    wanted: dict[str | Combined, list[Index]] = {}
    for name, index in dict.fromkeys((goal.structure, goal.index) for goal in goals):
        wanted.setdefault(name, []).append(index)
    return wanted


def courses_of(study: Study) -> Courses:
    """An error that is not given is that for which the study's margin holds 95 % of the courses."""
    settings, judging = study.settings, study.judging
    given = settings.model_dump(include={"systematic_mm", "range_sd_percent"}, exclude_none=True)
    given |= {"range_sd_mm": 0.0} if "range_sd_percent" in given else {}
    sigmas = judging.errors.sigmas()._asdict() | given | judging.course_sigmas
    for key in ("systematic_mm", "rotation_deg"):
        sigmas[key] = tuple(np.full(3, sigmas[key]).tolist())
    count = settings.courses or USUAL_COURSES
    return Courses(count, study.pln.num_of_fractions, seed=settings.seed, **sigmas)


class SimulatedCourses(Quantity):
    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        study, route = self.study, evaluator.on_tables.route
        self._courses, self._goals = courses_of(study), of_dose(study.goals)
        _check(self._courses, self._goals)
        if route.calculation is SPOT_BY_SPOT:
            if study.pln.radiation_mode != "photons":
                raise InputError("Courses need beam tables, which do not cover this dose engine.")
            notify("Without beam tables, courses take the photon dose to stay put at any range.")
        elif route.calculation is BEAM_TABLES and is_direct(study.pln):
            notify("Courses are calculated from beam tables, even with the engine 'direct'.")
        if study.images.images:
            notify("Courses are simulated on the planning CT alone.")

    @staticmethod
    def is_asked_for(study: Study) -> bool:
        settings = study.settings
        given = settings.courses, settings.systematic_mm, settings.range_sd_percent
        return given != (None,) * 3 or any(goal.basis == "courses" for goal in study.goals)

    def added_to(self, plans: Plans, stf: SteeringInformation) -> Iterator[PlanResult]:
        logger.info("Simulating %d courses", self._courses.count)
        found = self.reader(stf, self._goals)(weights_of(plans))
        for n, plan in enumerate(plans.values()):
            table: dict[str, dict[str, Floats]] = {}
            for goal in self._goals:
                values = found[goal.structure, goal.index][n]
                table.setdefault(goal.structure, {})[goal.label] = values
            yield replace(plan, course_indices=table)

    def reader(
        self, stf: SteeringInformation, goals: Sequence[Goal]
    ) -> Callable[[Floats], dict[tuple[str | Combined, Index], Floats]]:
        """Return what gives for (plans, spots) weights each index, of shape (plans, courses)."""
        anatomy, wanted = self.study.anatomy, indices_of(goals)
        structures = [
            (anatomy.points(anatomy[name], self.evaluator.on_tables.route, COURSES), indices)
            for name, indices in wanted.items()
        ]
        points_mm = np.vstack([points.positions_mm for points, _ in structures])
        doses_of = self._doses(self.evaluator.on_tables.planning_ct(stf), points_mm)
        keys = [(name, index) for name, indices in wanted.items() for index in indices]

        def read(weights: Floats) -> dict[tuple[str | Combined, Index], Floats]:
            with progress_bar(ProgressReporter(), "Courses") as advance:
                values = self._courses.read(doses_of(self.study.rbe * weights), structures, advance)
            return dict(zip(keys, values, strict=True))

        return read

    def _doses(self, doses: ImageDoses, points_mm: Floats) -> Callable[[Floats], CourseDoses]:
        courses, (_, anatomy, route, source, *_) = self._courses, doses
        systematic = [courses.course(n).systematic for n in range(courses.count)]
        if isinstance(source, CorrectedSource):
            pencil_beam = self._doses(doses._replace(source=source.pencil_beam), points_mm)
            differences = source.differences(points_mm, systematic)
            return lambda weights: CorrectedCourses(pencil_beam(weights), differences, weights)
        if isinstance(source, TableSource):
            turns = np.unique([scenario.turn for scenario in systematic], axis=0)
            return TableCourses(source.tables, points_mm, turns).of
        if route.calculation is not PAPER:
            return partial(StaticCloud.of, source, anatomy.with_dose(route), points_mm)
        return partial(EachFraction, source.probe(points_mm, [NOMINAL], anatomy.with_dose(route)))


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
