"""From one beam's spot weights to its table, and back.

Each layer's Gaussian is written as a mix of two from a fixed series. For one fixed Gaussian the
table is then three dense products: layers to depths, the spots' lattice to u, and to v. Every
factor is at least 0, so no dose is ever negative.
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


class Fineness(NamedTuple):
    #: The step across the beam, as a share of the narrowest sigma.
    across: float
    #: The step in depth, as a share of the sharpest distal fall from 80 to 20 %.
    along: float
    #: The largest ratio of two neighbours in the series of sigmas.
    ratio: float


#: For the hundreds of tables of an optimisation, and for the one that a plan is judged on.
PLANNING, FINAL = Fineness(0.4, 0.3, 1.14), Fineness(0.25, 0.15, 1.06)

#: The halo carries little of the dose, so its series can be wide.
_HALO_RATIO = 1.35

#: A table ends this many sigmas from the outermost spot, or where the toolkit stops tracing.
_REACH_SIGMAS = 3.6

#: The series need not span a Gaussian that has less than this share of its layer's peak dose.
_FAINT = 5e-3

#: Smaller factors are dropped, because arithmetic on denormal numbers is very slow.
_NOTHING = 1e-7


class Kernel:
    """The linear map from one beam's spot weights to its table, in Gy."""

    def __init__(
        self, layers: Sequence[Layer], spots_mm: Floats, cutoff_mm: float, fineness: Fineness
    ) -> None:
        sigmas = _series(layers, fineness.ratio)
        step = fineness.across * sigmas[0]
        reach = min(_REACH_SIGMAS * sigmas[-1], cutoff_mm)
        depth_step = fineness.along * min(layer.fall_mm for layer in layers)
        self.axes = Axes.around(layers, spots_mm, reach, step, depth_step)

        u, v = (_Lattice.under(spots_mm[:, axis], step / 2) for axis in (0, 1))
        self._n_layers, self._spread = len(layers), _spread(layers, u, v)
        self._collect = self._spread.T
        # Linear interpolation blurs by this variance on average, so the table leaves it out.
        narrowed = np.sqrt(sigmas**2 - step**2 / 6)
        to_u = _gaussians(narrowed, u.knots_mm, self.axes.across_mm(0))
        to_v = _gaussians(narrowed, v.knots_mm, self.axes.across_mm(1))
        mix = np.stack([_mix(layer, self.axes.depths_mm(), sigmas) for layer in layers], axis=2)
        self._factors = Factors.of(mix, to_u, to_v)

    def single(self) -> "Kernel":
        """Return a copy in single precision, which is twice as fast."""
        made = copy.copy(self)
        made._factors = self._factors.single()
        return made

    def zeros(self, *leading: int) -> Floats:
        """Return empty tables."""
        return np.zeros((*leading, *self.axes.shape), self._factors.mix.dtype)

    def fill(self, weights: Floats, table: Floats, part: int = 0, n_parts: int = 1) -> None:
        layout = (self._spread @ weights).astype(table.dtype).reshape(self._n_layers, -1)
        self._factors.fill(layout, table, part, n_parts)

    def table(self, weights: Floats) -> Floats:
        self.fill(weights, table := self.zeros())
        return table

    def transposed(self, tables: Floats, part: int, squared: bool) -> Floats:
        """The transpose of `fill`, for the sum of as many tables as there are parts."""
        factors = self._factors.squared() if squared else self._factors
        return self._collect @ factors.transposed(tables, part).ravel()


class _Lattice(NamedTuple):
    """The spots' positions along one axis: each lies between two knots."""

    knots_mm: Floats
    below: Indices
    share_above: Floats

    @classmethod
    def under(cls, positions_mm: Floats, step_mm: float) -> "_Lattice":
        """Take the positions themselves for knots, unless even steps need fewer."""
        knots, below = np.unique(np.round(positions_mm, 4), return_inverse=True)
        places = (positions_mm - positions_mm.min()) / step_mm
        if len(knots) <= places.max() + 2:
            return cls(knots, below, np.zeros(len(below)))
        knots = positions_mm.min() + step_mm * np.arange(int(places.max()) + 2)
        return cls(knots, places.astype(int), places % 1)

    def shares(self) -> list[tuple[Indices, Floats]]:
        above = [(self.below + 1, self.share_above)] if self.share_above.any() else []
        return [(self.below, 1 - self.share_above), *above]


def _spread(layers: Sequence[Layer], u: _Lattice, v: _Lattice) -> sparse.csc_array:
    """Return the (lattice, spots) matrix that shares each spot among its knots."""
    spots = np.arange(len(u.below))
    own_layer = np.empty_like(spots)
    for number, layer in enumerate(layers):
        own_layer[layer.spots] = number
    layout = (len(layers), len(v.knots_mm), len(u.knots_mm))
    shape = (math.prod(layout), len(spots))
    return sum(
        sparse.csc_array((a * b, (np.ravel_multi_index((own_layer, j, i), layout), spots)), shape)
        for i, a in u.shares()
        for j, b in v.shares()
    )


def _series(layers: Sequence[Layer], ratio: float) -> Floats:
    """Return rising sigmas: close ones over those of the cores, then wide ones over the halos'."""
    cores, halos = (
        np.concatenate([k.sigmas_mm[n, k.doses[n] > _FAINT * k.doses.max()] for k in layers])
        for n in (0, 1)
    )
    ends = min(cores.min(), halos.min(initial=np.inf)), cores.max(), halos.max(initial=cores.max())
    parts = [
        np.geomspace(low, high, math.ceil(math.log(high / low, most)) + 1)
        for low, high, most in zip(ends, ends[1:], (ratio, _HALO_RATIO), strict=False)
    ]
    return np.append(parts[0], parts[1][1:])


def _mix(layer: Layer, depths_mm: Floats, sigmas: Floats) -> Floats:
    """Return the layer's dose in each Gaussian of the series, of shape (depths, sigmas)."""
    mix, steps = np.zeros((len(depths_mm), len(sigmas))), np.gradient(depths_mm)
    for doses, own_sigmas in zip(layer.doses, layer.sigmas_mm, strict=True):
        before, at, after = (
            np.interp(depths_mm + side * steps, layer.depths_mm, doses, right=0)
            for side in (-1, 0, 1)
        )
        # Sharpened by as much as linear interpolation will flatten it.
        dose = np.maximum(at - (before - 2 * at + after) / 12, 0) * (at > 0)
        logs = np.log(np.interp(depths_mm, layer.depths_mm, own_sigmas))
        place = np.interp(logs, np.log(sigmas), np.arange(len(sigmas)))
        mix += dose[:, None] * np.maximum(1 - np.abs(place[:, None] - np.arange(len(sigmas))), 0)
    return np.where(mix > _NOTHING * mix.max(), mix, 0)


def _gaussians(sigmas: Floats, centres_mm: Floats, places_mm: Floats) -> Floats:
    """Return normalised Gaussians, of shape (sigmas, centres, places), with zeros at both ends."""
    widths = sigmas[:, None, None]
    values = np.exp(-0.5 * ((places_mm - centres_mm[:, None]) / widths) ** 2)
    values[values < _NOTHING] = values[..., [0, -1]] = 0
    return values / (math.sqrt(2 * math.pi) * widths)
