"""Reading and adding at listed rows, several times as fast as NumPy's indexing."""

import numpy as np

from .arrays import Floats, Indices
from .compiled import compiled


def add_at(sums: Floats, rows: Indices, added: Floats, factor: float) -> None:
    """Add a multiple of `added`. Rows may repeat."""
    _add_at(sums, rows, np.asarray(added, float).reshape(rows.shape), float(factor))


@compiled(nogil=True)
def take(values: Floats, rows: Indices) -> Floats:
    picked = np.empty(len(rows))
    for n in range(len(rows)):
        picked[n] = values[np.uint64(rows[n])]
    return picked


@compiled(nogil=True)
def _add_at(sums: Floats, rows: Indices, added: Floats, factor: float) -> None:
    for n in range(len(rows)):
        if added[n] != 0:
            sums[np.uint64(rows[n])] += factor * added[n]
