"""The dose times its LET, and the quantities that follow from it point by point.

Those two are linear in the spot weights. Both include the plan's constant RBE. LET is in keV/µm.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..model.sampling import Sample
from ..model.scenarios import Scenario
from ..runtime.arrays import Floats, Indices, Mask
from .operator import DoseOperator, DoseRequest, LetRows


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


@dataclass(frozen=True, eq=False)
class WithLet(DoseOperator):
    """The dose's rows, followed by those of the dose times its LET."""

    dose: DoseOperator
    product: DoseOperator
    let_rows: LetRows

    @classmethod
    def of(cls, dose: DoseOperator, product: DoseOperator, request: DoseRequest) -> "WithLet":
        """`request` is what the product was made for. The dose holds at least that."""
        pairs = [(scenario, sample) for scenario in request for sample in request[scenario]]
        doses, products = (np.concatenate([o.rows(*p) for p in pairs]) for o in (dose, product))
        doses, first = np.unique(doses, return_index=True)
        return cls(dose, product, LetRows(doses, dose.n_rows + products[first]))

    def __post_init__(self) -> None:
        dose, n_rows = self.dose, self.dose.n_rows + self.product.n_rows
        vars(self).update(n_spots=dose.n_spots, n_beams=dose.n_beams, n_rows=n_rows)

    def rows(self, scenario: Scenario, sample: Sample) -> Indices:
        return self.dose.rows(scenario, sample)

    def forward(self, weights: Floats) -> Floats:
        return np.hstack((self.dose.forward(weights), self.product.forward(weights) / LetRows.UNIT))

    def adjoint(self, dose_gradient: Floats, squared: bool = False) -> Floats:
        by_dose, by_product = np.split(dose_gradient, [self.dose.n_rows], axis=1)
        more = self.product.adjoint(by_product, squared) / LetRows.UNIT ** (1 + squared)
        return self.dose.adjoint(by_dose, squared) + more

    def narrowed(self, spots: Mask) -> "WithLet":
        return replace(self, dose=self.dose.narrowed(spots), product=self.product.narrowed(spots))

    def precise(self) -> "WithLet":
        return replace(self, dose=self.dose.precise(), product=self.product.precise())
