"""The paper's dose models, in which a spot's dose is a function of x times a function of y."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model.geometry import VoxelGrid
from ...model.motion import turn_matrix
from ...model.sampling import Sample
from ...model.scenarios import NOMINAL, ZERO, Scenario, Vector
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.memory import require_memory
from ...runtime.progress import Progress, quiet
from ..courses import CourseSource, EachFraction
from ..operator import DoseOperator, DoseRequest, DoseSource, all_voxels, voxels_of
from .profiles import Profile


class SeparableSource(DoseSource):
    """Dose in one slice of water, from an x profile and a y profile for each beam."""

    def __init__(
        self,
        grid: VoxelGrid,
        beams: Sequence[slice],
        beam_axes: Floats,
        centre_mm: Floats,
        profiles: Sequence[tuple[Profile, Profile]],
    ) -> None:
        self.grid, self.beams, self.beam_axes, self.profiles = grid, beams, beam_axes, profiles
        self.centre_mm = centre_mm

    def courses(
        self, points_mm: Floats, systematic: Sequence[Scenario], inside: Mask
    ) -> CourseSource:
        return partial(EachFraction, self.probe(points_mm, [NOMINAL], inside))

    def factors(self, beam: int, scenario: Scenario, low: Indices, high: Indices) -> "_Factors":
        """Return a beam's factors on the rectangle of voxels between two (x, y) corners."""
        grid, profiles = self.grid, self.profiles[beam]
        if not any(scenario.rotation_deg):
            spans = map(slice, low, high)
            x, y = (p.factor(grid, scenario)[span] for p, span in zip(profiles, spans, strict=True))
            return _Factors(x, y, False)
        box = grid.box(np.append(low, 0), np.append(high - low, 1))
        size = 8 * box.n_voxels * sum(len(profile.knots) for profile in profiles)
        require_memory(3 * size, "The doses of the rotations", "Use fewer scenarios.")
        points = box.positions_mm(np.arange(box.n_voxels))
        x, y = (p.turned_factor(grid, scenario, points, self.centre_mm) for p in profiles)
        return _Factors(x, y, True)

    def operator(self, request: DoseRequest, progress: Progress = quiet) -> DoseOperator:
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
        for beam, (x, y) in enumerate(self.profiles):
            factors = self.factors(beam, scenario, np.zeros(2, int), np.array(self.grid.size[:2]))
            along_x, along_y = factors.x[:, x.of_spot], factors.y[:, y.of_spot]
            entries = along_x * (along_y if factors.by_voxel else along_y[:, None])
            columns.append(sparse.csc_array(entries.reshape(-1, len(x.of_spot))))
        return sparse.hstack(columns, format="csc")

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        grid = self.grid
        for profile in self.profiles[beam]:
            if profile.heading:
                points = grid.positions_mm(np.arange(grid.n_voxels))
                return profile.depths(grid, turn_matrix(rotation_deg), points).reshape(grid.shape)
        return np.full(grid.shape, np.nan)


class _Factors(NamedTuple):
    """The factors of x and y: for each column and row of voxels, or if turned for each voxel."""

    x: Floats
    y: Floats
    by_voxel: bool

    def dose(self, layout: Floats) -> Floats:
        if self.by_voxel:
            return np.einsum("nk,nk->n", self.y @ layout, self.x)
        return (self.y @ layout @ self.x.T).ravel()

    def transposed(self, dose_gradient: Floats, squared: bool) -> Floats:
        x, y = (self.x**2, self.y**2) if squared else (self.x, self.y)
        return (
            y.T * dose_gradient if self.by_voxel else y.T @ dose_gradient.reshape(len(y), -1)
        ) @ x


class _Box(NamedTuple):
    """The rectangle of voxels that holds one scenario's rows, and each beam's factors on it."""

    corner: Indices
    shape: tuple[int, int]
    rows: slice
    factors: list[_Factors]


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
            factors = [source.factors(beam, scenario, low, high) for beam in range(self.n_beams)]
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
                dose[beam, box.rows] = box.factors[beam].dose(layout)
        return dose

    def adjoint(self, dose_gradient: Floats, squared: bool = False) -> Floats:
        gradient = np.empty(self.n_spots)
        for beam, (x, y) in enumerate(self._source.profiles):
            layout = np.zeros((len(y.knots), len(x.knots)))
            for box in self._boxes.values():
                layout += box.factors[beam].transposed(dose_gradient[beam, box.rows], squared)
            gradient[self._source.beams[beam]] = layout[y.of_spot, x.of_spot]
        return gradient
