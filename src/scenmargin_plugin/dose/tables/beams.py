"""What an optimiser takes from beam tables."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from ...model.geometry import VoxelGrid
from ...model.motion import turn_matrix
from ...model.sampling import Sample
from ...model.scenarios import ZERO, Scenario, Vector
from ...physics.beams.frame import beam_layout
from ...physics.beams.tracing import depth_cube
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.progress import Progress, quiet
from ..operator import DoseOperator, DoseRequest, OperatorSource, working_bytes
from .coordinates import BeamCoordinates
from .kernel import Kernel
from .operator import TableOperator
from .tables import Tables


class _Seen(WeakKeyDictionary[Sample, dict[tuple[Scenario, ...], list[BeamCoordinates]]]):
    """The coordinates of the samples that are still in use. A worker has no use for them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Seen, ()


class KernelSource(OperatorSource):
    """Makes operators of each beam's kernel, and of what each beam sees of the points."""

    @property
    @abstractmethod
    def beam_tables(self) -> Sequence[Tables]:
        """Together they hold all the beams, in order."""

    @abstractmethod
    def coordinates(
        self, sample: Sample, scenarios: Sequence[Scenario]
    ) -> list[BeamCoordinates]: ...

    def operator(self, request: DoseRequest, progress: Progress = quiet) -> DoseOperator:
        operator = self._operator(request, Tables.kernels)
        progress(1, 1)
        return operator

    def let_operator(self, request: DoseRequest) -> DoseOperator:
        return self._operator(request, Tables.let_kernels)

    def _operator(
        self, request: DoseRequest, kernels_of: Callable[[Tables, float], list[Kernel]]
    ) -> DoseOperator:
        rows = sum(len(sample.shares) for samples in request.values() for sample in samples)
        require_memory(
            working_bytes(rows, len(self.beams)),
            f"The doses in {len(request)} scenarios",
            "Use a coarser grid, fewer scenarios or fewer robust structures.",
        )
        kernels = {
            blur: [kernel for tables in self.beam_tables for kernel in kernels_of(tables, blur)]
            for blur in dict.fromkeys(scenario.random_mm for scenario in request)
        }
        return TableOperator(kernels, self.beams, request, self.coordinates)


class TableBeams(KernelSource):
    def __init__(self, tables: Tables, grid: VoxelGrid) -> None:
        self.tables, self.grid = tables, grid
        self.beams, self.beam_axes, self.centre_mm = tables.layout
        self._depths: dict[tuple[int, Vector], Floats] = {}
        self._seen = _Seen()

    @property
    def beam_tables(self) -> Sequence[Tables]:
        return [self.tables]

    @cached_property
    def _further(self) -> Sequence["TableBeams"]:
        images = range(1, len(self.tables.patients))
        return [TableBeams(self.tables.on_image(image), self.grid) for image in images]

    def on_image(self, image: int) -> "TableBeams":
        return self._further[image - 1] if image else self

    def one_by_one(self) -> list["TableBeams"]:
        return [TableBeams(self.tables.of_beam(n), self.grid) for n in range(len(self.beams))]

    def coordinates(self, sample: Sample, scenarios: Sequence[Scenario]) -> list[BeamCoordinates]:
        """Trace a sample once, however many operators read it."""
        known = self._seen.setdefault(sample, {})
        if (key := tuple(scenarios)) not in known:
            points_mm = sample.cells * self.grid.spacing_mm + self.grid.origin_mm
            known[key] = self.tables.coordinates(points_mm, scenarios)
        return known[key]

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        if (key := (beam, rotation_deg)) not in self._depths:
            require_memory(4 * self.grid.n_voxels, "Each rotation's depths", "Use fewer rotations.")
            frame = self.tables.frames(turn_matrix(rotation_deg))[beam]
            self._depths[key] = depth_cube(self.tables.patient, frame, self.grid)
        return self._depths[key]


class JoinedBeams(KernelSource):
    """Each beam keeps its own tables and depths, so joining them in another way costs nothing."""

    def __init__(self, parts: Sequence[TableBeams]) -> None:
        """Each part is one beam. They share their isocentre."""
        self._parts, self.grid = parts, parts[0].grid
        frames = [part.tables.fields[0].frame for part in parts]
        counts = [part.n_spots for part in parts]
        self.beams, self.beam_axes, self.centre_mm = beam_layout(counts, frames)

    @property
    def beam_tables(self) -> Sequence[Tables]:
        return [part.tables for part in self._parts]

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        return self._parts[beam].depths(0, rotation_deg)

    def on_image(self, image: int) -> "JoinedBeams":
        return JoinedBeams([part.on_image(image) for part in self._parts])

    def coordinates(self, sample: Sample, scenarios: Sequence[Scenario]) -> list[BeamCoordinates]:
        return [part.coordinates(sample, scenarios)[0] for part in self._parts]
