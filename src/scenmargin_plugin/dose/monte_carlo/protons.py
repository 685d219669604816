"""Protons in flight, as the compiled loops hold them.

A thousand neighbouring protons of one energy cross each slab together. So the arithmetic runs in
vectors, and the few cells and tiles that they touch stay in the processor's cache. In the loops,
`p` is the record of their properties, of which the first `n` entries are in use.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...runtime.arrays import Floats
from ...runtime.compiled import compiled
from .physics import LONGEST_MM, NODES

#: The protons that start together, and the room for them and their secondaries.
LAUNCHED = 1024
ROOM = 2320

#: Normal deviates are read in runs, from random places of a pool of so many.
_DEVIATES = 2**15

F = np.float32
NODES_PER_ROOT = F((NODES - 1) / np.sqrt(LONGEST_MM))

#: Each field holds one property of all protons. That they lie in one record tells the compiler
#: that they do not overlap.
PROTONS = np.dtype(
    [
        *((name, F, ROOM) for name in ("x", "z", "slope_x", "slope_z", "range", "weight")),
        # The two running integrals, at the proton's range.
        *((name, F, ROOM) for name in ("score_left", "scatter_left")),
        # What one stage of a step hands to the next.
        *((name, F, ROOM) for name in ("path", "place", "gain", "scatter")),
        *((name, np.uint32, ROOM) for name in ("cell", "tile", "node")),
        ("unscored", F, (1, 1)),
    ]
)

#: The loops allocate nothing, and so need not count references, which threads would queue for.
in_flight = compiled(nogil=True, fastmath=True, error_model="numpy", _nrt=False)


def normal_deviates(rng: np.random.Generator) -> Floats:
    return rng.permutation(_normal_quantiles())


@cache
def _normal_quantiles() -> Floats:
    values = ndtri((np.arange(_DEVIATES) + 0.5) / _DEVIATES)
    return (values / values.std()).astype(F)


@in_flight
def anywhere(rng: Any) -> int:
    """Return where a run of deviates begins."""
    return int(rng.random() * (_DEVIATES - ROOM))


@in_flight
def look_up(p: Any, start: int, stop: int, integrals: Floats) -> None:
    """Give protons the running integrals at their ranges."""
    for i in range(start, stop):
        place = np.sqrt(p.range[i]) * NODES_PER_ROOT
        node = np.uint32(place)
        p.score_left[i] = integrals[node, 0] + (place - F(node)) * integrals[node, 2]
        p.scatter_left[i] = integrals[node, 1] + (place - F(node)) * integrals[node, 3]


@in_flight
def recount(p: Any, n: int, before: Floats, after: Floats) -> None:
    """Have protons stand for as many as they did, under another material's survival."""
    for i in range(n):
        node = np.uint32(np.sqrt(p.range[i]) * NODES_PER_ROOT + F(0.5))
        p.weight[i] *= before[node] / after[node]
