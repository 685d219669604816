"""What the terms of an objective read, and add their slopes to."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ..core.arrays import Floats, Indices
from ..core.rows import add_at, take
from ..dose.let import Derived, LetQuantity
from ..dose.operator import NO_LET, LetRows


class Values:
    """A quantity in the operator's rows, and the objective's slope there."""

    def __init__(self, total: Floats) -> None:
        self.total = total
        self.total_slopes: Floats = np.zeros(len(total))

    def at(self, rows: Indices) -> Floats:
        return take(self.total, rows)

    def add_slopes(self, rows: Indices, slopes: Floats, factor: float = 1.0) -> None:
        """Add a derivative with respect to the total."""
        add_at(self.total_slopes, rows, slopes, factor)


class Doses(Values):
    """The dose, which is also known beam by beam, and the quantities that follow from it."""

    def __init__(self, beams: Floats, let_rows: LetRows = NO_LET) -> None:
        super().__init__(reduce(np.add, beams))
        self.beams, self.let_rows = beams, let_rows
        self._beam_slopes: Floats | None = None
        self._derived: dict[LetQuantity, tuple[Values, Derived]] = {}

    def of(self, quantity: LetQuantity | None) -> Values:
        """Return a quantity in the dose's own rows. None stands for the dose."""
        if quantity is None:
            return self
        if quantity not in self._derived:
            doses, products = self.let_rows.doses, self.let_rows.products
            derived = quantity.of(self.at(doses), LetRows.UNIT * self.at(products))
            values = Values(np.zeros(len(self.total), self.total.dtype))
            values.total[doses] = derived.values
            self._derived[quantity] = values, derived
        return self._derived[quantity][0]

    def score(self, terms: Sequence["Term"]) -> float:
        """Return the sum of some terms, and make all their slopes those of the operator's rows."""
        value = sum(term(self) for term in terms)
        for values, derived in self._derived.values():
            slopes = values.total_slopes[self.let_rows.doses]
            self.add_slopes(self.let_rows.doses, slopes * derived.by_dose)
            self.add_slopes(self.let_rows.products, slopes * derived.by_product, LetRows.UNIT)
        self._derived.clear()
        return value

    def beam_slopes(self) -> Floats:
        """Return the array to which a derivative with respect to each beam's dose is added."""
        if self._beam_slopes is None:
            self._beam_slopes = np.zeros(self.beams.shape)
        return self._beam_slopes

    def slopes(self) -> Floats:
        """Return the whole derivative with respect to each beam's dose."""
        if self._beam_slopes is None:
            return np.broadcast_to(self.total_slopes, self.beams.shape)
        return self._beam_slopes + self.total_slopes


#: Returns its part of the objective, and adds its slopes to the `Doses`.
Term = Callable[[Doses], float]
