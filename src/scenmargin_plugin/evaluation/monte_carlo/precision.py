"""Simulates scenarios until their noise no longer bends a goal's value.

Noise widens a DVH, so it lowers a D98 and raises a D2. How much shows in parts of a
simulation, which are noisier than the whole.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import hadamard

from ...dose.monte_carlo.simulator import Batch, Simulation, Simulator
from ...model.goals.goal import Goal, of_let
from ...model.goals.indices import Index
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats
from ...runtime.parallel import map_threads
from ..evaluator import ImageDoses

#: Noise may move a goal's dose by this share of the prescription.
MOST_BIAS = 0.005
#: Less is aimed at, since the bias is itself an estimate.
_AIM = 0.0042

#: Within this share of the prescription from its limit, a goal is close.
CLOSE = 0.015
#: The standard deviation that a close goal may have, as such a share.
_MOST_ERROR = 0.0015

#: A simulation has so many independent parts. Its samples are each part alone, halves in pairs
#: that together are the whole, and the whole.
_PARTS = 8
_HALVES = hadamard(_PARTS)[1:] > 0
_SAMPLES = np.vstack((np.eye(_PARTS), _HALVES, ~_HALVES, np.ones(_PARTS)), dtype=np.float32)
_SAMPLES /= _SAMPLES.sum(axis=1, keepdims=True)

#: The least and the most factor by which a simulation grows at a time.
_GROWTH = (1.3, 4.0)
#: The most in all.
_MOST_GROWTH = 16.0


class Reading(NamedTuple):
    """What a simulation gives for a goal."""

    #: The dose that meets or misses it. For a goal on a volume, that is the dose of the volume.
    dose_gy: float
    #: The goal's own value, and its standard deviation.
    value: float
    error: float
    #: The most that noise has moved the goal's dose, as a share of the prescription.
    bias: float
    #: How many times as many protons it needs.
    shortage: float


class Tally:
    """One scenario's simulation so far, with the dose that each of its parts gives some points."""

    def __init__(
        self, scenario: Scenario, seed: tuple[int, ...], points_mm: Floats, with_let: bool
    ) -> None:
        self.scenario, self._seed, self._points_mm = scenario, seed, points_mm
        self.simulation: Simulation | None = None
        #: (parts, 1 or 2, points): the dose, and if wanted the dose times its LET.
        self.parts = np.zeros((_PARTS, 1 + with_let, len(points_mm)), np.float32)

    @property
    def protons(self) -> int:
        return self.simulation.protons if self.simulation else 0

    def grow(self, simulator: Simulator, weights: Floats, protons: float) -> None:
        """Simulate on, until there are so many protons in all."""
        if (more := math.ceil((protons - self.protons) / _PARTS)) <= 0:
            return
        share, seed = more / (more + self.protons / _PARTS), (*self._seed, self.protons)
        batches = [Batch(self.scenario, more, (*seed, part)) for part in range(_PARTS)]
        for (dose, *products), found in zip(
            self.parts, simulator.each(weights, batches), strict=True
        ):
            dose += share * (found.dose(self._points_mm) - dose)
            for product in products:
                product += share * (found.times_let().dose(self._points_mm) - product)
            self.simulation = self.simulation.merged(found) if self.simulation else found

    def variance(self, points: slice) -> float:
        """Return the mean variance of some points' dose."""
        return float(self.parts[:, 0, points].var(axis=0, ddof=1).mean()) / _PARTS


