"""Which scenarios of one image are simulated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...dose.monte_carlo.corrected import CorrectedSource
from ...dose.monte_carlo.estimates import Simulated, anchors_among
from ...dose.monte_carlo.simulator import Batch, Simulator
from ...model.goals.goal import Goal
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.parallel import map_threads
from ..evaluator import ImageDoses
from .effort import Care, boosts_for, usual_protons
from .precision import MOST_BIAS, GoalWatch, Reading

#: In `usual_protons`: those of all anchors together, and those of a scenario that decides a goal.
_ANCHORS = 1.3
_DECIDING = 0.4
#: The LET keeps its noise, so a goal on it takes so many times the protons.
_FOR_LET = 3
#: The noise is found from how simulations differ, which takes so many.
_FEWEST = 8
#: Within this share of the prescription from its limit, a goal is close.
_CLOSE = 0.015
#: Deciding scenarios are added so many times.
_PASSES = 4
#: For a voxelwise goal, the anchors are simulated again with so many times the protons, twice.
_GROWTH = 5


class Findings(NamedTuple):
    """What was simulated on one image."""

    simulated: Simulated
    readings: dict[Goal, Reading]
    #: The scenarios whose dose rests mostly on protons of their own.
    precise: list[Scenario]


class ImageSimulation:
    """Simulates anchors that span the errors, and then the scenarios that decide a goal."""

    def __init__(
        self,
        doses: ImageDoses,
        simulator: Simulator,
        plan: Simulated,
        seed: tuple[int, ...],
        with_let: bool,
    ) -> None:
        """The `plan` has no simulations yet. Its weights include the RBE."""
        self._doses = doses
        self._simulator = simulator
        self._known = plan
        self._seed = seed
        self._with_let = with_let
        self._boosts: Floats | None = None

    def run(self, goals: Sequence[Goal], care: Care) -> Findings:
        doses, (weights, dose_gy, _) = self._doses, self._known
        watches = [GoalWatch(goal, doses, dose_gy) for goal in goals]
        on_targets = [one for one in watches if one.goal.structure in doses.anatomy.target_names]
        noise = self._simulator.noise_of_one(weights)
        protons = usual_protons(noise, dose_gy, on_targets, care)
        if care.decides and any(goal.index.quantity == "let" for goal in goals):
            protons *= _FOR_LET
        if care.decides:
            on_organs = [watch for watch in watches if watch not in on_targets]
            self._boosts = boosts_for(on_organs, doses, weights, dose_gy, care)
        anchors = anchors_among(doses.scenarios)
        repeated = anchors * math.ceil(_FEWEST / len(anchors))
        self._simulate(repeated, _ANCHORS * protons / len(repeated))
        if not care.decides:
            return Findings(self._known, {}, [])
        for growth in (_GROWTH, _GROWTH**2):
            if all(one.bias <= MOST_BIAS for one, _ in self._read(_voxelwise(watches)).values()):
                break
            self._simulate(repeated, growth * _ANCHORS * protons / len(repeated))
        precise = anchors if len(anchors) == len(set(doses.scenarios)) < _FEWEST else anchors[:1]
        return self._decide(watches, precise, _DECIDING * protons, care.spread)

    def _decide(
        self, watches: Sequence[GoalWatch], precise: list[Scenario], protons: float, spread: float
    ) -> Findings:
        """Simulate each goal's worst scenario, for as long as that changes what is known of it."""
        found, surprised = self._read(watches), set(watches)
        for _ in range(_PASSES):
            wanting = {
                watch: reading
                for watch, (reading, _) in found.items()
                if reading.room < _CLOSE and not watch.is_voxelwise
                if (watch in surprised and reading.scenario not in precise)
                or _is_unsure(reading, spread)
            }
            if not (more := list(dict.fromkeys(one.scenario for one in wanting.values()))):
                break
            self._simulate(more, protons)
            precise, found = [*precise, *more], self._read(watches)
            surprised = {
                watch
                for watch, before in wanting.items()
                if before.room - found[watch][1][before.scenario] > before.spread
            }
        readings = {watch.goal: reading for watch, (reading, _) in found.items()}
        return Findings(self._known, readings, precise)

    def _simulate(self, scenarios: Sequence[Scenario], protons: float) -> None:
        known = list(self._known.simulations)
        batches = [
            Batch(scenario, math.ceil(protons), (*self._seed, number))
            for number, scenario in enumerate(scenarios, start=len(known))
        ]
        for one in self._simulator.each(self._known.weights, batches, self._with_let, self._boosts):
            require_memory(
                len(batches) * one.n_bytes, "The Monte Carlo", "Use fewer images or beams."
            )
            known.append(one)
        self._known = self._known._replace(simulations=known)

    def _read(
        self, watches: Sequence[GoalWatch]
    ) -> dict[GoalWatch, tuple[Reading, dict[Scenario, float]]]:
        source = CorrectedSource(self._doses.source, self._known)
        return dict(
            zip(watches, map_threads(lambda watch: watch.read(source), watches), strict=True)
        )


def _voxelwise(watches: Sequence[GoalWatch]) -> list[GoalWatch]:
    """A voxelwise extreme picks out the noise of every scenario, which cannot be undone."""
    return [watch for watch in watches if watch.is_voxelwise]


def _is_unsure(reading: Reading, spread: float) -> bool:
    return abs(reading.room) < _CLOSE and reading.spread > 1.3 * spread
