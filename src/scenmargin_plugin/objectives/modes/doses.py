"""What the summands of an objective read, and add their gradient to."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ...dose.let import Derived, LetQuantity
from ...dose.operator import NO_LET, LetRows
from ...runtime.arrays import Floats, Indices
from ...runtime.rows import add_at, take


class Values:
    """A quantity in the operator's rows, and the objective's gradient there."""

    def __init__(self, total: Floats) -> None:
        self.total = total
        self.total_gradient: Floats = np.zeros(len(total))

    def at(self, rows: Indices) -> Floats:
        return take(self.total, rows)

    def add_gradient(self, rows: Indices, gradient: Floats, factor: float = 1.0) -> None:
        """Add a derivative with respect to the total."""
        add_at(self.total_gradient, rows, gradient, factor)


class Doses(Values):
    """The dose, which is also known beam by beam, and the quantities that follow from it."""

    def __init__(self, beams: Floats, let_rows: LetRows = NO_LET) -> None:
        """`beams` is the operator's (beams, rows) dose, in Gy."""
        super().__init__(reduce(np.add, beams))
        self.beams, self.let_rows = beams, let_rows
        self._beam_gradient: Floats | None = None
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

    def score(self, summands: Sequence["Summand"]) -> float:
        """Return the sum, and carry each quantity's gradient back to the operator's rows."""
        value = sum(summand(self) for summand in summands)
        for values, derived in self._derived.values():
            gradient = values.total_gradient[self.let_rows.doses]
            self.add_gradient(self.let_rows.doses, gradient * derived.by_dose)
            self.add_gradient(self.let_rows.products, gradient * derived.by_product, LetRows.UNIT)
        self._derived.clear()
        return value

    def beam_gradient(self) -> Floats:
        """Return the array to which a derivative with respect to each beam's dose is added."""
        if self._beam_gradient is None:
            self._beam_gradient = np.zeros(self.beams.shape)
        return self._beam_gradient

    def gradient(self) -> Floats:
        """Return the whole derivative with respect to each beam's dose."""
        if self._beam_gradient is None:
            return np.broadcast_to(self.total_gradient, self.beams.shape)
        return self._beam_gradient + self.total_gradient


#: Returns its part of the objective, and adds its gradient to the `Doses`.
Summand = Callable[[Doses], float]
