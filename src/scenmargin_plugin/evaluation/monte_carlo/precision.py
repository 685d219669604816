"""How sure the Monte Carlo is of each goal's value."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ...dose.monte_carlo.corrected import CorrectedProbe, CorrectedSource
from ...dose.probe import Probe
from ...model.goals.goal import Goal
from ...model.sampling import ROUNDS
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats
from ...runtime.parallel import single_threaded_blas
from ..evaluator import ImageDoses, indices_of

#: Noise may move a goal's dose by this share of the prescription.
MOST_BIAS = 0.005
#: What may be left of the bias that is taken out of a DVH, as a share of it.
_LEFT = 0.3
#: A voxelwise extreme's bias, in what doubling the variance adds. That lies between 1 and 2.4.
_PER_DOUBLING = 1.7


class Reading(NamedTuple):
    """What the simulations give for a goal on one image."""

    #: The one that decides it.
    scenario: Scenario
    #: How far inside its limit the goal's dose is there, as a share of the prescription. For a goal
    #: on a volume, that is the dose of the volume.
    room: float
    #: The standard deviation of that, and how much noise may have moved it.
    spread: float
    bias: float
    #: The standard deviation of the goal's own value.
    error: float


class GoalWatch:
    """Reads one goal on one image, in the plan that was simulated."""

    def __init__(self, goal: Goal, doses: ImageDoses, dose_gy: float) -> None:
        self.goal = goal
        self._doses = doses
        self.volume_cc = doses.anatomy[goal.structure].volume_cc
        self.as_dose = goal.as_dose(self.volume_cc)
        self._whole = goal.whole(dose_gy)
        is_one = goal.is_without_errors or goal.basis == "courses"
        self._scenarios = doses.scenarios[: 1 if is_one else None]
        wanted = indices_of([self.as_dose, goal])
        self._reading = doses.readings(wanted, ROUNDS)[doses.anatomy[goal.structure]]
        self.points_mm = self._reading.points.positions_mm

    @property
    def is_voxelwise(self) -> bool:
        return self.goal.basis in ("vwmin", "vwmax")

    def worst_by_pencil_beam(self, weights: Floats, count: int) -> dict[Scenario, float]:
        """Return some scenarios, each with the goal's dose."""
        probe = self._doses.source.probe(self.points_mm, self._scenarios)
        with single_threaded_blas():
            found = {s: self._values(d)[0] for s, d in _each([probe], weights, self._scenarios)}
        return {s: found[s] for s in sorted(found, key=lambda s: self._room(found[s]))[:count]}

    def read(self, source: CorrectedSource) -> tuple[Reading, dict[Scenario, float]]:
        """Return the reading, and the `Reading.room` in each scenario."""
        reads_let, weights = self.goal.index.reads_let, source.simulated.weights
        asked = self.points_mm, self._scenarios
        probes = source.let_probes(*asked) if reads_let else [source.probe(*asked)]
        with single_threaded_blas():
            rooms = {
                scenario: self._room(self._values(doses, probes[0].variance(weights, scenario))[0])
                for scenario, doses in _each(probes, weights, self._scenarios)
            }
            return self._in(min(rooms, key=rooms.__getitem__), probes, weights), rooms

    def _in(self, scenario: Scenario, probes: Sequence[CorrectedProbe], weights: Floats) -> Reading:
        ((_, doses),) = _each(probes, weights, [scenario])
        if self.is_voxelwise:
            noisier = replace(probes[0], differences=probes[0].differences.noisier())
            doses = self._extreme(probes[0], weights)
            value, other = (self._values(d)[0] for d in (doses, self._extreme(noisier, weights)))
            bias = _PER_DOUBLING * abs(other - value)
        else:
            value = self._values(doses, probes[0].variance(weights, scenario))[0]
            bias = _LEFT * abs(self._values(doses)[0] - value)
        samples = np.stack([probe.differences.samples_of_noise(scenario) for probe in probes], 1)
        ends = [
            [self._values((doses + way * noise).clip(min=0)) for noise in samples]
            for way in (0.5, -0.5)
        ]
        halves = np.subtract(ends[0], ends[1])
        spread, error = (math.sqrt(mean) for mean in np.square(halves).mean(axis=0)[[0, -1]])
        return Reading(scenario, self._room(value), spread / self._whole, bias / self._whole, error)

    def _extreme(self, probe: CorrectedProbe, weights: Floats) -> Floats:
        pick = np.maximum if self.goal.basis == "vwmax" else np.minimum
        return reduce(pick, (doses for _, doses in _each([probe], weights, self._scenarios)))

    def _values(self, doses: Floats, variance: Floats | None = None) -> list[float]:
        """Return the goal's dose, and any other value that it has."""
        product = doses[1] if len(doses) > 1 else None
        return self._reading.values(doses[0], product, self._doses.tissue.least_gy, variance)

    def _room(self, dose_gy: Any) -> Any:
        return (dose_gy - self.as_dose.limit) * (1 if self.goal.at_least else -1) / self._whole


def _each(
    probes: Sequence[Probe], weights: Floats, scenarios: Sequence[Scenario]
) -> Iterator[tuple[Scenario, Floats]]:
    """Yield each scenario with its dose, and any product with the LET."""
    for found in zip(*(probe.doses(weights[None], scenarios) for probe in probes), strict=True):
        yield found[0][1], np.array([dose for *_, dose in found])
