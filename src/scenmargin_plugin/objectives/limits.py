"""Hard dose limits: ``min f(x)`` subject to ``excess_i(x) <= 0`` in each row i.

The method of multipliers (Rockafellar, J. Optim. Theory Appl. 12 (1973) 555) minimises
``f + rho / 2 * sum(max(excess + lambda / rho, 0)**2)``, sets
``lambda = max(lambda + rho * excess, 0)``, and repeats. For a convex f it converges at any rho.
"""

from typing import NamedTuple

import numpy as np

from ..dose.let import LetQuantity
from ..model.sampling import Sample
from ..runtime.arrays import Floats, Indices
from .modes.doses import Doses

#: A limit is met when no voxel passes it by more than this share of the plan's dose level.
TOLERANCE = 1e-4


class Limit(NamedTuple):
    """A least or a greatest dose for every voxel of a structure."""

    structure: Sample
    dose_gy: float
    is_minimum: bool
    #: What it holds, if not the dose.
    quantity: LetQuantity | None = None

    def __str__(self) -> str:
        kind = "minimum" if self.is_minimum else "maximum"
        unit = self.quantity.unit if self.quantity else "Gy"
        return f"{kind} {self.dose_gy:g} {unit} in {self.structure.name!r}"


class LimitPenalty:
    """``stiffness / 2 * sum(max(excess + shift, 0)**2)`` over a limit's rows.

    The shifts are the Lagrange multipliers divided by the stiffness. They carry the load, so the
    limit holds without the stiffness growing until the problem is too ill-conditioned to solve.
    """

    def __init__(self, limit: Limit, rows: Indices, stiffness: float) -> None:
        self.limit, self._rows, self._stiffness = limit, rows, stiffness
        self._sign = -1.0 if limit.is_minimum else 1.0
        self._shifts: Floats = np.zeros(len(rows))

    def excess(self, doses: Doses) -> Floats:
        return self._sign * (doses.of(self.limit.quantity).total[self._rows] - self.limit.dose_gy)

    def __call__(self, doses: Doses) -> float:
        pressed = np.maximum(self.excess(doses) + self._shifts, 0)
        dose_gradient = self._sign * self._stiffness * pressed
        doses.of(self.limit.quantity).add_gradient(self._rows, dose_gradient)
        return float(self._stiffness / 2 * (pressed @ pressed))

    def slack(self, doses: Doses) -> float:
        """Return how far the worst row is from both feasible and complementary, in Gy."""
        return float(np.abs(np.maximum(self.excess(doses), -self._shifts)).max())

    def update(self, doses: Doses, stiffening: float) -> None:
        """Take a multiplier step, then multiply the stiffness."""
        self._shifts = np.maximum(self.excess(doses) + self._shifts, 0) / stiffening
        self._stiffness *= stiffening
