"""Quantities that follow, point by point, from the dose and from the dose times its LET.

Those two are linear in the spot weights. Both include the plan's constant RBE. LET is in keV/µm.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Floats


class Derived(NamedTuple):
    """A quantity at some points, and its derivatives."""

    values: Floats
    by_dose: Floats | float
    by_product: Floats | float


class LetQuantity(ABC):
    """What an objective can read in place of the dose."""

    unit = "Gy keV/µm"

    @abstractmethod
    def of(self, dose: Floats, product: Floats) -> Derived: ...


@dataclass(frozen=True)
class DoseTimesLet(LetQuantity):
    """The physical dose times its LET."""

    rbe: float = 1.0

    def of(self, dose: Floats, product: Floats) -> Derived:
        return Derived(product / self.rbe, 0.0, 1 / self.rbe)


@dataclass(frozen=True)
class LetExcess(LetQuantity):
    """The dose, times what its LET has above a level.

    Unlike the LET itself, that is linear in the weights, and fades where the dose does.
    """

    level: float

    def of(self, dose: Floats, product: Floats) -> Derived:
        return Derived(product - self.level * dose, -self.level, 1.0)


@dataclass(frozen=True)
class VariableRbeDose(LetQuantity):
    """The photon dose that does as much as a proton dose in as many fractions.

    Notes
    -----
    The linear-quadratic model, with the fit of McNamara, Schuemann and Paganetti, Phys. Med. Biol.
    60 (2015) 8399, for the RBE at the lowest and at the highest doses.
    """

    unit = "Gy(RBE)"

    alpha_beta_gy: Floats | float
    fractions: int
    rbe: float = 1.0

    def of(self, dose: Floats, product: Floats) -> Derived:
        ratio, share = self.alpha_beta_gy, 1 / (self.rbe * self.fractions)
        low = 0.99064 * ratio, 0.35605
        high = 1.1012, -0.0038703 * ratio**0.5
        linear, root = (share * (a * dose + b * product) for a, b in (low, high))
        effect = linear + root**2
        beyond = np.sqrt(ratio**2 / 4 + effect)
        derivatives = (
            (a + 2 * root * b) / (2 * self.rbe * beyond) for a, b in zip(low, high, strict=True)
        )
        return Derived(self.fractions * effect / (beyond + ratio / 2), *derivatives)
