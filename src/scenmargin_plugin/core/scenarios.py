"""Error scenarios as plain numbers."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Floats

Shift = tuple[float, float, float]


class Scenario(NamedTuple):
    """One combination of errors. Depth becomes ``(1 + range_rel) * depth + range_abs_mm``."""

    iso_shift_mm: Shift = (0.0, 0.0, 0.0)
    range_rel: float = 0.0
    range_abs_mm: float = 0.0

    @classmethod
    def from_row(cls, row: Iterable[float]) -> "Scenario":
        """Read (x, y, z, relative range, absolute range), rounding away floating-point dust."""
        x, y, z, rel, absolute = (round(float(value), 12) + 0.0 for value in row)
        return cls((x, y, z), rel, absolute)

    @property
    def row(self) -> tuple[float, ...]:
        return (*self.iso_shift_mm, self.range_rel, self.range_abs_mm)

    def depth(self, nominal_mm: Floats) -> Floats:
        """Return the depth that the beam sees in this scenario."""
        return np.maximum((1 + self.range_rel) * nominal_mm + self.range_abs_mm, 0)


NOMINAL = Scenario()


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """The scenarios of a plan, the nominal one first, and probabilities that sum to 1."""

    scenarios: tuple[Scenario, ...]
    probabilities: Floats

    def __len__(self) -> int:
        return len(self.scenarios)

    @property
    def displacements_mm(self) -> Floats:
        """The patient's displacement j(s): minus the isocentre shift."""
        return -np.array([scenario.iso_shift_mm for scenario in self.scenarios])

    @property
    def longest_shift_mm(self) -> float:
        return float(np.linalg.norm(self.displacements_mm, axis=1).max())

    @property
    def has_range_errors(self) -> bool:
        return any(scenario.range_rel or scenario.range_abs_mm for scenario in self.scenarios)


def group_by_shift(scenarios: Iterable[Scenario]) -> list[list[Scenario]]:
    """Group the distinct scenarios that differ in range alone: they share their ray tracing."""
    groups: dict[Shift, list[Scenario]] = {}
    for scenario in dict.fromkeys(scenarios):
        groups.setdefault(scenario.iso_shift_mm, []).append(scenario)
    return list(groups.values())
