"""From an ion beam's spot weights to its table, and back.

Each layer's Gaussian is written as a mix of two from a fixed series of sizes. A fixed Gaussian is
spread on the coarsest of some lattices that can follow it, each with twice the step of the one
before, so a wide halo costs no more than a core. Every factor is at least 0, so no dose is ever
negative.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...physics.beams.pencil import IonField
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.vectors import aligned_zeros
from .axes import Axes, DepthScale, Lattice
from .gaussians import GaussianSeries, Mixture
from .kernel import Fineness, Kernel, Part
from .knots import Knots, sharing
from .layers import Layer, layers_of
from .products import Factors, Mix, Profiles, coarsen, occupied, refine

#: A table reaches at least so many of the widest core's sigmas, but not beyond the cut-off.
_REACH_SIGMAS = 3.6

#: Spots that lie on no pattern are shared among knots so many of the narrowest sigma apart.
_KNOT_SIGMAS = 0.55

#: Away from a Bragg peak, the length that the steps in depth must resolve grows by this share of
#: the distance, up to a limit.
_GROWTH = 0.4
_LONGEST_MM = 10.0

#: The coarsest lattice has 2 to this power times the step of the finest.
_MOST_DOUBLINGS = 3


class _Level(NamedTuple):
    """The fixed Gaussians that share a lattice."""

    shape: tuple[int, int, int, int]
    #: From the spots to the knots.
    sharing: sparse.csc_array
    factors: Factors
    #: How the next coarser level's table is added to this one's, along u and along v.
    refining: tuple[Profiles, Profiles]
    #: The transpose of `sharing`, and the spans of the knots that it reads.
    collecting: sparse.csr_array = sparse.csr_array((0, 0))
    wanted: Indices = np.zeros(0, int)

    def on_knots(self, weights: Floats) -> Floats:
        dtype = self.factors.mix.doses.dtype
        return (self.sharing @ weights).astype(dtype).reshape(self.factors.layout)

    def keeping(self, spots: Mask) -> "_Level":
        """Return the level in which the other spots reach no knot."""
        kept = self._replace(sharing=self.sharing @ sparse.diags_array(1.0 * spots, format="csc"))
        return kept._replace(collecting=kept.sharing.T, wanted=occupied(kept.on_knots(1.0 * spots)))

    def single(self) -> "_Level":
        u, v = (profiles.astype(np.float32) for profiles in self.refining)
        return self._replace(factors=self.factors.astype(np.float32), refining=(u, v))


class IonKernel(Kernel):
    def __init__(
        self, field: IonField, random_mm: float, fineness: Fineness, cutoff_mm: float
    ) -> None:
        self._layers, self._spots_mm = layers_of(field, random_mm), field.spots_mm
        self._fineness, self.dtype = fineness, np.float64
        series = GaussianSeries.over(self._layers, fineness.grading)
        depth = _depth_scale(self._layers, fineness.along)
        mixture = series.mix(self._layers, depth)
        halo_mm = fineness.halo_reach * series.sizes_mm[-1]
        reach_mm = min(max(_REACH_SIGMAS * series.widest_core_mm, halo_mm), cutoff_mm)
        u, v = (
            Lattice.around(positions_mm, reach_mm, fineness.across * sigmas_mm.min())
            for positions_mm, sigmas_mm in zip(field.spots_mm.T, mixture.sigmas_mm.T, strict=True)
        )
        self.axes = Axes(u, v, depth)
        self._levels = self._levels_of(mixture)

    def fill(self, weights: Floats, table: Floats, part: Part) -> None:
        slabs, tables = self._slabs(part), self._with_coarser(table)
        for n, level in reversed([*enumerate(self._levels)]):
            level.factors.fill(level.on_knots(weights), tables[n], slabs)
            if n + 1 < len(tables):
                refine(*level.refining, tables[n + 1], tables[n], slabs)

    def transposed(self, table: Floats, part: Part) -> Floats:
        slabs, tables = self._slabs(part), self._with_coarser(table)
        gradient = np.zeros(len(self._spots_mm))
        for n, level in enumerate(self._levels):
            on_knots = level.factors.transposed(tables[n], level.wanted, slabs)
            gradient += level.collecting @ on_knots.ravel()
            if n + 1 < len(tables):
                coarsen(*level.refining, tables[n + 1], tables[n], slabs)
        return gradient

    def single(self) -> "IonKernel":
        made = copy.copy(self)
        made._levels, made.dtype = [level.single() for level in self._levels], np.float32
        return made

    def narrowed(self, spots: Mask) -> "IonKernel":
        made = copy.copy(self)
        made._levels = [level.keeping(spots) for level in self._levels]
        return made

    def squared(self) -> "IonKernel":
        return self._with_layers([layer.squared() for layer in self._layers])

    def times_let(self) -> "IonKernel":
        return self._with_layers([k._replace(doses=k.doses * k.let) for k in self._layers])

    def _with_layers(self, layers: Sequence[Layer]) -> "IonKernel":
        made, series = copy.copy(self), GaussianSeries.over(layers, self._fineness.grading)
        made._levels, made.dtype = self._levels_of(series.mix(layers, self.axes.depth)), np.float64
        return made if self.dtype == made.dtype else made.single()

    def _slabs(self, part: Part) -> Indices:
        return np.arange(part.number, self.axes.depth.n_slabs, part.of)

    def _with_coarser(self, table: Floats) -> list[Floats]:
        return [table, *(aligned_zeros(level.shape, self.dtype) for level in self._levels[1:])]

    def _levels_of(self, mixture: Mixture) -> list[_Level]:
        axes, steps_mm = self.axes, [self.axes.u.step_mm, self.axes.v.step_mm]
        room = (self._fineness.across * mixture.sigmas_mm / steps_mm).min(axis=1)
        doublings = np.log2(room).clip(0, _MOST_DOUBLINGS).astype(int)
        layer_of = np.empty(len(self._spots_mm), int)
        for number, layer in enumerate(self._layers):
            layer_of[layer.spots] = number
        levels = []
        for count in range(doublings.max() + 1):
            levels.append(self._level(axes, mixture.part(doublings == count), layer_of))
            axes = axes.coarser()
        return levels

    def _level(self, axes: Axes, mixture: Mixture, layer_of: Indices) -> _Level:
        knots, profiles = [], []
        for axis, lattice in enumerate((axes.u, axes.v)):
            sigmas_mm = mixture.sigmas_mm[:, axis]
            narrowest_mm = sigmas_mm.min(initial=2 * lattice.step_mm / self._fineness.across)
            knots.append(Knots.under(self._spots_mm[:, axis], _KNOT_SIGMAS * narrowest_mm))
            profiles.append(_gaussians(sigmas_mm, knots[-1], lattice, self._fineness.tail))
        shape = (axes.depth.n_slabs, len(self._layers), len(mixture.sigmas_mm))
        return _Level(
            axes.shape,
            sharing(knots[0], knots[1], layer_of),
            Factors(Mix.of(shape, mixture.places, mixture.doses), *profiles),
            (_refining(axes.u), _refining(axes.v)),
        ).keeping(np.ones(len(layer_of), dtype=bool))


def _depth_scale(layers: Sequence[Layer], along: float) -> DepthScale:
    """Resolve each layer's distal fall around its peak, and take longer steps elsewhere."""
    depths_mm = DepthScale.bins_mm(max(layer.depths_mm[-1] for layer in layers))
    peaks_mm, falls_mm = np.array([(layer.peak_mm, layer.fall_mm) for layer in layers]).T[..., None]
    away_mm = np.maximum(np.abs(depths_mm - peaks_mm - falls_mm / 2) - 2 * falls_mm, 0)
    lengths_mm = (falls_mm + _GROWTH * away_mm).min(axis=0)
    return DepthScale.of(along * np.minimum(lengths_mm, _LONGEST_MM))


def _gaussians(sigmas_mm: Floats, knots: Knots, lattice: Lattice, tail: float) -> Profiles:
    """Return normalised Gaussians, narrower by what the knots and the table's spline will add."""
    sigmas_mm = np.sqrt(sigmas_mm**2 - knots.variance - lattice.variance)
    distances_mm, widths_mm = lattice.places_mm - knots.places_mm[:, None], sigmas_mm[:, None, None]
    heights = np.exp(-0.5 * (distances_mm / widths_mm).clip(-tail, tail) ** 2)
    area_mm = math.sqrt(2 * math.pi) * math.erf(tail / math.sqrt(2)) * widths_mm
    return Profiles.of(distances_mm, tail * sigmas_mm, heights / area_mm)


def _refining(fine: Lattice) -> Profiles:
    """A quadratic B-spline is exactly four of half its step, in the ratio 1 : 3 : 3 : 1."""
    coarse = fine.coarser()
    distances_mm = fine.places_mm - coarse.places_mm[:, None]
    shares = np.maximum(1 - np.abs(distances_mm) / coarse.step_mm, 0)
    return Profiles.of(distances_mm, np.array([coarse.step_mm]), shares[None])
