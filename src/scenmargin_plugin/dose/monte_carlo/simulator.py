"""Simulates a plan in batches, whose random numbers depend on their seeds and on nothing else."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, cast

import numpy as np

from ...model.scenarios import Scenario, Vector
from ...physics.beams.curves import GRAY_MM3_PER_MEV
from ...physics.beams.frame import Frame, beam_layout
from ...physics.beams.patient import Patient
from ...physics.beams.pencil import IonField
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats
from ...runtime.parallel import map_scenarios
from ..operator import DoseSource
from ..tables.source import TableSource
from .clouds import DoseCloud
from .launch import BeamErrors, Shares, Sources
from .nozzle import Nozzle, nozzle_of
from .physics import Physics, Secondaries, physics_of
from .slabs import Slabs, slabs_of
from .transport import transport

#: Scenarios whose shifts are within the same multiple of this share their slabs.
_SHIFT_STEP_MM = 10.0
#: A point's noise is that of counting protons which each leave this many MeV/mm in one tile. It
#: holds within a tenth for plans in water, lung and neck.
_GRAIN = 0.66


class Batch(NamedTuple):
    """Some of a plan's protons, in one scenario. Batches with different seeds are independent."""

    scenario: Scenario
    protons: int
    seed: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Each beam's dose in one scenario, and how many protons gave it."""

    scenario: Scenario
    protons: int
    #: The variance that is expected of a point in the target, in squared Gy for each Gy of dose.
    noise: float
    clouds: Sequence[DoseCloud]
    #: If asked for, each beam's dose times its LET, from the same protons.
    let_clouds: Sequence[DoseCloud] = ()

    @property
    def n_bytes(self) -> int:
        return sum(cloud.coefficients.nbytes for cloud in (*self.clouds, *self.let_clouds))

    def times_let(self) -> "Simulation":
        """Return the one whose dose is this one's times its LET."""
        assert self.let_clouds
        return replace(self, clouds=self.let_clouds, let_clouds=())

    def dose(self, points_mm: Floats) -> Floats:
        return reduce(np.add, (cloud.dose(points_mm) for cloud in self.clouds))


class _Task(NamedTuple):
    """One beam's part of a batch. It holds all that a worker needs."""

    frame: Frame
    sources: Sources
    shares: Shares
    slabs: Slabs
    errors: BeamErrors
    secondaries: Secondaries
    seed: tuple[int, ...]
    #: The real protons, in millions, that a simulated one stands for.
    millions: float

    def run(self) -> DoseCloud:
        frame, sources, shares, slabs, errors, secondaries, seed, millions = self
        scores = transport(sources, shares, slabs, errors, secondaries, seed)
        gray = millions * GRAY_MM3_PER_MEV / (1000 * slabs.tiles.voxel_cc)
        return DoseCloud.of(frame, slabs.tiles, scores, gray)


class Simulator:
    """Some beams, and the patient that they enter."""

    def __init__(
        self, patient: Patient, nozzles: Sequence[Nozzle], physics: Physics | None = None
    ) -> None:
        self._patient, self._nozzles, self._physics = patient, nozzles, physics or physics_of()
        self._spans, _, self._centre_mm = beam_layout(
            [len(nozzle.spots_mm) for nozzle in nozzles], [nozzle.frame for nozzle in nozzles]
        )
        self._outputs = [nozzle.outputs(self._physics) for nozzle in nozzles]
        self._sources: dict[float, list[list[Sources]]] = {}
        self._stacks: dict[tuple[Vector, float], list[Slabs]] = {}

    def noise_of_one(self, weights: Floats) -> float:
        """Return the `Simulation.noise` of a plan, times the number of protons."""
        pairs = zip(self._spans, self._nozzles, strict=True)
        per_mm2 = sum(weights[span].sum() / nozzle.tile_mm**2 for span, nozzle in pairs)
        return float(_GRAIN * GRAY_MM3_PER_MEV * per_mm2)

    def each(
        self,
        weights: Floats,
        batches: Sequence[Batch],
        with_let: bool = False,
        boosts: Floats | None = None,
    ) -> Iterator[Simulation]:
        """Yield the simulation of each batch, from the current executor.

        With `boosts`, each spot gets so many times its share of a batch's protons.
        """
        boosts = np.ones(len(weights)) if boosts is None else boosts
        clouds = map_scenarios(_Task.run, self._tasks(weights, boosts, batches, 1 + with_let))
        growth = float(weights @ boosts / (weights.sum() or 1))
        for scenario, protons, _ in batches:
            by_beam = ([next(clouds) for _ in range(1 + with_let)] for _ in self._nozzles)
            noise = (self.noise_of_one(weights) or 1) / protons
            yield Simulation(scenario, round(growth * protons), noise, *zip(*by_beam, strict=True))

    def _tasks(
        self, weights: Floats, boosts: Floats, batches: Iterable[Batch], n_scored: int
    ) -> Iterator[_Task]:
        by_beam = [
            (weights[span][spots] * outputs, boosts[span][spots])
            for span, (spots, outputs) in zip(self._spans, self._outputs, strict=True)
        ]
        for scenario, protons, seed in batches:
            each = sum(millions.sum() for millions, _ in by_beam) / protons or 1.0
            stacks, sources = self._slabs_in(scenario), self._sources_in(scenario)
            start = np.random.default_rng(seed).random()
            for number, (millions, boost) in enumerate(by_beam):
                # Each spot gets its share of the protons, to within one.
                sent = (start + np.cumsum(boost * millions) / each).astype(np.int64)
                frame = self._nozzles[number].frame
                for scoring in sources[number][:n_scored]:
                    yield _Task(
                        frame=frame.turned(scenario.turn, self._centre_mm),
                        sources=scoring,
                        shares=Shares(np.diff(sent, prepend=0), 1 / boost),
                        slabs=stacks[number],
                        errors=BeamErrors.of(scenario, frame),
                        secondaries=self._physics.secondaries,
                        seed=(*seed, 1 + number),
                        millions=each,
                    )

    def _sources_in(self, scenario: Scenario) -> list[list[Sources]]:
        """Return each beam's, for the dose and for that times its LET."""
        scored = self._physics.dose, self._physics.dose_times_let
        if (random_mm := scenario.random_mm) not in self._sources:
            self._sources[random_mm] = [
                [nozzle.sources(self._physics, one, random_mm) for one in scored]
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


def simulator_for(source: DoseSource, spots: Spots) -> Simulator:
    """Return the Monte Carlo of the beams and the patient that some beam tables are of."""
    assert isinstance(source, TableSource)
    pairs = zip(spots.beams, cast(list[IonField], source.tables.fields), strict=True)
    nozzles = [nozzle_of(beam, field, spots.machine) for beam, field in pairs]
    return Simulator(source.tables.patient, nozzles)
