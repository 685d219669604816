"""From one beam's spot weights to its table, and back.

Each layer's Gaussian is written as a mix of two from a fixed series of sizes. For one fixed
Gaussian the table is then three dense products: layers to depths, the spots' lattice to u, and to
v. Every factor is at least 0, so no dose is ever negative.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Indices
from .axes import Axes
from .layers import Layer
from .products import Factors
from .series import NOTHING, Grading, Series


class Fineness(NamedTuple):
    #: The step across the beam, as a share of the narrowest sigma.
    across: float
    #: The step in depth, as a share of the sharpest distal fall from 80 to 20 %.
    along: float
    grading: Grading
    #: A table ends so many of the widest halo's sigmas from the outermost spot.
    halo_reach: float


#: For the hundreds of tables of an optimisation, and for the one that a plan is judged on.
PLANNING = Fineness(0.4, 0.3, Grading((1.14, 1.7), 0.01), 1.2)
FINAL = Fineness(0.25, 0.15, Grading((1.06, 1.35), 3e-4), 3.6)

#: It reaches at least so many of the widest core's, but not beyond where the toolkit stops tracing.
_REACH_SIGMAS = 3.6

#: Spots that lie on no lattice are spread onto one whose step is so many of the narrowest sigma.
_KNOT_SIGMAS = 0.55


class Kernel:
    """The linear map from one beam's spot weights to its table, in Gy."""

    def __init__(
        self, layers: Sequence[Layer], spots_mm: Floats, cutoff_mm: float, fineness: Fineness
    ) -> None:
        self._layers, self._series = layers, Series.over(layers, fineness.grading)
        narrowest, widest = self._series.core_sigmas_mm
        step = fineness.across * narrowest
        halo_mm = fineness.halo_reach * self._series.sizes_mm[-1]
        reach = min(max(_REACH_SIGMAS * widest, halo_mm), cutoff_mm)
        depth_step = fineness.along * min(layer.fall_mm for layer in layers)
        self.axes = Axes.around(layers, spots_mm, reach, step, depth_step)

        self._lattices = [_Lattice.under(own, _KNOT_SIGMAS * narrowest) for own in spots_mm.T]
        self._spread = _spread(layers, *self._lattices)
        self._collect = self._spread.T
        self._factors = self._factors_of(layers)

    def _factors_of(self, layers: Sequence[Layer]) -> Factors:
        mix, sigmas_mm = self._series.mix(layers, self.axes.depths_mm())
        # Linear interpolation blurs by this variance on average, so the table leaves it out.
        variances = sigmas_mm**2 - self.axes.step_mm**2 / 6
        to_u, to_v = (
            _gaussians(
                np.sqrt(variances[:, axis] - own.variance), own.knots_mm, self.axes.across_mm(axis)
            )
            for axis, own in enumerate(self._lattices)
        )
        return Factors.of(mix, to_u, to_v)

    def times_let(self) -> "Kernel":
        """Return the kernel of dose times LET, whose table has the same axes."""
        made = copy.copy(self)
        made._factors = self._factors_of([k._replace(doses=k.doses * k.let) for k in self._layers])
        return made

    def single(self) -> "Kernel":
        """Return a copy in single precision, which is twice as fast."""
        made = copy.copy(self)
        made._factors = self._factors.single()
        return made

    def zeros(self, *leading: int) -> Floats:
        """Return empty tables."""
        return np.zeros((*leading, *self.axes.shape), self._factors.mix.dtype)

    def fill(self, weights: Floats, table: Floats, part: int = 0, n_parts: int = 1) -> None:
        layout = (self._spread @ weights).astype(table.dtype).reshape(len(self._layers), -1)
        self._factors.fill(layout, table, part, n_parts)

    def table(self, weights: Floats) -> Floats:
        table = self.zeros()
        if weights.any():
            self.fill(weights, table)
        return table

    def transposed(self, tables: Floats, part: int, squared: bool) -> Floats:
        """The transpose of `fill`, for the sum of as many tables as there are parts."""
        factors = self._factors.squared() if squared else self._factors
        return self._collect @ factors.transposed(tables, part).ravel()


class _Lattice(NamedTuple):
    """The spots' positions along one axis, as shares of some knots."""

    knots_mm: Floats
    #: Pairs of a knot and a share, for each spot.
    shares: list[tuple[Indices, Floats]]
    #: What the sharing adds to every spot's variance.
    variance: float = 0.0

    @classmethod
    def under(cls, positions_mm: Floats, step_mm: float) -> "_Lattice":
        """Take the positions themselves for knots, unless even steps need fewer.

        Then a quadratic B-spline shares each spot among three. It keeps the spot's centre, and
        widens it by the same amount wherever it lies.
        """
        knots, own = np.unique(np.round(positions_mm, 4), return_inverse=True)
        places = (positions_mm - positions_mm.min()) / step_mm + 1
        nearest = np.rint(places).astype(int)
        if len(knots) <= nearest.max() + 2:
            return cls(knots, [(own, np.ones(len(own)))])
        off = places - nearest
        shares = ((0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2)
        knots = positions_mm.min() + step_mm * np.arange(-1, nearest.max() + 1)
        return cls(knots, [(nearest + n - 1, own) for n, own in enumerate(shares)], step_mm**2 / 4)


def _spread(layers: Sequence[Layer], u: _Lattice, v: _Lattice) -> sparse.csc_array:
    """Return the (lattice, spots) matrix that shares each spot among its knots."""
    spots = np.arange(len(u.shares[0][0]))
    own_layer = np.empty_like(spots)
    for number, layer in enumerate(layers):
        own_layer[layer.spots] = number
    layout = (len(layers), len(v.knots_mm), len(u.knots_mm))
    shape = (math.prod(layout), len(spots))
    return sum(
        sparse.csc_array((a * b, (np.ravel_multi_index((own_layer, j, i), layout), spots)), shape)
        for i, a in u.shares
        for j, b in v.shares
    )


def _gaussians(sigmas: Floats, centres_mm: Floats, places_mm: Floats) -> Floats:
    """Return normalised Gaussians, of shape (sigmas, centres, places), with zeros at both ends."""
    widths = sigmas[:, None, None]
    values = np.exp(-0.5 * ((places_mm - centres_mm[:, None]) / widths) ** 2)
    values[values < NOTHING] = values[..., [0, -1]] = 0
    return values / (math.sqrt(2 * math.pi) * widths)
