"""Simulates a plan in batches, whose random numbers depend on their seeds and on nothing else."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, cast

import numpy as np

from ...model.scenarios import Scenario, Vector
from ...physics.beams.curves import GRAY_MM3_PER_MEV
from ...physics.beams.frame import Frame, beam_layout
from ...physics.beams.patient import Patient
from ...physics.beams.pencil import IonField
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats, Indices
from ...runtime.parallel import map_scenarios
from ..operator import DoseSource
from ..tables.source import TableSource
from .clouds import DoseCloud
from .launch import BeamErrors, Sources
from .nozzle import Nozzle, nozzle_of
from .physics import Physics, Secondaries, physics_of
from .slabs import Slabs, slabs_of
from .transport import transport

#: Scenarios whose shifts are within the same multiple of this share their slabs.
_SHIFT_STEP_MM = 10.0


class Batch(NamedTuple):
    """Some of a plan's protons, in one scenario. Batches with different seeds are independent."""

    scenario: Scenario
    protons: int
    seed: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Each beam's dose in one scenario, and how many protons gave it."""

    clouds: Sequence[DoseCloud]
    protons: int
    #: If asked for, each beam's dose times its LET, from the same protons.
    let_clouds: Sequence[DoseCloud] = ()

    @property
    def n_bytes(self) -> int:
        return sum(cloud.coefficients.nbytes for cloud in (*self.clouds, *self.let_clouds))

    def merged(self, other: "Simulation") -> "Simulation":
        share = other.protons / (self.protons + other.protons)
        clouds, let_clouds = (
            [a.mixed(b, share) for a, b in zip(*pair, strict=True)]
            for pair in ((self.clouds, other.clouds), (self.let_clouds, other.let_clouds))
        )
        return Simulation(clouds, self.protons + other.protons, let_clouds)

    def packed(self) -> "Simulation":
        clouds, let_clouds = (
            list(map(DoseCloud.packed, c)) for c in (self.clouds, self.let_clouds)
        )
        return Simulation(clouds, self.protons, let_clouds)

    def times_let(self) -> "Simulation":
        """Return the one whose dose is this one's times its LET."""
        assert self.let_clouds
        return Simulation(self.let_clouds, self.protons)

    def dose(self, points_mm: Floats) -> Floats:
        return reduce(np.add, (cloud.dose(points_mm) for cloud in self.clouds))


class _Task(NamedTuple):
    """One beam's part of a batch. It holds all that a worker needs."""

    frame: Frame
    sources: Sources
    counts: Indices
    slabs: Slabs
    errors: BeamErrors
    secondaries: Secondaries
    seed: tuple[int, ...]
    #: The real protons, in millions, that a simulated one stands for.
    millions: float

    def run(self) -> DoseCloud:
        frame, sources, counts, slabs, errors, secondaries, seed, millions = self
        scores = transport(sources, counts, slabs, errors, secondaries, seed)
        gray = millions * GRAY_MM3_PER_MEV / (1000 * slabs.tiles.voxel_cc)
        return DoseCloud.of(frame, slabs.tiles, scores, gray)


class Simulator:
    """Some beams, and the patient that they enter."""

    def __init__(
        self,
        patient: Patient,
        nozzles: Sequence[Nozzle],
        with_let: bool = False,
        physics: Physics | None = None,
    ) -> None:
        self._patient, self._nozzles, self._physics = patient, nozzles, physics or physics_of()
        self._scored = [self._physics.dose, self._physics.dose_times_let][: 1 + with_let]
        self._spans, _, self._centre_mm = beam_layout(
            [len(nozzle.spots_mm) for nozzle in nozzles], [nozzle.frame for nozzle in nozzles]
        )
        self._outputs = [nozzle.outputs(self._physics) for nozzle in nozzles]
        self._sources: dict[float, list[list[Sources]]] = {}
        self._stacks: dict[tuple[Vector, float], list[Slabs]] = {}

    def each(self, weights: Floats, batches: Sequence[Batch]) -> Iterator[Simulation]:
        """Yield the simulation of each batch, from the current executor."""
        clouds = map_scenarios(_Task.run, self._tasks(weights, batches))
        for batch in batches:
            dose, *let = zip(
                *([next(clouds) for _ in self._scored] for _ in self._nozzles), strict=True
            )
            yield Simulation(dose, batch.protons, *let)

    def together(self, weights: Floats, batches: Sequence[Batch]) -> Simulation:
        """Return the mean of some batches of one scenario."""
        return reduce(Simulation.merged, self.each(weights, batches))

    def _tasks(self, weights: Floats, batches: Iterable[Batch]) -> Iterator[_Task]:
        millions = [
            weights[span][spots] * outputs
            for span, (spots, outputs) in zip(self._spans, self._outputs, strict=True)
        ]
        for scenario, protons, seed in batches:
            each, stacks = sum(map(np.sum, millions)) / protons or 1.0, self._slabs_in(scenario)
            start, sources = np.random.default_rng(seed).random(), self._sources_in(scenario)
            for number, nozzle in enumerate(self._nozzles):
                # Each spot gets its share of the protons, to within one.
                sent = (start + np.cumsum(millions[number]) / each).astype(np.int64)
                for scoring in sources[number]:
                    yield _Task(
                        frame=nozzle.frame.turned(scenario.turn, self._centre_mm),
                        sources=scoring,
                        counts=np.diff(sent, prepend=0),
                        slabs=stacks[number],
                        errors=BeamErrors.of(scenario, nozzle.frame),
                        secondaries=self._physics.secondaries,
                        seed=(*seed, 1 + number),
                        millions=each,
                    )

    def _sources_in(self, scenario: Scenario) -> list[list[Sources]]:
        """Return each beam's, once for each thing that is scored."""
        if (random_mm := scenario.random_mm) not in self._sources:
            self._sources[random_mm] = [
                [nozzle.sources(self._physics, scored, random_mm) for scored in self._scored]
                for nozzle in self._nozzles
            ]
        return self._sources[random_mm]

    def _slabs_in(self, scenario: Scenario) -> list[Slabs]:
        """Only the latest are kept, since each rotation has its own."""
        steps = math.ceil(math.hypot(*scenario.iso_shift_mm) / _SHIFT_STEP_MM) or 1
        if (key := (scenario.rotation_deg, steps * _SHIFT_STEP_MM)) not in self._stacks:
            self._stacks.clear()
            self._stacks[key] = [
                slabs_of(
                    self._patient,
                    nozzle.frame.turned(scenario.turn, self._centre_mm),
                    nozzle.sides_mm(key[1]),
                    nozzle.tile_mm,
                    nozzle.slab_mm,
                )
                for nozzle in self._nozzles
            ]
        return self._stacks[key]


def simulator_for(source: DoseSource, spots: Spots, with_let: bool = False) -> Simulator:
    """Return the Monte Carlo of the beams and the patient that some beam tables are of."""
    assert isinstance(source, TableSource)
    pairs = zip(spots.beams, cast(list[IonField], source.tables.fields), strict=True)
    nozzles = [nozzle_of(beam, field, spots.machine) for beam, field in pairs]
    return Simulator(source.tables.patient, nozzles, with_let)
