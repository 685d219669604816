"""How the dose of the paper's spots varies across a beam, and along it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...model.geometry import VoxelGrid
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats, Indices
from .bortfeld import depth_dose

SPOT_SIGMA_MM = 3.0

#: Smaller factors are dropped, because arithmetic on denormal numbers is very slow.
_FAINT = 1e-30

#: Under a rotation each voxel has its own depth, read from a curve with this step.
_FINE_DEPTH_MM = 0.05


@dataclass(frozen=True, eq=False)
class Profile:
    """How a beam's spots vary along one axis of the slice."""

    axis: int
    #: The distinct spot positions in mm, or along the beam the distinct energies.
    knots: Floats
    #: Each spot's index into `knots`.
    of_spot: Indices
    #: 0 across the beam; along it, the direction of travel.
    heading: int = 0

    @classmethod
    def of(cls, axis: int, values: Floats, heading: int = 0) -> "Profile":
        knots, of_spot = np.unique(np.round(values, 9), return_inverse=True)
        return cls(axis, knots, of_spot, heading)

    def factor(self, grid: VoxelGrid, scenario: Scenario) -> Floats:
        """Return the (voxels along the axis, knots) factor of an unturned patient's dose."""
        if not self.heading:
            return self._across(grid.axis_mm(self.axis), scenario)
        depths = tuple(scenario.depth(edge_depths(grid, self.axis, self.heading)))
        return _firm(np.column_stack([_cached_depth_dose(depths, e) for e in self.knots]))

    def turned_factor(
        self, grid: VoxelGrid, scenario: Scenario, points_mm: Floats, centre_mm: Floats
    ) -> Floats:
        """Return the (points, knots) factor for any rotation."""
        if not self.heading:
            return self._across(scenario.turned(points_mm, centre_mm)[:, self.axis], scenario)
        places = scenario.depth(self.depths(grid, scenario.turn, points_mm)) / _FINE_DEPTH_MM
        curves = _fine_curves(1000 * (int(places.max()) // 1000 + 1), tuple(self.knots))
        below, part = places.astype(int), (places % 1)[:, None]
        return curves[below] * (1 - part) + curves[below + 1] * part

    def depths(self, grid: VoxelGrid, turn: Floats, points_mm: Floats) -> Floats:
        """Return how far a beam has come in a turned slice, which goes on without end in z."""
        direction = self.heading * turn[self.axis, :2]
        low = np.subtract(grid.origin_mm, np.divide(grid.spacing_mm, 2))[:2]
        entry = np.where(direction < 0, low + np.multiply(grid.size, grid.spacing_mm)[:2], low)
        return (np.abs(points_mm[:, :2] - entry) / np.maximum(np.abs(direction), 1e-9)).min(axis=1)

    def _across(self, places_mm: Floats, scenario: Scenario) -> Floats:
        sigma = np.hypot(SPOT_SIGMA_MM, scenario.random_mm)
        gaps = places_mm[:, None] - (self.knots + scenario.iso_shift_mm[self.axis])
        return _firm(SPOT_SIGMA_MM / sigma * np.exp(-0.5 * (gaps / sigma) ** 2))


def _firm(factor: Floats) -> Floats:
    return np.where(factor > _FAINT, factor, 0)


@lru_cache(maxsize=4096)
def _cached_depth_dose(depths_mm: tuple[float, ...], energy_mev: float) -> Floats:
    return depth_dose(np.array(depths_mm), energy_mev)


@lru_cache(maxsize=16)
def _fine_curves(steps: int, energies_mev: tuple[float, ...]) -> Floats:
    depths_mm = _FINE_DEPTH_MM * np.arange(steps + 1)
    return _firm(np.column_stack([depth_dose(depths_mm, energy) for energy in energies_mev]))


def edge_depths(grid: VoxelGrid, axis: int, heading: int) -> Floats:
    """Return the voxel centres' depths along an axis, from the edge where the beam enters."""
    return ((np.arange(grid.size[axis]) + 0.5) * grid.spacing_mm[axis])[::heading]
