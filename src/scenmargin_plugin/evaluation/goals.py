"""Clinical goals, such as ``CTV D98 >= 95%``."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..core.arrays import Floats, Mask
from .indices import Index

#: What a goal is judged on: the worst scenario, the nominal one, the voxelwise minimum or maximum
#: over the scenarios, or simulated courses.
Basis = Literal["worst", "nominal", "vwmin", "vwmax", "courses"]


class Readings(NamedTuple):
    """One index of one plan, wherever it was read."""

    #: The nominal scenario comes first.
    scenarios: Floats
    #: In the voxelwise minimum and maximum.
    extremes: Floats
    courses: Floats | None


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
        return {"V": "%", "Vcc": "cc"}.get(self.index.kind, "Gy")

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
            return float(readings.extremes[int(self.basis == "vwmax")])
        if self.basis != "courses":
            return self.worst(readings.scenarios[: 1 if self.basis == "nominal" else None])
        assert readings.courses is not None
        best_first = np.sort(readings.courses)[:: -1 if self.at_least else 1]
        return float(best_first[math.ceil(round(self.probability * len(best_first), 9)) - 1])

    def as_dose(self, volume_cc: float) -> "Goal":
        """Return the same demand as one on the mean, or on the dose of a percentage."""
        kind, level = self.index
        if kind in ("D", "mean"):
            return self
        volume, dose_gy = (level, self.limit) if kind == "Dcc" else (self.limit, level)
        percent = volume if kind == "V" else 100 * volume / volume_cc
        return replace(self, index=Index("D", min(percent, 100)), limit=dose_gy)
