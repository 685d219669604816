"""Clinical goals, such as ``CTV D98 >= 95%``."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Mask
from .indices import LET_UNIT, Index

#: What a goal is judged on: the worst scenario; no error, on every image or on the planning CT
#: alone; the voxelwise minimum or maximum over the scenarios; or simulated courses.
Basis = Literal["worst", "nominal", "planning", "vwmin", "vwmax", "courses"]

#: What stands for the prescription in a goal on the LET, so that 1 % is 0.2 keV/µm.
_WHOLE_LET = 20.0


class Readings(NamedTuple):
    """One index of one plan, wherever it was read."""

    #: The nominal scenario comes first.
    scenarios: Floats
    #: In the voxelwise minimum and maximum.
    extremes: Floats | None = None
    courses: Floats | None = None
    #: The number of each image's scenario without errors.
    unmoved: Sequence[int] = (0,)


@dataclass(frozen=True)
class Goal:
    """A least or a greatest value of one index. The limit is in the index's own unit."""

    text: str
    structure: str
    label: str
    index: Index
    at_least: bool
    limit: float
    #: True if its dose was written as RBE-weighted.
    weighted: bool = False
    basis: Basis = "worst"
    #: The share of the courses that must pass, where those are the basis.
    probability: float = 1.0

    @property
    def unit(self) -> str:
        if self.index.reads_let:
            return LET_UNIT if self.index.quantity == "let" else "Gy(RBE)"
        return {"V": "%", "Vcc": "cc"}.get(self.index.kind, "Gy")

    @property
    def is_without_errors(self) -> bool:
        return self.basis in ("nominal", "planning")

    def whole(self, prescription_gy: float) -> float:
        """Return what a miss of its dose or its LET is measured as a share of."""
        return _WHOLE_LET if self.index.quantity == "let" else prescription_gy

    def worst(self, values: Floats) -> float:
        return float(values.min() if self.at_least else values.max())

    def passes(self, values: Floats | float) -> Mask:
        # A plan that was scaled to this very limit must not miss it by a rounding error
        # of the doses, which are in single precision.
        close = np.isclose(values, self.limit, rtol=1e-6, atol=0)
        return np.asarray(close | (values >= self.limit if self.at_least else values <= self.limit))

    def share_passing(self, values: Floats) -> float:
        return float(np.mean(self.passes(values)))

    def value(self, readings: Readings) -> float:
        """Return what is held against the limit."""
        if self.basis in ("vwmin", "vwmax"):
            assert readings.extremes is not None
            return float(readings.extremes[int(self.basis == "vwmax")])
        if self.basis != "courses":
            among = {"nominal": list(readings.unmoved), "planning": [0]}.get(self.basis, ...)
            return self.worst(readings.scenarios[among])
        assert readings.courses is not None
        best_first = np.sort(readings.courses)[:: -1 if self.at_least else 1]
        return float(best_first[math.ceil(round(self.probability * len(best_first), 9)) - 1])

    def as_dose(self, volume_cc: float) -> "Goal":
        """Return the same demand as one on the mean, or on the dose of a percentage."""
        kind, level, quantity = self.index
        if kind in ("D", "mean"):
            return self
        volume, dose_gy = (level, self.limit) if kind == "Dcc" else (self.limit, level)
        percent = volume if kind == "V" else 100 * volume / volume_cc
        return replace(self, index=Index("D", min(percent, 100), quantity), limit=dose_gy)


def of_dose(goals: Iterable[Goal]) -> list[Goal]:
    return [goal for goal in goals if not goal.index.reads_let]


def of_let(goals: Iterable[Goal]) -> list[Goal]:
    """Return those on the LET, and on the variable RBE."""
    return [goal for goal in goals if goal.index.reads_let]
