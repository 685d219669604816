"""Where a table's entries lie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from .layers import Layer

#: The close depth steps reach this far before the first Bragg peak, and beyond the last.
_BEFORE_PEAKS_MM, _BEYOND_PEAKS_MM = 12.0, 10.0

#: Steps elsewhere, in the plateau and an ion's tail, are this many times as long.
LONG_STEP = 3


class Axes(NamedTuple):
    """A table is indexed [depth, v, u]. Its sides and its last depth hold zeros."""

    n_depths: int
    n_v: int
    n_u: int
    #: The first entry's place in the isocentre plane, and the step across the beam.
    u_mm: float
    v_mm: float
    step_mm: float
    #: Between these two depths the step is `depth_step_mm`.
    close_from_mm: float
    close_to_mm: float
    depth_step_mm: float

    @classmethod
    def around(
        cls,
        layers: Sequence[Layer],
        rays_mm: Floats,
        reach_mm: float,
        step_mm: float,
        depth_step_mm: float,
    ) -> "Axes":
        low = rays_mm.min(axis=0) - reach_mm
        n_u, n_v = np.ceil((rays_mm.max(axis=0) + reach_mm - low) / step_mm).astype(int) + 1
        peaks, long = [layer.peak_mm for layer in layers], LONG_STEP * depth_step_mm
        n_before = max((min(peaks) - _BEFORE_PEAKS_MM) // long, 0)
        start = n_before * long
        n_close = np.ceil((max(peaks) + _BEYOND_PEAKS_MM - start) / depth_step_mm)
        stop = start + n_close * depth_step_mm
        n_beyond = max(np.ceil((max(layer.depths_mm[-1] for layer in layers) - stop) / long), 0)
        shape = (int(n_before + n_close + n_beyond) + 2, int(n_v), int(n_u))
        return cls(*shape, *map(float, (*low, step_mm, start, stop, depth_step_mm)))

    @property
    def shape(self) -> tuple[int, int, int]:
        return self[:3]

    def across_mm(self, axis: int) -> Floats:
        """Return the entries' places along u (0) or v (1)."""
        return (self.u_mm, self.v_mm)[axis] + self.step_mm * np.arange(self.shape[2 - axis])

    def depths_mm(self) -> Floats:
        long = LONG_STEP * self.depth_step_mm
        first = round(self.close_from_mm / long)
        close = round((self.close_to_mm - self.close_from_mm) / self.depth_step_mm)
        steps = np.full(self.n_depths - 1, long)
        steps[first : first + close] = self.depth_step_mm
        return np.append(0, np.cumsum(steps))
