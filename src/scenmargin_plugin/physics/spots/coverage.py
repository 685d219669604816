"""Where spots go: wherever the target is in any scenario, with a spot spacing to spare.

Rays lie on a square lattice. Each point of the target, in each scenario, marks the rays around it,
and on those the energies whose Bragg peaks bracket its water-equivalent depth.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from ...model.motion import Motions
from ...model.region import Region
from ...model.scenarios import NOMINAL, Scenario, ScenarioSet
from ...runtime.arrays import Floats, Indices, Mask
from ..beams.frame import Frame

#: The target is sampled no finer than this.
_SAMPLE_MM = 2.0

# A point in lateral cell c lies between rays c and c + 1. These mark rays c - 1 to c + 2.
_AROUND = np.pad(np.ones((2, 2), dtype=bool), 1)
_WITH_SPARE = binary_dilation(_AROUND)


#: Returns the depths of some points, in the image and the rotation of a scenario.
DepthFunction = Callable[[Floats, Scenario], Floats]


class Covered(NamedTuple):
    """What spots must reach: points of the target, then some around it, and how they move."""

    points_mm: Floats
    n_inside: int
    scenarios: Sequence[Scenario]
    motions: Motions

    @classmethod
    def of(
        cls, target: Region, image: int, scenarios: ScenarioSet, centre_mm: Floats, extra_mm: float
    ) -> "Covered":
        """Take a target in one image, with room for a wider margin and for random errors' blur."""
        points, room_mm = thinned(target.centres_mm()), extra_mm + scenarios.random_mm
        around = [target.surroundings(room_mm).centres_mm()] if room_mm else []
        on_image = np.flatnonzero(scenarios.images == image)
        listed, motions = (
            [scenarios.scenarios[s] for s in on_image],
            scenarios.motions(centre_mm)[on_image],
        )
        return cls(np.vstack([points, *around]), len(points), listed, motions)


class Missed(NamedTuple):
    """What of a target a beam's Bragg peaks do not reach."""

    #: The largest shares that lie before the first peak and beyond the last, in any scenario.
    shallow: float
    deep: float
    least_depth_mm: float
    #: The target's points that lie beyond the last peak in all the planning CT's scenarios.
    unreached: Mask


class Placement:
    """One beam's lattice of rays around the points of a target."""

    def __init__(self, frame: Frame, targets: Sequence[Covered], spacing_mm: float) -> None:
        """There is a target for each image."""
        self._frame, self._targets, self._spacing = frame, targets, spacing_mm
        ends = [(cells.min(axis=0), cells.max(axis=0)) for cells in self._in_each_pose()]
        # Two cells of room: the one on the far side of each point, and the one to spare.
        self._low = np.min(ends, axis=(0, 1)) - 2
        self.size = np.max(ends, axis=(0, 1)) + 3 - self._low

    def _cells(self, points_mm: Floats) -> Indices:
        return np.floor(self._frame.across(self._frame.seen(points_mm)) / self._spacing).astype(int)

    def _in_each_pose(self) -> Iterator[Indices]:
        for points, _, _, motions in self._targets:
            yield from (self._cells(motions.moved(n, points)) for n in motions.distinct()[0])

    def position_mm(self, cells: Indices | Floats) -> Floats:
        """Return where rays of the lattice cross the isocentre plane."""
        return (cells + self._low) * self._spacing

    def occupied(self) -> Mask:
        """Mark the cells in which the target lies in some scenario."""
        occupied = np.zeros(self.size, dtype=bool)
        for cells in self._in_each_pose():
            occupied[tuple((cells - self._low).T)] = True
        return occupied

    def one_layer(self) -> Mask:
        """Mark the rays of a beam that has no choice of energy."""
        return _spread(self.occupied()[..., None], _WITH_SPARE)

    def layers(self, depths: DepthFunction, peaks_mm: Floats) -> tuple[Mask, Missed]:
        """Mark, for each ray, the energies that bracket the target's depths around it."""
        # Where runs of energies begin and end: without the spare depth, and with it.
        changes = np.zeros((2, *self.size, len(peaks_mm) + 1), dtype=int)
        highest, planned = len(peaks_mm) - 1, self._targets[0]
        missed = Missed(0.0, 0.0, np.inf, np.ones(planned.n_inside, dtype=bool))
        poses = (
            (covered, *pose) for covered in self._targets for pose in self._depths(covered, depths)
        )
        for target, cells, ptv, reals in poses:
            for real in (depths_mm[: target.n_inside] for depths_mm in reals):
                beyond = ~(real <= peaks_mm[-1])
                missed = Missed(
                    max(missed.shallow, float(np.mean(real < peaks_mm[0]))),
                    max(missed.deep, float(beyond.mean())),
                    float(np.fmin.reduce(real, initial=missed.least_depth_mm)),
                    missed.unreached & beyond if target is planned else missed.unreached,
                )
            for depth in (ptv, *reals):
                known = np.isfinite(depth)
                for runs, spare in zip(changes, (0, self._spacing), strict=True):
                    first = np.searchsorted(peaks_mm, depth[known] - spare, "right") - 1
                    last = np.searchsorted(peaks_mm, depth[known] + spare)
                    np.add.at(runs, (*cells[known].T, first.clip(min=0)), 1)
                    np.add.at(runs, (*cells[known].T, last.clip(max=highest) + 1), -1)
        tight, deeper = np.cumsum(changes, axis=3)[..., :-1] > 0
        return _spread(tight, _WITH_SPARE) | _spread(deeper, _AROUND), missed

    def _depths(
        self, target: Covered, depths: DepthFunction
    ) -> Iterator[tuple[Indices, Floats, list[Floats]]]:
        """Yield for each pose the points' cells, and their depths in a PTV and in its scenarios."""
        points, _, scenarios, motions = target
        first, kinds, _ = motions.distinct()
        for group in motions[first].by_turn():
            moved = [motions.moved(n, points) for n in first[group]]
            in_ptv = depths(np.concatenate(moved), NOMINAL).reshape(len(moved), -1)
            nominal_depths = depths(points, scenarios[first[group[0]]])
            for kind, there, ptv in zip(group, moved, in_ptv, strict=True):
                reals = [
                    scenarios[s].depth(nominal_depths)
                    for s in np.flatnonzero(kinds == kind).tolist()
                ]
                yield self._cells(there) - self._low, ptv, reals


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
