"""Sorting doses, which is half the work of an evaluation."""

import numpy as np

from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled

_BITS = 11


def in_order(doses: Floats) -> Floats:
    """Return doses of 0 or more in rising order.

    NumPy's vector sort of single precision is several times slower than this on AMD's Zen 4.
    """
    if doses.dtype != np.float32:
        return np.sort(doses)
    # The bits of such numbers rise as they do.
    one, other = np.empty(len(doses), np.uint32), np.empty(len(doses), np.uint32)
    _radix_sort(doses.view(np.uint32), one, other, np.zeros((3, 1 << _BITS), np.uint32))
    return other.view(np.float32)


@compiled(nogil=True)
def _radix_sort(keys: Indices, spare: Indices, ordered: Indices, starts: Indices) -> None:
    """Most of a patient has no dose, so the zeros are set aside first."""
    digit, count = np.uint32((1 << _BITS) - 1), 0
    for key in keys:
        spare[count] = key
        count += key != 0
    zeros = len(keys) - count
    for n in range(zeros):
        ordered[n] = 0
    source, target = spare[:count], ordered[zeros:]
    for key in source:
        for place in range(3):
            starts[place, np.uint32(key >> place * _BITS & digit)] += 1
    for place in range(3):
        bins, total = starts[place], 0
        for n in range(len(bins)):
            bins[n], total = total, total + bins[n]
        for key in source:
            value = np.uint32(key >> place * _BITS & digit)
            target[bins[value]] = key
            bins[value] += 1
        source, target = target, source
