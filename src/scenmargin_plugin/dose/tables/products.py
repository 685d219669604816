"""The three dense products that make a table, and their transposes.

They run depth by depth, so that what lies between them stays in the cache, and in compiled loops,
so that threads do not queue for the interpreter.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ...core.arrays import Floats, Indices


class Factors(NamedTuple):
    #: (depths, sigmas, layers): each layer's dose in each Gaussian of the series.
    mix: Floats
    #: (sigmas, knots, table entries), along u and along v.
    to_u: Floats
    to_v: Floats
    #: (depths, 2): the first sigma that has any dose, and the one after the last.
    spans: Indices

    @classmethod
    def of(cls, mix: Floats, to_u: Floats, to_v: Floats) -> "Factors":
        used = mix.any(axis=2)
        stops = (used.shape[1] - used[:, ::-1].argmax(axis=1)) * used.any(axis=1)
        return cls(mix, to_u, to_v, np.column_stack((used.argmax(axis=1), stops)))

    def single(self) -> "Factors":
        return Factors.of(*(factor.astype(np.float32) for factor in self[:3]))

    def squared(self) -> "Factors":
        """Return the factors of the spots' squared doses, taking each mix for one Gaussian."""
        return Factors.of(
            self.mix * self.mix.sum(axis=1, keepdims=True), self.to_u**2, self.to_v**2
        )


@njit(cache=True, nogil=True)
def fill(factors: Factors, layout: Floats, table: Floats, part: int, n_parts: int) -> None:
    """Calculate one part of the depths from the weights, which have the shape (layers, v, u)."""
    mix, to_u, to_v, spans = factors
    weights = layout.reshape(len(layout), -1)
    mixed, rows = _scratch(factors)
    for depth in range(part, len(table), n_parts):
        a, b = spans[depth]
        if a < b:
            np.dot(mix[depth, a:b], weights, mixed[a:b].reshape(b - a, -1))
            for sigma in range(a, b):
                np.dot(mixed[sigma], to_u[sigma], rows[sigma])
            np.dot(_stacked(to_v[a:b]).T, _stacked(rows[a:b]), table[depth])


@njit(cache=True, nogil=True)
def transposed(factors: Factors, tables: Floats, part: int, n_parts: int) -> Floats:
    """Run `fill` backward from the sum of some tables, which it overwrites."""
    mix, to_u, to_v, spans = factors
    from_u = np.ascontiguousarray(to_u.transpose(0, 2, 1))
    mixed, rows = _scratch(factors)
    added = np.empty((mix.shape[2], mixed[0].size), mix.dtype)
    total = np.zeros(added.size, mix.dtype)
    for depth in range(part, len(mix), n_parts):
        a, b = spans[depth]
        if a < b:
            for other in range(1, len(tables)):
                _add(tables[0, depth].ravel(), tables[other, depth].ravel())
            np.dot(_stacked(to_v[a:b]), tables[0, depth], _stacked(rows[a:b]))
            for sigma in range(a, b):
                np.dot(rows[sigma], from_u[sigma], mixed[sigma])
            np.dot(mix[depth, a:b].T, mixed[a:b].reshape(b - a, -1), added)
            _add(total, added.ravel())
    return total


@njit(cache=True, nogil=True)
def _scratch(factors: Factors) -> tuple[Floats, Floats]:
    """Return room for each sigma's weights on the knots, and for those spread along u."""
    (n_sigmas, n_u, width), n_v = factors.to_u.shape, factors.to_v.shape[1]
    dtype = factors.mix.dtype
    return np.empty((n_sigmas, n_v, n_u), dtype), np.empty((n_sigmas, n_v, width), dtype)


@njit(cache=True, nogil=True)
def _stacked(matrices: Floats) -> Floats:
    return matrices.reshape(-1, matrices.shape[2])


@njit(cache=True, nogil=True)
def _add(total: Floats, added: Floats) -> None:
    for n in range(len(total)):
        total[n] += added[n]
