"""Error scenarios as plain numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Floats, Indices
from .motion import Motions, turn_matrix

Vector = tuple[float, float, float]

ZERO: Vector = (0.0, 0.0, 0.0)


class Scenario(NamedTuple):
    """One combination of errors. Depth becomes ``(1 + range_rel) * depth + range_abs_mm``."""

    iso_shift_mm: Vector = ZERO
    range_rel: float = 0.0
    range_abs_mm: float = 0.0
    #: The patient turns about this vector through the isocentre, by its length, before the shift.
    rotation_deg: Vector = ZERO
    #: The dose is the mean over Gaussian shifts of this standard deviation along each axis.
    random_mm: float = 0.0
    #: The anatomy: 0 is the planning CT.
    image: int = 0

    @classmethod
    def from_row(cls, row: Iterable[float], random_mm: float = 0.0) -> "Scenario":
        """Read a `row`, which may go on with a rotation, rounding away floating-point dust."""
        x, y, z, rel, absolute, *turn = (round(float(value), 12) + 0.0 for value in row)
        a, b, c = turn or ZERO
        return cls((x, y, z), rel, absolute, (a, b, c), float(random_mm))

    @property
    def row(self) -> tuple[float, ...]:
        return (*self.iso_shift_mm, self.range_rel, self.range_abs_mm)

    @property
    def pose(self) -> "Scenario":
        """The scenario without its range error."""
        return self._replace(range_rel=0.0, range_abs_mm=0.0)

    @property
    def view(self) -> "Scenario":
        """Its rotation and its random error alone."""
        return self.pose._replace(iso_shift_mm=ZERO)

    @property
    def turn(self) -> Floats:
        return turn_matrix(self.rotation_deg)

    def turned(self, points_mm: Floats, centre_mm: Floats) -> Floats:
        """Return where the rotation alone takes the patient's points."""
        return centre_mm + (points_mm - centre_mm) @ self.turn.T

    def depth(self, nominal_mm: Floats) -> Floats:
        """Return the depth that the beam sees in this scenario."""
        return np.maximum((1 + self.range_rel) * nominal_mm + self.range_abs_mm, 0)


NOMINAL = Scenario()


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """The scenarios of a plan, and probabilities that sum to 1. None need be the nominal one."""

    scenarios: tuple[Scenario, ...]
    probabilities: Floats
    #: Those that an objective without robustness is summed over.
    references: tuple[Scenario, ...] = (NOMINAL,)

    @classmethod
    def of(cls, scenarios: Iterable[Scenario], weights: Floats) -> "ScenarioSet":
        return cls(tuple(scenarios), weights / weights.sum())

    def __len__(self) -> int:
        return len(self.scenarios)

    @property
    def unmoved(self) -> Scenario:
        """The planning CT with no systematic error. Random errors blur it, as they do all."""
        return Scenario(random_mm=self.random_mm)

    def possible(self) -> "ScenarioSet":
        """Return the set without the scenarios of probability 0."""
        kept = self.probabilities > 0
        scenarios = tuple(compress(self.scenarios, kept))
        return replace(self, scenarios=scenarios, probabilities=self.probabilities[kept])

    @property
    def with_nominal(self) -> list[Scenario]:
        """The distinct scenarios, after the nominal one."""
        return list(dict.fromkeys((NOMINAL, *self.scenarios)))

    @property
    def displacements_mm(self) -> Floats:
        """The patient's (scenarios, 3) displacement j(s): minus the isocentre shift."""
        return -np.array([scenario.iso_shift_mm for scenario in self.scenarios])

    @property
    def rotations_deg(self) -> Floats:
        return np.array([scenario.rotation_deg for scenario in self.scenarios])

    @property
    def random_mm(self) -> float:
        return self.scenarios[0].random_mm

    @property
    def longest_shift_mm(self) -> float:
        return float(np.linalg.norm(self.displacements_mm, axis=1).max())

    @property
    def largest_range_percent(self) -> float:
        return 100 * max(abs(scenario.range_rel) for scenario in self.scenarios)

    @property
    def errors(self) -> list[Scenario]:
        """The distinct errors, whichever images they are on."""
        return list(dict.fromkeys(scenario._replace(image=0) for scenario in self.scenarios))

    @property
    def has_errors(self) -> bool:
        return len(self.with_nominal) > 1

    @property
    def has_range_errors(self) -> bool:
        return any(scenario.range_rel or scenario.range_abs_mm for scenario in self.scenarios)

    @property
    def images(self) -> Indices:
        return np.array([scenario.image for scenario in self.scenarios])

    def on_images(self, count: int, share_errors: bool) -> "ScenarioSet":
        """Add so many images, each as likely as the planning CT."""
        if not count:
            return self
        picked = deal(len(self), count, share_errors)
        chances = [
            self.probabilities[on_image] / (self.probabilities[on_image].sum() or 1)
            for on_image in picked
        ]
        listed = (
            self.scenarios[s]._replace(image=n)
            for n, on_image in enumerate(picked)
            for s in on_image
        )
        return ScenarioSet.of(listed, np.concatenate(chances))

    def motions(self, centre_mm: Floats) -> Motions:
        return Motions(turn_matrix(self.rotations_deg), self.displacements_mm, centre_mm)


def deal(n_scenarios: int, n_images: int, share_errors: bool) -> list[list[int]]:
    """Return the scenarios of the planning CT, which has all, and of each further image.

    Each has the first. The errors after it go to every image, or else to one after another.
    """
    step = n_images if share_errors else 1
    further = [[0, *range(1 + n % step, n_scenarios, step)] for n in range(n_images)]
    return [list(range(n_scenarios)), *further]


def group_by_pose(scenarios: Iterable[Scenario]) -> list[list[Scenario]]:
    """Group the distinct scenarios that differ in range alone: they share their ray tracing."""
    return list(_grouped(scenarios, "pose").values())


def group_by_view(scenarios: Iterable[Scenario]) -> dict[Scenario, list[Scenario]]:
    """Group those that differ in shift and range alone: they share a beam's table and depths."""
    return _grouped(scenarios, "view")


def _grouped(scenarios: Iterable[Scenario], shared: str) -> dict[Scenario, list[Scenario]]:
    groups: dict[Scenario, list[Scenario]] = {}
    for scenario in dict.fromkeys(scenarios):
        groups.setdefault(getattr(scenario, shared), []).append(scenario)
    return groups


def range_error(scenario: Scenario) -> tuple[float, float]:
    """The key of the order in which beam tables read scenarios most quickly."""
    return scenario.range_rel, scenario.range_abs_mm


def unmoved_among(scenarios: Sequence[Scenario]) -> list[int]:
    """Return the number of each image's first scenario, which has no error."""
    return np.unique([scenario.image for scenario in scenarios], return_index=True)[1].tolist()
