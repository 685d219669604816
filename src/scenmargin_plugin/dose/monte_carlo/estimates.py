"""From some simulations to the dose in any scenario.

The pencil beam knows how the dose moves from scenario to scenario. What it gets wrong changes
slowly with the errors, so each scenario takes that from all simulations: most from the near and the
precise ones. That is a Gaussian process (Rasmussen and Williams, Gaussian Processes for Machine
Learning, 2006, chapter 2).
"""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...model.scenarios import Scenario
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.parallel import N_THREADS, map_threads, single_threaded_blas
from ..probe import Probe
from .simulator import Simulation

#: Errors of these sizes change the pencil beam's mistakes about as much as each other. Range errors
#: count at a usual depth.
_SHIFT_MM = 8.0
_RANGE_MM = 6.0
_DEPTH_MM = 120.0
_ROTATION_DEG = 3.0

#: What all scenarios have in common, in the variance by which those mistakes differ between them.
_COMMON = 10.0
#: A simulation with this variance, as a share of the squared dose, is trusted in its own scenario
#: as much as the others are. More would save protons, but flatten the streaks behind density edges.
_DOUBTED = 1e-3
#: Anchors for each kind of error that the scenarios have, such as a shift along x.
_PER_KIND = 3
#: The points whose noise is found at a time.
_BLOCK = 20_000


def _places(scenarios: Iterable[Scenario]) -> Floats:
    return np.array(
        [
            [
                *np.divide([*s.iso_shift_mm, s.random_mm], _SHIFT_MM),
                (_DEPTH_MM * s.range_rel + s.range_abs_mm) / _RANGE_MM,
                *np.divide(s.rotation_deg, _ROTATION_DEG),
            ]
            for s in scenarios
        ]
    )


