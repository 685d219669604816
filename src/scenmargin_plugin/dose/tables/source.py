"""Scenario doses from beam tables."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...beams.machine import BaseData
from ...beams.patient import Patient
from ...beams.spots import SpotBeam
from ...beams.tracing import depths_at, skin_distance
from ...core.arrays import Floats, Indices, Mask
from ...core.memory import require_memory
from ...core.parallel import N_THREADS, single_threaded_blas
from ...core.sampling import Sample
from ...core.scenarios import Scenario
from ..operator import DoseOperator, DoseSource, Progress, Request, quiet, working_bytes
from ..probe import Probe
from .kernel import Fineness, Kernel
from .layers import layers_of
from .operator import TableOperator
from .sight import Sight

#: Scenarios that are read in one pass, so that they share what is fetched of the table.
_TOGETHER = 4


@dataclass(frozen=True, eq=False)
class Tables:
    """The kernels of a plan's beams, and the patient that they enter."""

    patient: Patient
    spots: Sequence[SpotBeam]
    kernels: Sequence[Kernel]

    @classmethod
    def of(
        cls,
        patient: Patient,
        data: BaseData,
        spots: Sequence[SpotBeam],
        skin_density: float,
        cutoff_mm: float,
        fineness: Fineness,
    ) -> "Tables":
        kernels = []
        for beam in spots:
            skin_mm = skin_distance(patient, beam.frame, beam.rays_mm, skin_density)
            layers = layers_of(data, beam, skin_mm)
            kernels.append(Kernel(layers, beam.rays_mm[beam.rays], cutoff_mm, fineness))
        entries = sum(math.prod(kernel.axes.shape) for kernel in kernels)
        require_memory(8 * N_THREADS * entries, "The beams' dose tables", "Use fewer beams.")
        return cls(patient, spots, kernels)

    def sights(self, points_mm: Floats, scenarios: Sequence[Scenario]) -> list[Sight]:
        with single_threaded_blas():
            return [
                Sight.of(self.patient, beam.frame, kernel.axes, points_mm, scenarios)
                for beam, kernel in zip(self.spots, self.kernels, strict=True)
            ]


@dataclass(frozen=True, eq=False)
class _TableProbe(Probe):
    n_points: int
    kernels: Sequence[Kernel]
    sights: Sequence[Sight]
    beams: Sequence[slice]

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[int, Scenario, Floats]]:
        doses = np.empty((min(_TOGETHER, len(scenarios)), self.n_points), np.float32)
        for plan, own in enumerate(weights):
            tables = list(self._tables(own))
            for first in range(0, len(scenarios), _TOGETHER):
                batch = scenarios[first : first + _TOGETHER]
                doses.fill(0)
                for sight, table in zip(self.sights, tables, strict=True):
                    sight.add_doses(table, sight.errors(batch), doses)
                yield from ((plan, *pair) for pair in zip(batch, doses, strict=False))

    def beam_doses(self, weights: Floats, scenario: Scenario) -> Floats:
        doses = np.zeros((len(weights), len(self.sights), 1, self.n_points), np.float32)
        for own, plan in zip(weights, doses, strict=True):
            for sight, table, dose in zip(self.sights, self._tables(own), plan, strict=True):
                sight.add_doses(table, sight.errors([scenario]), dose)
        return doses[:, :, 0]

    def _tables(self, weights: Floats) -> Iterator[Floats]:
        return map(Kernel.table, self.kernels, (weights[own] for own in self.beams))


class TableSource(DoseSource):
    """Plans on beam tables. Matrices, and doses on the whole grid, are those of `exact`."""

    def __init__(self, tables: Tables, exact: DoseSource) -> None:
        self.tables, self._exact = tables, exact
        self.grid, self.beams, self.beam_axes = exact.grid, exact.beams, exact.beam_axes
        self._depths: dict[int, Floats] = {}

    def operator(self, request: Request, progress: Progress = quiet) -> DoseOperator:
        rows = sum(len(sample.shares) for samples in request.values() for sample in samples)
        require_memory(
            working_bytes(rows, len(self.beams)),
            f"The doses in {len(request)} scenarios",
            "Use a coarser grid, fewer scenarios or fewer robust structures.",
        )
        operator = TableOperator(self.tables.kernels, self.beams, request, self._sights)
        progress(1, 1)
        return operator

    def _sights(self, sample: Sample, scenarios: Sequence[Scenario]) -> list[Sight]:
        return self.tables.sights(
            sample.cells * self.grid.spacing_mm + self.grid.origin_mm, scenarios
        )

    def probe(
        self, points_mm: Floats, scenarios: Sequence[Scenario], inside: Mask | None = None
    ) -> Probe:
        kernels = [kernel.single() for kernel in self.tables.kernels]
        return _TableProbe(
            len(points_mm), kernels, self.tables.sights(points_mm, scenarios), self.beams
        )

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        return self._exact.doses(weights, scenarios, voxels)

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        return self._exact.matrix(scenario)

    def depths(self, beam: int) -> Floats:
        if beam not in self._depths:
            patient, frame = self.tables.patient, self.tables.spots[beam].frame
            box, near = patient.grid, []
            for axis in (2, 1, 0):  # The patient's box, and a voxel around it.
                low, high = box.axis_mm(axis)[[0, -1]]
                room = (high - low) / 2 + self.grid.spacing_mm[axis] + box.spacing_mm[axis]
                near.append(np.abs(self.grid.axis_mm(axis) - (low + high) / 2) <= room)
            voxels = np.ravel_multi_index(np.ix_(*near), self.grid.shape).ravel()
            cube = np.full(self.grid.shape, np.nan, dtype=np.float32)
            cube.flat[voxels] = depths_at(
                patient, frame, frame.seen(self.grid.positions_mm(voxels))
            )
            self._depths[beam] = cube
        return self._depths[beam]
