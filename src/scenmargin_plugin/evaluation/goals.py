"""Clinical goals, such as ``CTV D98 >= 95%``."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from .indices import Index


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

    @property
    def unit(self) -> str:
        return {"V": "%", "Vcc": "cc"}.get(self.index.kind, "Gy")

    def worst(self, values: Floats) -> float:
        return float(values.min() if self.at_least else values.max())

    def share_passing(self, values: Floats) -> float:
        # A plan that was scaled to this very limit must not miss it by a rounding error
        # of the doses, which are in single precision.
        met = values >= self.limit if self.at_least else values <= self.limit
        return float(np.mean(met | np.isclose(values, self.limit, rtol=1e-6, atol=0)))