class GoalPoints:
    """The goals of a study, at their structures' points."""

    def __init__(self, goals: Iterable[Goal], doses: ImageDoses, dose_gy: float) -> None:
        self.goals = list(goals)
        self.dose_gy = dose_gy
        self._doses = doses
        names, anatomy = dict.fromkeys(goal.structure for goal in self.goals), doses.anatomy
        self._points = points = {name: anatomy.points(anatomy[name]) for name in names}
        stops = np.cumsum([0, *(len(cloud.positions_mm) for cloud in points.values())]).tolist()
        self.spans = dict(zip(points, map(slice, stops, stops[1:]), strict=False))
        self._points_mm = np.vstack([cloud.positions_mm for cloud in points.values()])

    def tally(self, scenario: Scenario, seed: tuple[int, ...]) -> Tally:
        return Tally(scenario, seed, self._points_mm, bool(of_let(self.goals)))

    def as_dose(self, goal: Goal) -> Goal:
        on_volume = goal.index.kind in ("V", "Vcc")
        return goal.as_dose(self._points[goal.structure].volume_cc) if on_volume else goal

    def read(self, goal: Goal, tallies: Sequence[Tally]) -> Reading:
        """Read a goal in one scenario, or in the voxelwise extreme of several."""
        as_dose, whole = self.as_dose(goal), goal.whole(self.dose_gy)
        values, doses_gy = np.transpose(
            self._in_samples(goal, [goal.index, as_dose.index], tallies)
        )
        gaps = (doses_gy[:-1] - doses_gy[-1]) / whole
        bias = _bias(gaps[:_PARTS].mean(), gaps[_PARTS:].mean())
        close = abs(doses_gy[-1] - as_dose.limit) < CLOSE * whole
        error = _error(doses_gy) / whole * close
        shortage = max((bias / _AIM) ** 1.3, (error / _MOST_ERROR) ** 2)
        return Reading(float(doses_gy[-1]), float(values[-1]), _error(values), bias, shortage)

    def refine(
        self,
        goals: Sequence[Goal],
        tallies: Sequence[Tally],
        simulator: Simulator,
        weights: Floats,
        protons: float,
    ) -> dict[Goal, Reading]:
        """Simulate some scenarios with at least so many protons each, and as many as goals need."""
        most = _MOST_GROWTH * protons
        while True:
            for tally in tallies:
                tally.grow(simulator, weights, protons)
            readings = {goal: self.read(goal, tallies) for goal in goals}
            shortage = max(reading.shortage for reading in readings.values())
            if shortage <= 1 or protons >= most:
                return readings
            protons = min(protons * float(np.clip(1.15 * shortage, *_GROWTH)), most)

    def _in_samples(
        self, goal: Goal, indices: Sequence[Index], tallies: Sequence[Tally]
    ) -> list[list[float]]:
        """Return some indices of a goal's structure in each of `_SAMPLES`."""
        span, tissue = self.spans[goal.structure], self._doses.tissue
        reading = tissue.reading(self._doses.anatomy, self._points[goal.structure], indices)
        if goal.index.reads_let:
            pairs = np.tensordot(_SAMPLES, tallies[0].parts[..., span], 1)
            return [reading.values(dose, product, tissue.least_gy) for dose, product in pairs]
        extreme = np.maximum if goal.basis == "vwmax" else np.minimum
        doses = reduce(extreme, (_SAMPLES @ tally.parts[:, 0, span] for tally in tallies))
        return list(map_threads(reading.values, doses))


def _error(samples: Floats) -> float:
    """Return the standard deviation of a whole simulation's value, from its pairs of halves."""
    first, second = samples[_PARTS:-1].reshape(2, -1)
    return math.sqrt(np.mean((first - second) ** 2)) / 2


def _bias(of_parts: Any, of_halves: Any) -> float:
    """Return the bias of a whole simulation, from how far its eighths and its halves are from it.

    A DVH of true width s, under noise of variance v, is sqrt(s^2 + v) wide. The eighths and the
    halves have 8 and 2 times the whole's variance, so the ratio of their gaps tells s.
    """
    widths = np.append(0, np.geomspace(0.05, 50, 60))  # In sigmas of the whole's noise.
    whole, halves, parts = (np.sqrt(widths**2 + variance) for variance in (1, 2, _PARTS))
    ratio = of_parts / of_halves if of_halves else 0
    factor = np.interp(
        ratio, (parts - whole) / (halves - whole), (whole - widths) / (halves - whole)
    )
    return float(factor * abs(of_halves))
