"""The dose operator over beam tables."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...model.sampling import Sample
from ...model.scenarios import Scenario, range_error
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.parallel import N_THREADS, map_threads
from ..operator import DoseOperator, DoseRequest
from .coordinates import BeamCoordinates
from .kernel import Kernel, Part

#: The row of every point that no beam reaches.
_UNREACHED = 0


class _Work(NamedTuple):
    """Some points of one sample for one beam, and the rows of that sample: scenario by scenario."""

    seen: BeamCoordinates
    errors: Floats
    rows: slice

    def by_scenario(self, values: Floats) -> Floats:
        return values[self.rows].reshape(len(self.errors), -1)


class TableOperator(DoseOperator):
    """Keeps each point once for each rotation, however many scenarios read it.

    A channel is one beam under one blur, and has a table of its own.
    """

    def __init__(
        self,
        kernels: Mapping[float, Sequence[Kernel]],
        beams: Sequence[slice],
        request: DoseRequest,
        see: Callable[[Sample, Sequence[Scenario]], list[BeamCoordinates]],
    ) -> None:
        """`kernels` has each beam's, for each random error in the request."""
        self._blurs, self._beams = list(kernels), beams
        self._double = [kernel for by_beam in kernels.values() for kernel in by_beam]
        self._kernels = [kernel.single() for kernel in self._double]
        self._squared: list[Kernel] = []
        self.n_spots, self.n_beams, self.n_rows = beams[-1].stop, len(beams), _UNREACHED + 1
        readers: dict[tuple[Sample, Scenario], list[Scenario]] = {}
        for scenario, samples in request.items():
            for sample in samples:
                readers.setdefault((sample, scenario.view), []).append(scenario)

        # Each beam is shared by as many threads as it takes to keep all busy. The split is fixed,
        # which keeps sums, and therefore plans, the same from run to run.
        self._n_parts = N_THREADS // int(np.gcd(N_THREADS, self.n_beams))
        if self.n_beams >= 3 * N_THREADS:
            self._n_parts = 1
        self._tasks = list(itertools.product(range(len(self._kernels)), range(self._n_parts)))
        self._work: dict[tuple[int, int], list[_Work]] = {task: [] for task in self._tasks}
        self._places: dict[tuple[Scenario, Sample], tuple[Indices, int]] = {}
        for (sample, _), scenarios in readers.items():
            scenarios.sort(key=range_error)
            self._add(sample, scenarios, see(sample, scenarios))

    def _add(
        self, sample: Sample, scenarios: list[Scenario], coordinates: list[BeamCoordinates]
    ) -> None:
        reached = np.zeros(len(sample.shares), dtype=bool)
        for seen in coordinates:
            reached[seen.places] = True
        places, count = np.where(reached, np.cumsum(reached) - 1, -1), int(reached.sum())
        rows = slice(self.n_rows, self.n_rows + count * len(scenarios))
        self.n_rows = rows.stop
        for n, scenario in enumerate(scenarios):
            self._places[scenario, sample] = places, rows.start + n * count
        first_channel = self._blurs.index(scenarios[0].random_mm) * self.n_beams
        for channel, seen in enumerate(coordinates, start=first_channel):
            in_rows = seen._replace(places=places[seen.places].astype(np.uint32))
            for part, portion in enumerate(in_rows.parts(self._n_parts)):
                self._work[channel, part].append(_Work(portion, portion.errors(scenarios), rows))

    def rows(self, scenario: Scenario, sample: Sample) -> Indices:
        places, first_row = self._places[scenario, sample]
        return np.where(places < 0, _UNREACHED, first_row + places)

    def precise(self) -> DoseOperator:
        precise = copy.copy(self)
        precise._kernels = self._double
        return precise

    def narrowed(self, spots: Mask) -> DoseOperator:
        narrow = copy.copy(self)
        narrow._kernels = [
            kernel.narrowed(spots[self._spots(channel)])
            for channel, kernel in enumerate(self._kernels)
        ]
        return narrow

    def forward(self, weights: Floats) -> Floats:
        if weights.shape != (self.n_spots,):
            raise ValueError(f"Expected {self.n_spots} weights, not {weights.shape}.")
        kernels = self._kernels
        dose = np.zeros((self.n_beams, self.n_rows), kernels[0].dtype)
        tables = [kernel.zeros() for kernel in kernels]

        def fill(task: tuple[int, int]) -> None:
            channel = task[0]
            if part := self._part(*task):
                kernels[channel].fill(weights[self._spots(channel)], tables[channel], part)

        def read(task: tuple[int, int]) -> None:
            table, beam_dose = tables[task[0]], dose[task[0] % self.n_beams]
            for work in self._work[task]:
                work.seen.add_doses(table, work.errors, work.by_scenario(beam_dose))

        self._in_turn(fill, read)
        return dose

    def adjoint(self, dose_gradient: Floats, squared: bool = False) -> Floats:
        if squared and not self._squared:  # In place, so that copies of this operator have them.
            self._squared += map_threads(lambda kernel: kernel.squared().single(), self._double)
        kernels = self._squared if squared else self._kernels
        tables = {task: kernels[task[0]].zeros() for task in self._tasks}
        gradients = np.zeros((len(self._blurs), self._n_parts, self.n_spots))

        def spread(task: tuple[int, int]) -> None:
            beam_gradient = np.require(
                dose_gradient[task[0] % self.n_beams], np.float64, "C"
            ).view()
            beam_gradient.flags.writeable = (
                False  # A broadcast gradient is so, and one version is compiled.
            )
            for work in self._work[task]:
                work.seen.add_gradient(tables[task], work.errors, work.by_scenario(beam_gradient))

        def add_up(task: tuple[int, int]) -> None:
            channel, part = task
            first, *others = (
                tables[channel, n][part :: self._n_parts] for n in range(self._n_parts)
            )
            for other in others:
                first += other

        def collect(task: tuple[int, int]) -> None:
            channel, number = task
            if part := self._part(*task):
                found = kernels[channel].transposed(tables[channel, 0], part)
                gradients[channel // self.n_beams, number, self._spots(channel)] = found

        self._in_turn(spread, add_up, collect)
        return gradients.sum(axis=(0, 1))

    def _spots(self, channel: int) -> slice:
        return self._beams[channel % self.n_beams]

    def _part(self, channel: int, number: int) -> Part | None:
        """Return what a task is to fill of its channel's table, if anything."""
        if self._kernels[channel].divisible:
            return Part(number, self._n_parts)
        return None if number else Part()

    def _in_turn(self, *steps: Callable[[tuple[int, int]], None]) -> None:
        """Run each step for every task. Only threads that share a beam wait for each other."""
        if self._n_parts == 1:
            map_threads(lambda task: [step(task) for step in steps], self._tasks)
            return
        for step in steps:
            map_threads(step, self._tasks)
