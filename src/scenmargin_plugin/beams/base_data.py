"""What one of the toolkit's machines says about its energies, for the compiled loops."""

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, Indices

BINS_PER_MM = 8


class DepthTable(NamedTuple):
    """Piecewise-linear functions of depth, one table an energy, padded to one length."""

    #: (energies, points), continued with infinity.
    depths: Floats
    #: (energies,): each table's last depth.
    last: Floats
    #: (energies, bins): the segment in which each short bin of depth begins. It spares a search.
    segments: Indices

    @classmethod
    def of(cls, depths: list[Floats]) -> "DepthTable":
        last = np.array([row[-1] for row in depths])
        bins = np.arange(int(last.max() * BINS_PER_MM) + 2) / BINS_PER_MM
        segments = [
            (np.searchsorted(row, bins, "right") - 1).clip(0, len(row) - 2) for row in depths
        ]
        return cls(stack_ragged(depths, np.inf), last, np.array(segments, dtype=np.int16))


class BaseData(NamedTuple):
    """What the machine says about each energy in use."""

    table: DepthTable
    #: (energies, points, 4): depth dose, narrow sigma, broad sigma, weight of the broad Gaussian.
    kernel: Floats
    #: The depths at which the cut-off radius is tabulated, and `kernel` at those depths.
    rim_table: DepthTable
    rim_kernel: Floats
    #: The share of a spot's dose that lies within its cut-off radius.
    enclosed: float


def stack_ragged(rows: list[Floats], fill: float) -> Floats:
    """Stack arrays of unequal length."""
    stacked = np.full((len(rows), max(map(len, rows)), *rows[0].shape[1:]), fill)
    for n, row in enumerate(rows):
        stacked[n, : len(row)] = row
    return stacked


class Focus(NamedTuple):
    """A spot's sigma in air, by distance from the source."""

    distances_mm: Floats
    sigmas_mm: Floats
    line: Any
