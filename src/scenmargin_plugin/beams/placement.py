"""Where spots go: wherever the target is in any scenario, with a spot spacing to spare."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import binary_dilation

from ..core.arrays import Floats, Indices, Mask
from ..core.scenarios import ScenarioSet
from .frame import Frame

#: The target is sampled no finer than this.
_SAMPLE_MM = 2.0

# A point in lateral cell c lies between rays c and c + 1. These mark rays c - 1 to c + 2.
_AROUND = np.pad(np.ones((2, 2), dtype=bool), 1)
_WITH_SPARE = binary_dilation(_AROUND)


class Placement:
    """One beam's lattice of rays around the points of a target."""

    def __init__(
        self, frame: Frame, points_mm: Floats, scenarios: ScenarioSet, spacing_mm: float
    ) -> None:
        self._points, self._scenarios, self._spacing = points_mm, scenarios, spacing_mm
        self._moved = [points_mm + shift for shift in scenarios.displacements_mm]
        cells = [
            np.floor(frame.across(frame.seen(points)) / spacing_mm).astype(int)
            for points in self._moved
        ]
        # Two cells of room: the one on the far side of each point, and the one to spare.
        self._low = np.min([own.min(axis=0) for own in cells], axis=0) - 2
        self.size = np.max([own.max(axis=0) for own in cells], axis=0) + 3 - self._low
        self._cells = [own - self._low for own in cells]

    def position_mm(self, cells: Indices | Floats) -> Floats:
        """Return where rays of the lattice cross the isocentre plane."""
        return (cells + self._low) * self._spacing

    def occupied(self) -> Mask:
        """Mark the cells in which the target lies in some scenario."""
        occupied = np.zeros(self.size, dtype=bool)
        for own in self._cells:
            occupied[tuple(own.T)] = True
        return occupied

    def one_layer(self) -> Mask:
        """Mark the rays of a beam that has no choice of energy."""
        return _spread(self.occupied()[..., None], _WITH_SPARE)

    def layers(self, depths: Callable[[Floats], Floats], peaks_mm: Floats) -> tuple[Mask, float]:
        """Mark, for each ray, the energies that bracket the target's depths around it.

        Also return the largest share of the target that lies beyond all peaks in a scenario.
        """
        # Where runs of energies begin and end: without the spare depth, and with it.
        changes = np.zeros((2, *self.size, len(peaks_mm) + 1), dtype=int)
        # The depths of the moved points are the PTV's, which a geometric margin plans on.
        nominal, *in_ptv = depths(np.concatenate([self._points, *self._moved])).reshape(
            -1, len(self._points)
        )
        missed, highest = 0.0, len(peaks_mm) - 1
        for scenario, ptv, own in zip(self._scenarios.scenarios, in_ptv, self._cells, strict=True):
            real = scenario.depth(nominal)
            missed = max(missed, float(np.mean(~((peaks_mm[0] <= real) & (real <= peaks_mm[-1])))))
            for depth in (real, ptv):
                known = np.isfinite(depth)
                for runs, spare in zip(changes, (0, self._spacing), strict=True):
                    first = np.searchsorted(peaks_mm, depth[known] - spare, "right") - 1
                    last = np.searchsorted(peaks_mm, depth[known] + spare)
                    np.add.at(runs, (*own[known].T, first.clip(min=0)), 1)
                    np.add.at(runs, (*own[known].T, last.clip(max=highest) + 1), -1)
        tight, deeper = np.cumsum(changes, axis=3)[..., :-1] > 0
        return _spread(tight, _WITH_SPARE) | _spread(deeper, _AROUND), missed


def _spread(cells: Mask, rays: Mask) -> Mask:
    return binary_dilation(cells, rays[:, :, None], origin=(-1, -1, 0))


def thinned(points: Floats) -> Floats:
    """Thin a target's voxel centres to two in each small cube, where the voxels are smaller."""
    cubes = ((points - points.min(axis=0)) // _SAMPLE_MM).astype(int)
    keys = np.ravel_multi_index(tuple(cubes.T), cubes.max(axis=0) + 1)
    # The first and the last of each cube, so that both sides of the surface are kept.
    ends = [np.unique(order, return_index=True)[1] for order in (keys, keys[::-1])]
    return points[np.union1d(ends[0], len(keys) - 1 - ends[1])]


def spaced(peaks_mm: Floats, spacing_mm: float) -> Indices:
    """Pick among rising peaks the nearest to each step of a spacing, and the deepest."""
    step = max(spacing_mm, np.diff(peaks_mm).min(initial=np.inf) / 2)
    wanted = np.append(np.arange(peaks_mm[0], peaks_mm[-1], step), peaks_mm[-1])
    return np.unique(np.abs(peaks_mm - wanted[:, None]).argmin(axis=1))
