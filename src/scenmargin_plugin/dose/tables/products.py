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
        used = np.count_nonzero(mix, axis=2) > 0
        stops = (used.shape[1] - used[:, ::-1].argmax(axis=1)) * used.any(axis=1)
        return cls(mix, to_u, to_v, np.column_stack((used.argmax(axis=1), stops)))

    def single(self) -> "Factors":
        return Factors.of(*(factor.astype(np.float32) for factor in self[:3]))

    def squared(self) -> "Factors":
        """Return the factors of the spots' squared doses, taking each mix for one Gaussian."""
        return Factors.of(
            self.mix * self.mix.sum(axis=1, keepdims=True), self.to_u**2, self.to_v**2
        )

    def fill(self, layout: Floats, table: Floats, part: int, n_parts: int) -> None:
        """Calculate one part of the depths from the weights, of shape (layers, v * u)."""
        _fill(self.mix, self.to_u, self.spans, self._views(), layout, table, part, n_parts)

    def transposed(self, tables: Floats, part: int) -> Floats:
        """Run `fill` backward from the sum of as many tables as there are parts."""
        own = slice(part, None, len(tables))
        for other in tables[1:]:
            tables[0, own] += other[own]
        from_u = np.ascontiguousarray(self.to_u.transpose(0, 2, 1))
        layouts = np.zeros(
            (2, self.mix.shape[2], self.to_v.shape[1] * from_u.shape[2]), from_u.dtype
        )
        _transposed(
            self.mix, from_u, self.spans, self._views(), tables[0], part, len(tables), layouts
        )
        return layouts[0]

    def _views(self) -> "_Views":
        (n_sigmas, n_u, width), n_v = self.to_u.shape, self.to_v.shape[1]
        mixed = np.empty((n_sigmas, n_v, n_u), self.mix.dtype)
        rows = np.empty((n_sigmas, n_v, width), self.mix.dtype)
        stacked = (array.reshape(n_sigmas * n_v, -1) for array in (rows, self.to_v))
        return _Views(mixed, mixed.reshape(n_sigmas, -1), rows, *stacked)


class _Views(NamedTuple):
    """Working memory in each shape that it is used in. Reshaping takes numba seconds to compile."""

    #: Each sigma's weights on the knots: (sigmas, v, u), and (sigmas, v * u).
    mixed: Floats
    mixed_flat: Floats
    #: Those spread along u: (sigmas, v, entries), and (sigmas * v, entries).
    rows: Floats
    rows_stacked: Floats
    to_v_stacked: Floats


@njit(cache=True, nogil=True)
def _fill(
    mix: Floats,
    to_u: Floats,
    spans: Indices,
    views: _Views,
    layout: Floats,
    table: Floats,
    part: int,
    n_parts: int,
) -> None:
    mixed, mixed_flat, rows, rows_stacked, to_v = views
    for depth in range(part, len(table), n_parts):
        a, b, n_v = spans[depth, 0], spans[depth, 1], rows.shape[1]
        if a < b:
            np.dot(mix[depth][a:b], layout, mixed_flat[a:b])
            for sigma in range(a, b):
                np.dot(mixed[sigma], to_u[sigma], rows[sigma])
            np.dot(to_v[a * n_v : b * n_v].T, rows_stacked[a * n_v : b * n_v], table[depth])


@njit(cache=True, nogil=True)
def _transposed(
    mix: Floats,
    from_u: Floats,
    spans: Indices,
    views: _Views,
    table: Floats,
    part: int,
    n_parts: int,
    layouts: Floats,
) -> None:
    """Add to the first of the two layouts."""
    mixed, mixed_flat, rows, rows_stacked, to_v = views
    for depth in range(part, len(table), n_parts):
        a, b, n_v = spans[depth, 0], spans[depth, 1], rows.shape[1]
        if a < b:
            np.dot(to_v[a * n_v : b * n_v], table[depth], rows_stacked[a * n_v : b * n_v])
            for sigma in range(a, b):
                np.dot(rows[sigma], from_u[sigma], mixed[sigma])
            np.dot(mix[depth][a:b].T, mixed_flat[a:b], layouts[1])
            for layer in range(layouts.shape[1]):
                for knot in range(layouts.shape[2]):
                    layouts[0, layer, knot] += layouts[1, layer, knot]
