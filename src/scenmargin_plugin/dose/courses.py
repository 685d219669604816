"""The dose of whole courses of treatment, each fraction with a setup error of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.geometry import VoxelGrid, interpolate
from ..model.scenarios import Scenario
from ..runtime.arrays import Floats
from .probe import Probe


class Course(NamedTuple):
    #: What all its fractions share.
    systematic: Scenario
    #: Each fraction's whole shift of the isocentre.
    shifts_mm: Floats


#: Yields each course's dose at some points, of shape (plans, points). It can be pickled.
CourseDoses = Callable[[Sequence[Course]], Iterator[Floats]]
#: Gives them for weights of shape (plans, spots).
CourseSource = Callable[[Floats], CourseDoses]


@dataclass(frozen=True, eq=False)
class EachFraction:
    """Calculates each fraction as a scenario. Only the paper's dose models are quick enough."""

    probe: Probe
    weights: Floats

    def __call__(self, courses: Sequence[Course]) -> Iterator[Floats]:
        for systematic, shifts_mm in courses:
            total = np.zeros((len(self.weights), self.probe.n_points))
            fractions = [systematic._replace(iso_shift_mm=tuple(shift)) for shift in shifts_mm]
            for plan, _, dose in self.probe.doses(self.weights, fractions):
                total[plan] += dose
            yield total / len(fractions)


@dataclass(frozen=True, eq=False)
class StaticCloud:
    """Moves the patient through a dose that stays put."""

    grid: VoxelGrid
    #: Each plan's dose.
    cubes: Sequence[Floats]
    centre_mm: Floats
    points_mm: Floats

    def __call__(self, courses: Sequence[Course]) -> Iterator[Floats]:
        for systematic, shifts_mm in courses:
            turned = systematic.turned(self.points_mm, self.centre_mm)
            cells = (turned - self.grid.origin_mm) / self.grid.spacing_mm
            total = np.zeros((len(self.cubes), len(cells)))
            for step in shifts_mm / self.grid.spacing_mm:
                total += [interpolate(cube, cells - step, True) for cube in self.cubes]
            yield total / len(shifts_mm)
