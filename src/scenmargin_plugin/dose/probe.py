"""The dose of finished plans at fixed points, wherever those lie."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..model.geometry import interpolate
from ..model.scenarios import Scenario, group_by_pose
from ..runtime.arrays import Floats, Mask

if TYPE_CHECKING:
    from .operator import DoseSource


class Probe(ABC):
    """Reads (plans, spots) weights in the scenarios that it was made for. It can be pickled."""

    n_points: int

    @abstractmethod
    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[int, Scenario, Floats]]:
        """Yield each plan's number and its (points,) dose in Gy in each scenario, in any order.

        A dose may be overwritten once the next is asked for.
        """

    @abstractmethod
    def beam_doses(self, weights: Floats, scenario: Scenario) -> Floats:
        """Return the doses of one scenario, of shape (plans, beams, points)."""

    def variance(self, weights: Floats, scenario: Scenario) -> Floats | None:
        """Return that of each point's dose in one plan, if the dose has any noise."""
        return None


class GridProbe(Probe):
    """Interpolates between the voxels inside the patient, since the others have no dose."""

    def __init__(self, source: "DoseSource", inside: Mask, points_mm: Floats) -> None:
        grid = source.grid
        self._source, self.n_points = copy.copy(source), len(points_mm)
        cells = np.round((points_mm - grid.origin_mm) / grid.spacing_mm, 9)
        self._cells = cells.clip(0, np.array(grid.size) - 1)
        needed = np.zeros(grid.shape, dtype=bool)
        ends = [(np.floor(c).astype(int), np.ceil(c).astype(int)) for c in self._cells.T[::-1]]
        for corner in itertools.product(*ends):
            needed[corner] = True
        self._voxels = np.flatnonzero(needed & inside)
        shares = interpolate(inside.astype(np.float64), self._cells, False)
        self._gains = np.divide(1, shares, out=np.zeros_like(shares), where=shares > 0)

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[int, Scenario, Floats]]:
        for group in group_by_pose(scenarios):
            found = self._source.doses(weights, group, self._voxels)
            for scenario, plans in zip(group, found, strict=True):
                for plan, beams in enumerate(plans):
                    yield plan, scenario, self._at_points(beams.sum(axis=0))

    def beam_doses(self, weights: Floats, scenario: Scenario) -> Floats:
        plans = next(self._source.doses(weights, [scenario], self._voxels))
        return np.array([[self._at_points(dose) for dose in beams] for beams in plans], np.float32)

    def _at_points(self, dose: Floats) -> Floats:
        cube = np.zeros(self._source.grid.shape)
        cube.flat[self._voxels] = dose
        return self._gains * interpolate(cube, self._cells, False)
