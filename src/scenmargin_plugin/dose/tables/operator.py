"""The dose operator over beam tables."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import call
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...model.sampling import Sample
from ...model.scenarios import Scenario, range_error
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.parallel import N_THREADS, Once, map_threads
from ...runtime.vectors import aligned_empty
from ..operator import DoseOperator, DoseRequest
from .coordinates import BeamCoordinates
from .kernel import Kernel, Part

#: The row of every point that no beam reaches.
_UNREACHED = 0

#: What one more part of a beam costs, as a share of the work on the whole beam.
_PART_COST = 0.02

#: A search makes many operators of the same kernels.
_SQUARED = WeakKeyDictionary[Kernel, Kernel]()


class _Work(NamedTuple):
    """Points that one beam reads in the same scenarios, and their rows: scenario by scenario."""

    seen: BeamCoordinates
    errors: Floats
    rows: slice

    def by_scenario(self, values: Floats) -> Floats:
        return values[self.rows].reshape(len(self.errors), -1)


class _Task(NamedTuple):
    """One thread's share of a channel: the points in a band of depths, and a part of the table."""

    channel: int
    part: Part
    works: list[_Work]
    #: The slabs that those points read.
    band: range


class TableOperator(DoseOperator):
    """Keeps each point once for each rotation, however many scenarios read it.

    A channel is one beam under one blur, and has a table of its own. It is shared out among the
    threads in a fixed way, which keeps sums, and therefore plans, the same from run to run.
    """

    def __init__(
        self,
        kernels: Mapping[float, Sequence[Kernel]],
        beams: Sequence[slice],
        request: DoseRequest,
        see: Callable[[Sample, Sequence[Scenario]], list[BeamCoordinates]],
    ) -> None:
        """`kernels` has each beam's, for each random error in the request."""
        self._beams = beams
        self._double = [kernel for by_beam in kernels.values() for kernel in by_beam]
        self._kernels = [kernel.single() for kernel in self._double]
        self.n_spots, self.n_beams, self.n_rows = beams[-1].stop, len(beams), _UNREACHED + 1
        self._places: dict[tuple[Scenario, Sample], tuple[Indices, int]] = {}
        works: list[list[_Work]] = [[] for _ in self._kernels]
        for scenarios, samples in _read_together(request).items():
            first_channel = list(kernels).index(scenarios[0].random_mm) * self.n_beams
            by_beam = self._add(scenarios, {sample: see(sample, scenarios) for sample in samples})
            for channel, work in enumerate(by_beam, start=first_channel):
                works[channel].append(work)
        n_parts = _parts_for(self.n_beams)
        self._tasks = map_threads(
            lambda n: self._shared_out(n, works[n], n_parts), range(len(works))
        )

    def _add(
        self, scenarios: Sequence[Scenario], samples: Mapping[Sample, list[BeamCoordinates]]
    ) -> list[_Work]:
        """Give rows to the points that any beam reaches, and return each beam's work on them."""
        count, places, in_rows = 0, {}, []
        for sample, coordinates in samples.items():
            reached = np.zeros(len(sample.shares), dtype=bool)
            for seen in coordinates:
                reached[seen.places] = True
            places[sample] = at = np.where(reached, count + np.cumsum(reached) - 1, -1)
            in_rows.append([c._replace(places=at[c.places].astype(np.uint32)) for c in coordinates])
            count += int(reached.sum())
        rows = slice(self.n_rows, self.n_rows + count * len(scenarios))
        self.n_rows = rows.stop
        for (n, scenario), sample in itertools.product(enumerate(scenarios), samples):
            self._places[scenario, sample] = places[sample], rows.start + n * count
        joined = map(BeamCoordinates.joined, zip(*in_rows, strict=True))
        return [_Work(seen, seen.errors(scenarios), rows) for seen in joined]

    def _shared_out(self, channel: int, works: list[_Work], count: int) -> list[_Task]:
        """Cut a channel's points into bands of depth that take about the same time."""
        read_mm = [np.repeat(work.seen.points[3, ::50], len(work.errors)) for work in works]
        cuts_mm = np.quantile(np.hstack([0, *read_mm]), np.arange(1, count) / count)
        n_parts = count if self._kernels[channel].divisible else 1
        tasks = []
        for number, ends_mm in enumerate(itertools.pairwise([-np.inf, *cuts_mm, np.inf])):
            within = (work._replace(seen=work.seen.between(*ends_mm)) for work in works)
            held = [work for work in within if len(work.seen.places)]
            slabs = [slab for work in held for slab in work.seen.slabs(work.errors)]
            band = range(min(slabs, default=0), max(slabs, default=-1) + 1)
            tasks.append(_Task(channel, Part(number, n_parts), held, band))
        return tasks

    def rows(self, scenario: Scenario, sample: Sample) -> Indices:
        places, first_row = self._places[scenario, sample]
        return np.where(places < 0, _UNREACHED, first_row + places)

    def precise(self) -> DoseOperator:
        precise = copy.copy(self)
        precise._kernels = self._double
        return precise

    def narrowed(self, spots: Mask) -> DoseOperator:
        narrow = copy.copy(self)
        narrow._kernels = map_threads(
            lambda channel: self._kernels[channel].narrowed(spots[self._spots(channel)]),
            range(len(self._kernels)),
        )
        return narrow

    def forward(self, weights: Floats) -> Floats:
        if weights.shape != (self.n_spots,):
            raise ValueError(f"Expected {self.n_spots} weights, not {weights.shape}.")
        kernels = self._kernels
        dose = np.zeros((self.n_beams, self.n_rows), kernels[0].dtype)
        tables = [aligned_empty(kernel.axes.shape, kernel.dtype) for kernel in kernels]

        def fill(task: _Task) -> None:
            channel, part, _, _ = task
            if part.number < part.of:
                tables[channel][part.number :: part.of] = 0
                kernels[channel].fill(weights[self._spots(channel)], tables[channel], part)

        def read(task: _Task) -> None:
            table, beam_dose = tables[task.channel], dose[task.channel % self.n_beams]
            for work in task.works:
                work.seen.add_doses(table, work.errors, work.by_scenario(beam_dose))

        self._in_turn(fill, read)
        return dose

    def adjoint(self, dose_gradient: Floats, squared: bool = False) -> Floats:
        kernels = map_threads(_squared, self._double) if squared else self._kernels
        # Each task has a table to itself, but touches only its own band of that.
        bands: list[dict[Part, Floats]] = [{} for _ in kernels]
        gradients: list[dict[Part, Floats]] = [{} for _ in kernels]

        def spread(task: _Task) -> None:
            channel, part, works, band = task
            pulls = np.require(dose_gradient[channel % self.n_beams], np.float64, "C").view()
            pulls.flags.writeable = (
                False  # A broadcast gradient is so, and one version is compiled.
            )
            bands[channel][part] = table = aligned_empty(
                kernels[channel].axes.shape, kernels[channel].dtype
            )
            table[band.start : band.stop] = 0
            for work in works:
                work.seen.add_gradient(table, work.errors, work.by_scenario(pulls))

        def collect(task: _Task) -> None:
            channel, part, _, band = task
            if part.number >= part.of:
                return
            table = bands[channel][part]
            for slab in range(part.number, len(table), part.of):
                if slab not in band:
                    table[slab] = 0
                for other in self._tasks[channel]:
                    if other is not task and slab in other.band:
                        table[slab] += bands[channel][other.part][slab]
            gradients[channel][part] = kernels[channel].transposed(table, part)

        self._in_turn(spread, collect)
        gradient = np.zeros(self.n_spots)
        for channel, by_part in enumerate(gradients):
            for part in sorted(by_part):
                gradient[self._spots(channel)] += by_part[part]
        return gradient

    def _spots(self, channel: int) -> slice:
        return self._beams[channel % self.n_beams]

    def _in_turn(self, first: Callable[[_Task], None], second: Callable[[_Task], None]) -> None:
        """Run two steps for every task. The second waits for the first of its own channel alone."""
        begun = [[Once(partial(first, task)) for task in tasks] for tasks in self._tasks]

        def finish(task: _Task) -> None:
            for step in begun[task.channel]:
                step.result()
            second(task)

        steps: list[Callable[[], None]] = [
            partial(finish, task) for task in itertools.chain(*self._tasks)
        ]
        if len(steps) > len(begun):
            steps = [*(step.start for step in itertools.chain(*begun)), *steps]
        map_threads(call, steps)


def _read_together(request: DoseRequest) -> dict[tuple[Scenario, ...], list[Sample]]:
    """Group the samples by the scenarios that read them, among those that share a view."""
    readers: dict[tuple[Sample, Scenario], list[Scenario]] = {}
    for scenario, samples in request.items():
        for sample in samples:
            readers.setdefault((sample, scenario.view), []).append(scenario)
    groups: dict[tuple[Scenario, ...], list[Sample]] = {}
    for (sample, _), scenarios in readers.items():
        groups.setdefault(tuple(sorted(scenarios, key=range_error)), []).append(sample)
    return groups


def _parts_for(n_beams: int) -> int:
    """Return into how many parts each beam is best split, to keep all threads busy."""

    def duration(parts: int) -> float:
        return math.ceil(parts * n_beams / N_THREADS) * (1 / parts + _PART_COST)

    return min(range(1, N_THREADS + 1), key=duration)


def _squared(kernel: Kernel) -> Kernel:
    if kernel not in _SQUARED:
        _SQUARED[kernel] = kernel.squared().single()
    return _SQUARED[kernel]
