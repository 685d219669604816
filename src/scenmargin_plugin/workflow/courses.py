"""Which courses are simulated, and how their doses are calculated."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyRadPlan import Plan, SteeringInformation
from pyRadPlan.core import ProgressReporter

from ..core.arrays import Floats
from ..core.messages import InputError, notify
from ..core.sampling import COURSES
from ..core.scenarios import NOMINAL
from ..dose.courses import CourseDoses, EachFraction, StaticCloud
from ..dose.tables.courses import TableCourses
from ..dose.tables.source import TableSource
from ..evaluation.courses import Courses, fewest_courses
from ..evaluation.goals import Goal
from ..evaluation.indices import Index
from ..toolkit.case import Case
from ..toolkit.engines.choice import table_engine_for
from ..toolkit.progress import progress_bar
from .held_out import Errors
from .reading import Anatomy
from .settings import COURSE_KEYS, FURTHER_ERRORS, merge

USUAL_COURSES = 1000
MAX_FRACTIONS_IN_ALL = 10_000_000

#: Beyond these standard deviations, a Gaussian's tail is no error that can be calculated.
_MAX_ROTATION_DEG, _MAX_RANGE_PERCENT = 10.0, 15.0


def errors_asked_for(
    asked: Mapping[str, Any], stored: Mapping[str, Any], own: Errors
) -> tuple[dict[str, Any], Errors]:
    """Return an evaluation's settings for `courses_for`, and the sizes of its default scenarios.

    `stored` are the settings of the run, and `own` its errors.
    """
    given = merge(asked).model_dump(exclude_unset=True)
    if not given.keys() & set(COURSE_KEYS):
        errors = own.overruled(**{key: given.get(key) for key in FURTHER_ERRORS})
        kept = merge({key: stored.get(key) for key in (*COURSE_KEYS, "seed")}, given)
        further = {"random_mm": errors.random_mm, "rotation_deg": errors.deviations()[2]}
        return kept.course_settings | further, errors
    if "systematic_mm" in given:
        for key, size in zip(("range_sd_percent", *FURTHER_ERRORS), own[1:], strict=True):
            if key not in given and np.any(size):
                notify(f"The courses' {key} is 0, since it is not given.")
            given.setdefault(key, 0.0)
    return given, own


def courses_for(given: Mapping[str, Any], pln: Plan, goals: Sequence[Goal]) -> Courses | None:
    """Return the courses that checked settings or a goal ask for.

    An error that is not given is that for which the plan's margin holds 95 % of the courses.
    """
    chances = [goal for goal in goals if goal.basis == "courses"]
    if not chances and all(given.get(key) is None for key in COURSE_KEYS):
        return None
    if not goals:
        raise InputError("Courses give the probabilities of goals. Give a goal, or dose_gy.")
    own = Errors.of(pln.mult_scen)
    shifts, percent, turns = own.deviations()

    def chosen(key: str, otherwise: Any) -> Any:
        return otherwise if given.get(key) is None else given[key]

    courses = Courses(
        chosen("courses", USUAL_COURSES),
        pln.num_of_fractions,
        tuple(np.full(3, chosen("systematic_mm", shifts)).tolist()),
        chosen("random_mm", own.random_mm),
        tuple(np.full(3, chosen("rotation_deg", turns)).tolist()),
        chosen("range_sd_percent", percent),
        chosen("seed", 0),
    )
    _check(courses, chances)
    return courses


def _check(courses: Courses, chances: Sequence[Goal]) -> None:
    for goal in chances:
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


class Simulation:
    """Reads the indices of goals in simulated courses. Making one checks that it can be done."""

    def __init__(self, courses: Courses, case: Case, pln: Plan, eval_mm: float) -> None:
        self.courses, self._case, self._rbe = courses, case, pln.prop_opt.get("rbe", 1.0)
        self._engine = table_engine_for(pln)
        self._route = route = self._engine.final_route(case.ct, eval_mm)
        if route.free and not route.tables:
            if pln.radiation_mode != "photons":
                raise InputError("Courses need beam tables, which do not cover this dose engine.")
            notify("Without beam tables, courses take the photon dose to stay put at any range.")
        elif route.tables and pln.prop_dose_calc.get("exact"):
            notify("Courses are calculated from beam tables, even with the setting exact.")

    def reader(
        self, anatomy: Anatomy, stf: SteeringInformation, goals: Sequence[Goal]
    ) -> Callable[[Floats], dict[tuple[str, Index], Floats]]:
        """Return what gives for (plans, spots) weights each index, of shape (plans, courses)."""
        wanted: dict[str, dict[Index, None]] = {}
        for goal in goals:
            wanted.setdefault(goal.structure, {})[goal.index] = None
        structures = [
            (anatomy.points(anatomy.regions[name], self._route, COURSES), list(indices))
            for name, indices in wanted.items()
        ]
        points_mm = np.concatenate([points.positions_mm for points, _ in structures])
        doses_of = self._doses(anatomy, stf, points_mm)
        keys = [(name, index) for name, indices in wanted.items() for index in indices]

        def read(weights: Floats) -> dict[tuple[str, Index], Floats]:
            with progress_bar(ProgressReporter(), "Courses") as advance:
                values = self.courses.read(doses_of(self._rbe * weights), structures, advance)
            return dict(zip(keys, values, strict=True))

        return read

    def _doses(
        self, anatomy: Anatomy, stf: SteeringInformation, points_mm: Floats
    ) -> Callable[[Floats], CourseDoses]:
        courses, route = self.courses, self._route
        source = self._engine.final_source(self._case.ct, self._case.cst, stf, route)
        if isinstance(source, TableSource):
            turns = [courses.course(n).systematic.turn for n in range(courses.count)]
            return TableCourses(source.tables, points_mm, np.unique(turns, axis=0)).of
        if route.free:
            return partial(StaticCloud.of, source, anatomy.with_dose(route), points_mm)
        return partial(EachFraction, source.probe(points_mm, [NOMINAL], anatomy.with_dose(route)))