def anchors_among(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """Return scenarios that span the errors: the first, then always the furthest from the rest."""
    places = _places(scenarios := list(dict.fromkeys(scenarios)))
    count = 1 + _PER_KIND * int(np.count_nonzero(np.ptp(places, axis=0)))
    chosen, gaps = [0], np.full(len(places), np.inf)
    while len(chosen) < min(count, len(places)):
        gaps = np.minimum(gaps, cdist(places[chosen[-1:]], places)[0])
        gaps[chosen] = -1
        chosen.append(int(gaps.round(9).argmax()))
    return [scenarios[n] for n in chosen]


class Simulated(NamedTuple):
    """What the Monte Carlo has found of one plan."""

    weights: Floats
    #: The target's dose.
    dose_gy: float
    #: A scenario may have several, and those of one image serve that alone.
    simulations: Sequence[Simulation]

    @property
    def scenarios(self) -> list[Scenario]:
        return list(dict.fromkeys(simulation.scenario for simulation in self.simulations))

    @property
    def noises(self) -> Floats:
        return np.array([simulation.noise for simulation in self.simulations])

    def shares(self, scenarios: Sequence[Scenario]) -> Floats:
        """Return how much each simulation counts in each scenario: (scenarios, simulations)."""
        known = [simulation.scenario for simulation in self.simulations]
        doubt = np.diag(self.noises / self.dose_gy / _DOUBTED)
        shares = np.linalg.solve(_alike(known, known) + doubt, _alike(known, scenarios))
        return (shares / shares.sum(axis=0)).T

    def for_images_of(self, scenarios: Iterable[Scenario]) -> "Simulated":
        images = {scenario.image for scenario in scenarios}
        return self._replace(
            simulations=[s for s in self.simulations if s.scenario.image in images]
        )

    def times_let(self) -> "Simulated":
        return self._replace(simulations=list(map(Simulation.times_let, self.simulations)))

    @classmethod
    def on_images(cls, images: Sequence["Simulated"]) -> "Simulated":
        """Join those of each image, in which every scenario counts as image 0."""
        simulations = [
            replace(one, scenario=one.scenario._replace(image=number))
            for number, image in enumerate(images)
            for one in image.simulations
        ]
        return images[0]._replace(simulations=simulations)


def _alike(some: Sequence[Scenario], others: Sequence[Scenario]) -> Floats:
    on_one_image = np.equal.outer([s.image for s in some], [s.image for s in others])
    gaps = cdist(_places(some), _places(others), "sqeuclidean")
    return on_one_image * (_COMMON + np.exp(-gaps / 2))


class Differences:
    """The Monte Carlo's dose less the pencil beam's, at some points and in some scenarios."""

    def __init__(
        self,
        simulated: Simulated,
        pencil_beam: Probe,
        points_mm: Floats,
        scenarios: Sequence[Scenario],
    ) -> None:
        """The probe must know the simulated scenarios of the same images."""
        simulated = simulated.for_images_of(scenarios)
        weights, _, simulations = simulated
        shares = simulated.shares(scenarios).astype(np.float32)
        self._shares = dict(zip(scenarios, shares, strict=True))
        self._total, self._noises = weights.sum() or 1.0, simulated.noises
        advice = "Use a larger eval_mm, or fewer goals."
        require_memory(4 * len(simulations) * len(points_mm), "The Monte Carlo's doses", advice)
        self._rows = np.empty((len(simulations), len(points_mm)), np.float32)
        #: Each beam's, in the first scenario.
        self.by_beam = np.zeros((len(simulations[0].clouds), len(points_mm)), np.float32)

        def by_beam(row: int) -> Floats:
            (gaps,) = pencil_beam.beam_doses(weights[None], simulations[row].scenario)
            for gap, cloud in zip(gaps, simulations[row].clouds, strict=True):
                np.subtract(cloud.dose(points_mm), gap, out=gap)
            gaps.sum(axis=0, out=self._rows[row])
            return np.multiply(gaps, self._shares[scenarios[0]][row], out=gaps)

        with single_threaded_blas():
            for first in range(0, len(simulations), N_THREADS):
                for gaps in map_threads(by_beam, range(len(simulations))[first:][:N_THREADS]):
                    self.by_beam += gaps
            at_home = simulated.shares([simulation.scenario for simulation in simulations])
            self._to_residuals = np.float32(np.eye(len(simulations)) - at_home)
            blocks = (slice(n, n + _BLOCK) for n in range(0, len(points_mm) or 1, _BLOCK))
            squares = map_threads(lambda at: np.square(self._residuals(at)).sum(axis=0), blocks)
        #: Each point's variance, for a `Simulation.noise` of 1.
        self._grain = np.concatenate(squares) / np.float32(self._residual_noises.sum() or 1)

    def _residuals(self, points: slice) -> Floats:
        """Return how far each simulation is from the estimate in its scenario: its noise."""
        return self._to_residuals @ self._rows[:, points]

    @property
    def _residual_noises(self) -> Floats:
        return self._to_residuals**2 @ self._noises

    def _noise(self, scenario: Scenario) -> float:
        return float(self._shares[scenario] ** 2 @ self._noises)

    def in_scenario(self, scenario: Scenario) -> Floats:
        return self._shares[scenario] @ self._rows

    def variance(self, weights: Floats, scenario: Scenario) -> Floats:
        """Return that of each point's dose."""
        return self._grain * np.float32(self.scale(weights) ** 2 * self._noise(scenario))

    def samples_of_noise(self, scenario: Scenario) -> Floats:
        """Return for each simulation other noise that a scenario's dose could have had."""
        factors = np.sqrt(self._noise(scenario) / self._residual_noises)
        return np.float32(factors[:, None]) * self._residuals(slice(None))

    def noisier(self) -> "Differences":
        """Return those of simulations with twice the variance, by a neighbour's noise."""
        other, residuals = copy.copy(self), self._residuals(slice(None))
        factors = np.sqrt(self._noises / np.roll(self._residual_noises, 1))
        other._rows = self._rows + np.float32(factors[:, None]) * np.roll(residuals, 1, axis=0)
        return other

    def scale(self, weights: Floats) -> Floats:
        """Return how many times the simulated plan each of some plans is."""
        return weights.sum(axis=-1) / self._total

    def added_to(self, dose: Floats, weights: Floats, scenario: Scenario) -> Floats:
        """Correct the dose of the simulated plan, of a multiple of it, or of one near that."""
        corrected = (np.float32(self.scale(weights)) * self._shares[scenario]) @ self._rows
        corrected += dose
        return np.maximum(corrected, 0, out=corrected)
