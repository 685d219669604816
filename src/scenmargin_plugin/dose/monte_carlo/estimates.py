"""From a few simulated scenarios to all.

The pencil beam knows how the dose moves from scenario to scenario. What it gets wrong changes
slowly with the errors, so that is interpolated between a few roughly simulated scenarios, the
anchors. The interpolation is a Gaussian process, which also averages their noise away
(Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, chapter 2).
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...model.scenarios import Scenario
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.parallel import map_threads, single_threaded_blas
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
#: The noise of the roughest simulation, in the same unit.
_NOISE = 0.3

#: Anchors for each kind of error that the scenarios have, such as a shift along x.
_PER_KIND = 3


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


def anchors_among(scenarios: Sequence[Scenario], count: int = 0) -> list[Scenario]:
    """Return scenarios that span the errors: the first, then always the furthest from the rest."""
    places = _places(scenarios := list(dict.fromkeys(scenarios)))
    count = count or 1 + _PER_KIND * int(np.count_nonzero(np.ptp(places, axis=0)))
    chosen, gaps = [0], np.full(len(places), np.inf)
    while len(chosen) < min(count, len(places)):
        gaps = np.minimum(gaps, cdist(places[chosen[-1:]], places)[0])
        gaps[chosen] = -1
        chosen.append(int(gaps.round(9).argmax()))
    return [scenarios[n] for n in chosen]


class Simulated(NamedTuple):
    """What the Monte Carlo has found of one plan."""

    weights: Floats
    #: The simulations that stand as they are, and those that other scenarios are estimated from.
    precise: Mapping[Scenario, Simulation]
    anchors: Mapping[Scenario, Simulation]

    def shares(self, scenario: Scenario) -> dict[tuple[Scenario, Simulation], float]:
        """Return how much each simulation counts in a scenario."""
        if scenario in self.precise:
            return {(scenario, self.precise[scenario]): 1.0}
        known = [pair for pair in self.anchors.items() if pair[0].image == scenario.image]
        places = _places([*(anchor for anchor, _ in known), scenario])
        alike = _COMMON + np.exp(-cdist(places[:-1], places, "sqeuclidean") / 2)
        protons = np.array([simulation.protons for _, simulation in known])
        noise = np.diag(_NOISE * protons.min() / protons)
        shares = np.linalg.solve(alike[:, :-1] + noise, alike[:, -1])
        return dict(zip(known, (shares / shares.sum()).tolist(), strict=True))

    def needed_for(self, scenarios: Iterable[Scenario]) -> list[Scenario]:
        """Return the simulated scenarios that some rest on."""
        return list(dict.fromkeys(used for s in scenarios for used, _ in self.shares(s)))

    def times_let(self) -> "Simulated":
        once = cache(Simulation.times_let)
        tables = ({s: once(table[s]) for s in table} for table in (self.precise, self.anchors))
        return Simulated(self.weights, *tables)

    @classmethod
    def on_images(cls, images: Sequence["Simulated"]) -> "Simulated":
        """Join those of each image, in which every scenario counts as image 0."""
        precise, anchors = (
            {s._replace(image=n): table[s] for n, table in enumerate(tables) for s in table}
            for tables in zip(*(image[1:] for image in images), strict=True)
        )
        return cls(images[0].weights, precise, anchors)


class Differences:
    """The Monte Carlo's dose less the pencil beam's, at some points and in some scenarios."""

    def __init__(
        self,
        simulated: Simulated,
        pencil_beam: Probe,
        points_mm: Floats,
        scenarios: Sequence[Scenario],
    ) -> None:
        """The probe must know the simulated scenarios that are `needed_for` these."""
        shares = {scenario: simulated.shares(scenario) for scenario in scenarios}
        used = list(dict.fromkeys(chain(*shares.values())))
        self._shares = {
            s: np.array([shares[s].get(pair, 0) for pair in used], np.float32) for s in shares
        }
        self._total = simulated.weights.sum() or 1.0

        advice = "Use a larger eval_mm, or fewer goals."
        require_memory(4 * len(used) * len(points_mm), "The Monte Carlo's doses", advice)
        self._rows = np.empty((len(used), len(points_mm)), np.float32)

        def fill(row: int) -> None:
            scenario, simulation = used[row]
            ((*_, dose),) = pencil_beam.doses(simulated.weights[None], [scenario])
            self._rows[row] = simulation.dose(points_mm) - dose

        with single_threaded_blas():
            map_threads(fill, range(len(used)))

    def in_scenario(self, scenario: Scenario) -> Floats:
        return self._shares[scenario] @ self._rows

    def scale(self, weights: Floats) -> Floats:
        """Return how many times the simulated plan each of some plans is."""
        return weights.sum(axis=-1) / self._total

    def added_to(self, dose: Floats, weights: Floats, scenario: Scenario) -> Floats:
        """Correct the dose of the simulated plan, of a multiple of it, or of one near that."""
        scale = np.float32(self.scale(weights))
        return np.maximum(dose + scale * self.in_scenario(scenario), 0)
