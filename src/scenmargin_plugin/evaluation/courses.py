"""Simulated courses of treatment: their errors, their indices, and what they say of a goal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import betaincinv

from ..dose.courses import Course, CourseDoses
from ..model.goals.indices import Dvh, Index
from ..model.sampling import Points
from ..model.scenarios import Scenario, Vector
from ..runtime.arrays import Floats
from ..runtime.parallel import map_scenarios
from ..runtime.progress import Progress, quiet

CONFIDENCE = 0.95

_COURSES_A_TASK = 25


@dataclass(frozen=True)
class Courses:
    """How many courses there are, and the standard deviations of their Gaussian errors."""

    count: int
    fractions: int
    #: Along x, y and z. Like the rotation and the range error, it stays for a whole course.
    systematic_mm: Vector
    #: Along each axis, anew for each fraction.
    random_mm: float
    rotation_deg: Vector
    range_sd_percent: float
    seed: int
    #: A range error that does not grow with depth.
    range_sd_mm: float = 0.0

    def course(self, number: int) -> Course:
        """Return a course. It is the same however many there are, and for every plan."""
        draw = np.random.default_rng((self.seed, number)).standard_normal
        ranges = self.range_sd_percent / 100, self.range_sd_mm
        sds = (*self.systematic_mm, *ranges, *self.rotation_deg)
        systematic = Scenario.from_row(draw(len(sds)) * sds)
        daily_mm = self.random_mm * draw((self.fractions if self.random_mm else 1, 3))
        return Course(systematic, daily_mm + systematic.iso_shift_mm)

    def read(
        self,
        doses: CourseDoses,
        structures: Sequence[tuple[Points, Sequence[Index]]],
        progress: Progress = quiet,
    ) -> Floats:
        """Return the structures' indices in turn, of shape (indices, plans, courses).

        `doses` gives those of all the structures' points, in the same order.
        """
        starts = range(0, self.count, _COURSES_A_TASK)
        tasks = [range(first, min(first + _COURSES_A_TASK, self.count)) for first in starts]
        rows: list[list[list[float]]] = []
        for batch_rows in map_scenarios(partial(self._read, doses, structures), tasks):
            rows += batch_rows
            progress(len(rows), self.count)
        return np.transpose(rows)

    def _read(
        self,
        doses: CourseDoses,
        structures: Sequence[tuple[Points, Sequence[Index]]],
        numbers: range,
    ) -> list[list[list[float]]]:
        stops = np.cumsum([len(points.positions_mm) for points, _ in structures])

        def row(dose: Floats) -> list[float]:
            if not np.isfinite(dose).all():
                raise ArithmeticError("The dose of a course is not finite.")
            return [
                index.of(dvh)
                for (points, indices), structure_dose in zip(
                    structures, np.split(dose, stops), strict=False
                )
                for dvh in [Dvh.of(structure_dose, points.n_close, points.volume_cc)]
                for index in indices
            ]

        return [list(map(row, plans)) for plans in doses(list(map(self.course, numbers)))]


def interval(passed: int, count: int) -> tuple[float, float]:
    """Return Clopper and Pearson's interval for a probability."""
    tail, failed = (1 - CONFIDENCE) / 2, count - passed
    low = betaincinv(passed, failed + 1, tail) if passed else 0
    high = betaincinv(passed + 1, failed, 1 - tail) if failed else 1
    return float(low), float(high)


def fewest_courses(probability: float) -> int:
    """Return how many courses must all pass for the interval to lie above a probability."""
    return math.ceil(math.log((1 - CONFIDENCE) / 2, probability))
