"""Spots as weights on a rectangular pattern of knots, so that u and v can be treated in turn."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.arrays import Floats, Indices
from .axes import Lattice


class Knots(NamedTuple):
    """The spots' positions along one axis, as shares of some knots."""

    places_mm: Floats
    #: Pairs of a knot and a share, for each spot.
    shares: list[tuple[Indices, Floats]]
    #: What the sharing adds to every spot's variance.
    variance: float = 0.0

    @classmethod
    def under(cls, positions_mm: Floats, step_mm: float) -> "Knots":
        """Take the positions themselves for knots, unless even steps need fewer."""
        places_mm, knots = np.unique(np.round(positions_mm, 4), return_inverse=True)
        even = Lattice.around(positions_mm, step_mm / 2, step_mm)
        if len(places_mm) <= even.size:
            return cls(places_mm, [(knots, np.ones(len(knots)))])
        return cls.on(even, positions_mm)

    @classmethod
    def on(cls, lattice: Lattice, positions_mm: Floats) -> "Knots":
        """Share each spot among three knots by a quadratic B-spline.

        That keeps the spot's centre, and widens it by the same amount wherever it lies.
        """
        places = (positions_mm - lattice.first_mm) / lattice.step_mm
        nearest = np.rint(places).astype(int)
        off = places - nearest
        shares = ((0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2)
        pairs = [(nearest + n - 1, share) for n, share in enumerate(shares)]
        return cls(lattice.places_mm, pairs, lattice.variance)


def sharing(u: Knots, v: Knots, layers: Indices) -> sparse.csc_array:
    """Return the matrix from spots, each in one of the `layers`, to a flat [v, layer, u] array."""
    layout = (len(v.places_mm), int(layers.max()) + 1, len(u.places_mm))
    rows = [np.ravel_multi_index((j, layers, i), layout) for j, _ in v.shares for i, _ in u.shares]
    shares = [a * b for _, b in v.shares for _, a in u.shares]
    starts = len(rows) * np.arange(len(layers) + 1)
    return sparse.csc_array(
        (np.ravel(shares, "F"), np.ravel(rows, "F"), starts), (np.prod(layout), len(layers))
    )
