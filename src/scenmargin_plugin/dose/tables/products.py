"""The products that make an ion beam's table, and their transposes.

They take a slab of neighbouring depths at a time, as one vector, and go through it one row of
knots after another. In each row the layers' weights are mixed into the fixed Gaussians, and each of
those is spread along u and then along v. Only the entries that a Gaussian reaches are touched, and
knots and layers that have no weight cost next to nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled
from ...runtime.vectors import add_to, aligned_zeros, load, store, total, zeros
from .axes import SLAB


class Profiles(NamedTuple):
    """What some knots give to a lattice along one axis, in each of some Gaussians."""

    #: (Gaussians, knots, entries)
    values: Floats
    #: (Gaussians, knots, 2): the first entry that a knot reaches, and the one after the last.
    entries: Indices
    #: (Gaussians, entries, 2): likewise the knots that reach an entry.
    knots: Indices

    @classmethod
    def of(cls, distances_mm: Floats, reaches_mm: Floats, values: Floats) -> "Profiles":
        """`distances_mm` run from each knot to each entry. Each Gaussian has its reach."""
        reaches_mm = reaches_mm[:, None, None]
        before, within = distances_mm < -reaches_mm, distances_mm <= reaches_mm
        entries = np.stack((before.sum(axis=2), within.sum(axis=2)), axis=2)
        knots = np.stack(((~within).sum(axis=1), (~before).sum(axis=1)), axis=2)
        return cls(values, entries.astype(np.uint32), knots.astype(np.uint32))

    def astype(self, dtype: Any) -> "Profiles":
        return self._replace(values=self.values.astype(dtype))


class Mix(NamedTuple):
    """Each layer's dose in the fixed Gaussians: a term for each that it has in a slab."""

    #: (slabs, layers + 1): where the terms of each layer begin.
    starts: Indices
    gaussians: Indices
    #: (terms, depths in a slab)
    doses: Floats

    @classmethod
    def of(
        cls, shape: tuple[int, int, int], places: tuple[Indices, Indices, Indices], doses: Floats
    ) -> "Mix":
        """Take the numbers of slabs, layers and Gaussians, and for each dose those of its own."""
        (n_slabs, n_layers, n_gaussians), (depths, layers, gaussians) = shape, places
        keys = (depths // SLAB * n_layers + layers) * n_gaussians + gaussians
        keys, terms = np.unique(keys, return_inverse=True)
        sums: Any = np.bincount(SLAB * terms + depths % SLAB, doses, SLAB * len(keys))
        firsts = n_layers * np.arange(n_slabs)[:, None] + np.arange(n_layers + 1)
        starts = np.searchsorted(keys, n_gaussians * firsts).astype(np.uint32)
        return cls(starts, (keys % n_gaussians).astype(np.uint32), sums.reshape(-1, SLAB))

    def astype(self, dtype: Any) -> "Mix":
        doses = aligned_zeros(self.doses.shape, dtype)
        doses[:] = self.doses
        return self._replace(doses=doses)


class Factors(NamedTuple):
    """From weights, indexed [v, layer, u], to a table."""

    mix: Mix
    u: Profiles
    v: Profiles

    def astype(self, dtype: Any) -> "Factors":
        return Factors(self.mix.astype(dtype), self.u.astype(dtype), self.v.astype(dtype))

    @property
    def layout(self) -> tuple[int, int, int]:
        return self.v.values.shape[1], self.mix.starts.shape[1] - 1, self.u.values.shape[1]

    def fill(self, weights: Floats, table: Floats, slabs: Indices) -> None:
        """Add to some slabs of a table."""
        _fill(self, weights, occupied(weights), self._row(), table, slabs)

    def transposed(self, table: Floats, spans: Indices, slabs: Indices) -> Floats:
        """Run `fill` backward, to some spans of knots such as `occupied` gives."""
        gradient = np.zeros(self.layout, table.dtype)
        _transposed(self, spans, self._row(), table, slabs, gradient)
        return gradient

    def _row(self) -> Floats:
        """Return room for one row of knots in one slab, indexed [Gaussian, u, depth]."""
        return aligned_zeros((*self.u.values.shape[:2], SLAB), self.u.values.dtype)


@compiled(nogil=True)
def occupied(weights: Floats) -> Indices:
    """Return for each row and layer the first knot with a weight, and the one after the last."""
    n_v, n_layers, n_u = weights.shape
    spans = np.zeros((n_v, n_layers, 2), np.uint32)
    for row in range(n_v):
        for layer in range(n_layers):
            first, stop = 0, n_u
            while first < stop and weights[row, layer, first] == 0:
                first += 1
            while first < stop and weights[row, layer, stop - 1] == 0:
                stop -= 1
            spans[row, layer, 0], spans[row, layer, 1] = first, stop
    return spans


@compiled(nogil=True)
def _gaussians_in_use(mix: Mix, slab: int, spans: Indices, in_use: Indices) -> None:
    """Turn the span of knots of each layer in a row into that of each Gaussian."""
    for gaussian in range(len(in_use)):
        in_use[gaussian, 0], in_use[gaussian, 1] = np.iinfo(np.uint32).max, 0
    for layer in range(len(spans)):
        if spans[layer, 0] < spans[layer, 1]:
            for term in range(mix.starts[slab, layer], mix.starts[slab, layer + 1]):
                gaussian = mix.gaussians[term]
                in_use[gaussian, 0] = min(in_use[gaussian, 0], spans[layer, 0])
                in_use[gaussian, 1] = max(in_use[gaussian, 1], spans[layer, 1])


@compiled(nogil=True, fastmath=True)
def _fill(
    factors: Factors, weights: Floats, spans: Indices, mixed: Floats, table: Floats, slabs: Indices
) -> None:
    (mix, u, v), (n_gaussians, n_u, _) = factors, mixed.shape
    in_use = np.empty((n_gaussians, 2), np.uint32)
    for slab in slabs:
        for row in range(len(weights)):
            for layer in range(weights.shape[1]):
                for term in range(mix.starts[slab, layer], mix.starts[slab, layer + 1]):
                    doses, at = load(mix.doses, SLAB * term, SLAB), mix.gaussians[term] * n_u
                    for knot in range(spans[row, layer, 0], spans[row, layer, 1]):
                        add_to(mixed, SLAB * (at + knot), doses * weights[row, layer, knot])
            _gaussians_in_use(mix, slab, spans[row], in_use)
            for gaussian in range(n_gaussians):
                first, stop = in_use[gaussian, 0], in_use[gaussian, 1]
                if first < stop:
                    _spread_row(u, v, gaussian, row, first, stop, mixed[gaussian], table[slab])
                    for knot in range(first, stop):
                        store(mixed, SLAB * (gaussian * n_u + knot), zeros(mixed, SLAB))


@compiled(nogil=True, fastmath=True)
def _transposed(
    factors: Factors,
    spans: Indices,
    mixed: Floats,
    table: Floats,
    slabs: Indices,
    gradient: Floats,
) -> None:
    (mix, u, v), (n_gaussians, n_u, _) = factors, mixed.shape
    in_use = np.empty((n_gaussians, 2), np.uint32)
    for slab in slabs:
        for row in range(len(gradient)):
            _gaussians_in_use(mix, slab, spans[row], in_use)
            for gaussian in range(n_gaussians):
                first, stop = in_use[gaussian, 0], in_use[gaussian, 1]
                if first < stop:
                    for knot in range(first, stop):
                        store(mixed, SLAB * (gaussian * n_u + knot), zeros(mixed, SLAB))
                    _collect_row(u, v, gaussian, row, first, stop, mixed[gaussian], table[slab])
            for layer in range(gradient.shape[1]):
                for term in range(mix.starts[slab, layer], mix.starts[slab, layer + 1]):
                    doses, at = load(mix.doses, SLAB * term, SLAB), mix.gaussians[term] * n_u
                    for knot in range(spans[row, layer, 0], spans[row, layer, 1]):
                        gradient[row, layer, knot] += total(
                            doses * load(mixed, SLAB * (at + knot), SLAB)
                        )


@compiled(nogil=True)
def refine(u: Profiles, v: Profiles, coarse: Floats, fine: Floats, slabs: Indices) -> None:
    """Add some slabs of one table to a finer one. The coarse table's entries are the knots."""
    first, stop = np.uint32(0), np.uint32(coarse.shape[2])
    for slab in slabs:
        for row in range(coarse.shape[1]):
            _spread_row(u, v, np.intp(0), row, first, stop, coarse[slab, row], fine[slab])


@compiled(nogil=True)
def coarsen(u: Profiles, v: Profiles, coarse: Floats, fine: Floats, slabs: Indices) -> None:
    """The transpose of `refine`, which adds to the coarse table."""
    first, stop = np.uint32(0), np.uint32(coarse.shape[2])
    for slab in slabs:
        for row in range(coarse.shape[1]):
            _collect_row(u, v, np.intp(0), row, first, stop, coarse[slab, row], fine[slab])


@compiled(nogil=True, fastmath=True)
def _spread_row(
    u: Profiles,
    v: Profiles,
    gaussian: int,
    row: int,
    first: int,
    stop: int,
    knots: Floats,
    slab: Floats,
) -> None:
    """Add one row's knots, from `first` to `stop`, to a slab of the table."""
    to_u, reaching, to_v = u.values[gaussian], u.knots[gaussian], v.values[gaussian, row]
    top, bottom, n_u = v.entries[gaussian, row, 0], v.entries[gaussian, row, 1], slab.shape[1]
    for i in range(u.entries[gaussian, first, 0], u.entries[gaussian, stop - 1, 1]):
        dose = zeros(slab, SLAB)
        for k in range(max(reaching[i, 0], first), min(reaching[i, 1], stop)):
            dose += load(knots, SLAB * k, SLAB) * to_u[k, i]
        for j in range(top, bottom):
            add_to(slab, SLAB * (j * n_u + i), dose * to_v[j])


@compiled(nogil=True, fastmath=True)
def _collect_row(
    u: Profiles,
    v: Profiles,
    gaussian: int,
    row: int,
    first: int,
    stop: int,
    knots: Floats,
    slab: Floats,
) -> None:
    """The transpose of `_spread_row`, which adds to the knots."""
    to_u, reaching, to_v = u.values[gaussian], u.knots[gaussian], v.values[gaussian, row]
    top, bottom, n_u = v.entries[gaussian, row, 0], v.entries[gaussian, row, 1], slab.shape[1]
    for i in range(u.entries[gaussian, first, 0], u.entries[gaussian, stop - 1, 1]):
        pull = zeros(slab, SLAB)
        for j in range(top, bottom):
            pull += load(slab, SLAB * (j * n_u + i), SLAB) * to_v[j]
        for k in range(max(reaching[i, 0], first), min(reaching[i, 1], stop)):
            add_to(knots, SLAB * k, pull * to_u[k, i])
