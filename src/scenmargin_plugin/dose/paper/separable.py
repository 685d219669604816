"""The paper's dose models, in which a spot's dose is a function of x times a function of y."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Indices
from ...core.geometry import VoxelGrid
from ...core.memory import require_memory
from ...core.sampling import Sample
from ...core.scenarios import Scenario
from ..operator import DoseOperator, DoseSource, Progress, Request, all_voxels, quiet, voxels_of
from .bortfeld import depth_dose

SPOT_SIGMA_MM = 3.0

#: Smaller factors are dropped, because arithmetic on denormal numbers is very slow.
_FAINT = 1e-30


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
        """Return the (voxels along the axis, knots) factor of the dose."""
        if self.heading:
            depths = tuple(scenario.depth(edge_depths(grid, self.axis, self.heading)))
            factor = np.column_stack([_cached_depth_dose(depths, energy) for energy in self.knots])
        else:
            centres = self.knots + scenario.iso_shift_mm[self.axis]
            factor = np.exp(
                -0.5 * ((grid.axis_mm(self.axis)[:, None] - centres) / SPOT_SIGMA_MM) ** 2
            )
        return np.where(factor > _FAINT, factor, 0)


@cache
def _cached_depth_dose(depths_mm: tuple[float, ...], energy_mev: float) -> Floats:
    return depth_dose(np.array(depths_mm), energy_mev)


def edge_depths(grid: VoxelGrid, axis: int, heading: int) -> Floats:
    """Return the voxel centres' depths along an axis, from the edge where the beam enters."""
    return ((np.arange(grid.size[axis]) + 0.5) * grid.spacing_mm[axis])[::heading]


class SeparableSource(DoseSource):
    """Dose in one slice of water, from an x profile and a y profile for each beam."""

    def __init__(
        self,
        grid: VoxelGrid,
        beams: Sequence[slice],
        beam_axes: Floats,
        profiles: Sequence[tuple[Profile, Profile]],
    ) -> None:
        self.grid, self.beams, self.beam_axes, self.profiles = grid, beams, beam_axes, profiles

    def operator(self, request: Request, progress: Progress = quiet) -> DoseOperator:
        return SeparableOperator(self, all_voxels(request))

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        wanted = np.arange(self.grid.n_voxels) if voxels is None else voxels
        for scenario in scenarios:
            operator = SeparableOperator(self, {scenario: wanted})
            rows = operator.voxel_rows(scenario, wanted)
            yield np.stack([operator.forward(plan)[:, rows] for plan in weights])

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        size = 32 * self.grid.n_voxels * self.n_spots
        require_memory(size, "This scenario's whole matrix", "Multiply with `@` instead.")
        columns = []
        for x, y in self.profiles:
            along_x, along_y = (p.factor(self.grid, scenario)[:, p.of_spot] for p in (x, y))
            columns.append(
                sparse.csc_array((along_y[:, None] * along_x).reshape(-1, len(x.of_spot)))
            )
        return sparse.hstack(columns, format="csc")

    def depths(self, beam: int) -> Floats:
        cube = np.full(self.grid.shape, np.nan)
        for profile in self.profiles[beam]:
            if profile.heading:
                depths = edge_depths(self.grid, profile.axis, profile.heading)
                cube[0] = depths[:, None] if profile.axis else depths
        return cube


class _Box(NamedTuple):
    """The rectangle of voxels that holds one scenario's rows, and each beam's factors on it."""

    corner: Indices
    shape: tuple[int, int]
    rows: slice
    factors: list[tuple[Floats, Floats]]


class SeparableOperator(DoseOperator):
    """Each product is two small dense ones: ``dose = Y @ weights @ X.T``."""

    def __init__(self, source: SeparableSource, request: Mapping[Scenario, Indices]) -> None:
        self._source, grid = source, source.grid
        self.n_spots, self.n_beams, self.n_rows = source.n_spots, len(source.beams), 0
        self._boxes = {}
        for scenario, voxels in request.items():
            cells = grid.cells(voxels)[:, :2]
            low, high = cells.min(axis=0), cells.max(axis=0) + 1
            width, height = (int(n) for n in high - low)
            factors = [
                (
                    x.factor(grid, scenario)[low[0] : high[0]],
                    y.factor(grid, scenario)[low[1] : high[1]],
                )
                for x, y in source.profiles
            ]
            rows = slice(self.n_rows, self.n_rows + width * height)
            self._boxes[scenario] = _Box(low, (height, width), rows, factors)
            self.n_rows = rows.stop

    def rows(self, scenario: Scenario, sample: Sample) -> Indices:
        return self.voxel_rows(scenario, voxels_of(sample))

    def voxel_rows(self, scenario: Scenario, voxels: Indices) -> Indices:
        box = self._boxes[scenario]
        x, y = (self._source.grid.cells(voxels)[:, :2] - box.corner).T
        return box.rows.start + np.ravel_multi_index((y, x), box.shape)

    def forward(self, weights: Floats) -> Floats:
        dose = np.empty((self.n_beams, self.n_rows))
        for beam, (x, y) in enumerate(self._source.profiles):
            layout = np.zeros((len(y.knots), len(x.knots)))
            np.add.at(layout, (y.of_spot, x.of_spot), weights[self._source.beams[beam]])
            for box in self._boxes.values():
                along_x, along_y = box.factors[beam]
                np.matmul(along_y @ layout, along_x.T, out=dose[beam, box.rows].reshape(box.shape))
        return dose

    def adjoint(self, slopes: Floats, squared: bool = False) -> Floats:
        gradient = np.empty(self.n_spots)
        for beam, (x, y) in enumerate(self._source.profiles):
            layout = np.zeros((len(y.knots), len(x.knots)))
            for box in self._boxes.values():
                along_x, along_y = (f**2 if squared else f for f in box.factors[beam])
                layout += along_y.T @ slopes[beam, box.rows].reshape(box.shape) @ along_x
            gradient[self._source.beams[beam]] = layout[y.of_spot, x.of_spot]
        return gradient
