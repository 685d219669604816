"""An operator that gives dose times LET too, at the points where an objective reads that."""

from dataclasses import dataclass, replace

import numpy as np

from ..model.sampling import Sample
from ..model.scenarios import Scenario
from ..runtime.arrays import Floats, Indices, Mask
from .operator import DoseOperator, DoseRequest, LetRows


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
