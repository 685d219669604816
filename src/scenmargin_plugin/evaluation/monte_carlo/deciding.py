"""Which scenarios of one image are simulated, and with how many protons."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from ...dose.monte_carlo.corrected import CorrectedSource
from ...dose.monte_carlo.estimates import Simulated, anchors_among
from ...dose.monte_carlo.simulator import Batch, Simulation, Simulator
from ...model.goals.goal import Goal, of_dose, of_let
from ...model.goals.indices import Index
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...study.anatomy import Combined
from ..evaluator import ImageDoses, Offsets, Readout, indices_of
from .precision import CLOSE, GoalPoints, Reading, Tally

#: These protons show how many are needed.
_PILOT = 400_000
#: The noise to aim for in the main target, as a share of its dose.
_NOISE = 0.008
#: The least and the most that are taken for that.
_PROTONS = (3e6, 500e6)

#: The anchors together have the protons of so many precise simulations.
_ANCHORS_WORTH = 6

#: For a voxelwise goal, up to so many scenarios are simulated precisely.
_MOST_VOXELWISE = 32

#: A scenario that may be worse than those simulated by under this share of the dose is left.
_NEGLIGIBLE = 0.001

#: The least and the most scenarios that are simulated for a goal that is close, and for another.
_TRIED_IF_CLOSE = (2, 12)
_TRIED_OTHERWISE = (1, 4)


class Findings(NamedTuple):
    """What was simulated on one image."""

    simulated: Simulated
    #: Each goal in each precise scenario; under None, in their voxelwise extreme.
    readings: dict[Scenario | None, dict[Goal, Reading]]
    #: Noise makes estimates look worse than they are. By this much, where both are known.
    offsets: Offsets


class ImageSimulation:
    """Simulates the nominal scenario, then the anchors, and then those that decide a goal."""

    def __init__(
        self,
        doses: ImageDoses,
        simulator: Simulator,
        weights: Floats,
        points: GoalPoints,
        seed: tuple[int, ...],
    ) -> None:
        """The first of the watched goals is on the main target. The weights include the RBE."""
        self._doses, self._simulator, self._weights = doses, simulator, weights
        self._points, self._seed, self._scenarios = points, seed, list(doses.scenarios)
        self._voxelwise = [goal for goal in points.goals if goal.basis in ("vwmin", "vwmax")]
        self._precise: dict[Scenario, Simulation] = {}
        self._readings: dict[Scenario | None, dict[Goal, Reading]] = {}

    def run(self) -> Findings:
        nominal = self._tally(self._scenarios[0])
        nominal.grow(self._simulator, self._weights, _PILOT)
        variance = nominal.variance(self._points.spans[self._points.goals[0].structure])
        needed = _PILOT * variance / (_NOISE * self._points.dose_gy) ** 2
        usual = min(max(needed, _PROTONS[0]), _PROTONS[1])
        self._refine(nominal, usual)
        anchors = anchors_among(self._scenarios, _MOST_VOXELWISE if self._voxelwise else 0)
        # A tally takes twice what is kept of it, and all are open at once for a voxelwise goal.
        kept = self._precise[nominal.scenario].n_bytes
        each = 3 * kept + nominal.parts.nbytes if self._voxelwise else 2 * kept
        require_memory(len(anchors) * each, "The Monte Carlo", "Use fewer images or beams.")
        rough = {}
        if self._voxelwise:
            self._simulate_together([nominal, *map(self._tally, anchors[1:])], usual)
        elif len(anchors) <= 1 + _ANCHORS_WORTH:
            for scenario in anchors[1:]:
                self._refine(self._tally(scenario), usual)
        else:
            rough = self._roughly(anchors[1:], _ANCHORS_WORTH * usual)
        first = Simulated(self._weights, dict(self._precise), self._precise | rough)
        offsets = self._simulate_deciding(first, usual)
        return Findings(first._replace(precise=self._precise), self._readings, offsets)

    def _tally(self, scenario: Scenario) -> Tally:
        seed = (*self._seed, 1, self._scenarios.index(scenario))
        return self._points.tally(scenario, seed)

    def _refine(self, tally: Tally, protons: float) -> None:
        points = self._points
        found = points.refine(points.goals, [tally], self._simulator, self._weights, protons)
        assert tally.simulation
        self._readings[tally.scenario] = found
        self._precise[tally.scenario] = tally.simulation.packed()

    def _simulate_together(self, tallies: Sequence[Tally], protons: float) -> None:
        """A voxelwise extreme picks out the noise of every scenario, so each needs more."""
        found = self._points.refine(
            self._voxelwise, tallies, self._simulator, self._weights, protons
        )
        self._readings[None] = found
        for tally in tallies:
            self._refine(tally, tally.protons)

    def _roughly(self, anchors: Sequence[Scenario], protons: float) -> dict[Scenario, Simulation]:
        each = math.ceil(protons / len(anchors))
        batches = [Batch(scenario, each, (*self._seed, 2, n)) for n, scenario in enumerate(anchors)]
        found = map(Simulation.packed, self._simulator.each(self._weights, batches))
        return dict(zip(anchors, found, strict=True))

    def _simulate_deciding(self, known: Simulated, protons: float) -> Offsets:
        goals = [goal for goal in self._points.goals if goal.basis == "worst"]
        if not (left := [s for s in self._scenarios if s not in known.precise]):
            return {}
        doses = self._doses._replace(
            source=CorrectedSource(self._doses.source, known), scenarios=left
        )
        estimates, gaps = self._estimates(doses, [*goals, *map(self._points.as_dose, goals)]), {}
        for goal in goals:
            values, doses_gy = (
                dict(zip(left, estimates[goal.structure, index][0].tolist(), strict=True))
                for index in (goal.index, self._points.as_dose(goal).index)
            )
            tried = self._simulate_worst(goal, doses_gy, protons)
            found = [self._readings[scenario][goal].value - values[scenario] for scenario in tried]
            gaps[goal.structure, goal.index] = fmean(found or [0])
        estimated = [scenario for scenario in left if scenario not in self._precise]
        return {key: dict.fromkeys(estimated, gap) for key, gap in gaps.items()}

    def _estimates(
        self, doses: ImageDoses, goals: Sequence[Goal]
    ) -> dict[tuple[str | Combined, Index], Floats]:
        found: dict[tuple[str | Combined, Index], Floats] = {}
        for wanted in filter(None, (indices_of(of_dose(goals)), indices_of(of_let(goals)))):
            readout = Readout.of(doses.sweep(wanted), (), self._weights[None])
            found |= {(n, index): readout.values(n, index) for n in wanted for index in wanted[n]}
        return found

    def _simulate_worst(
        self, goal: Goal, estimates_gy: dict[Scenario, float], protons: float
    ) -> list[Scenario]:
        """Go through the scenarios from the worst estimate on, while the next may be the worst."""
        margins = {scenario: self._margin(goal, gy) for scenario, gy in estimates_gy.items()}
        gaps: dict[Scenario, float] = {}
        for scenario in sorted(margins, key=margins.__getitem__):
            known = {s: self._margin(goal, self._readings[s][goal].dose_gy) for s in self._precise}
            likely, worst = margins[scenario] + fmean(gaps.values() or [0]), min(known.values())
            close = abs(min(worst, likely)) < CLOSE
            least, most = _TRIED_IF_CLOSE if close else _TRIED_OTHERWISE
            doubt = max(2 * stdev(gaps.values()) - _NEGLIGIBLE, 0) if close and len(gaps) > 1 else 0
            if len(gaps) >= most or (len(gaps) >= least and likely - doubt >= worst):
                break
            if scenario not in known:
                self._refine(self._tally(scenario), protons)
            found = self._margin(goal, self._readings[scenario][goal].dose_gy)
            gaps[scenario] = found - margins[scenario]
        return list(gaps)

    def _margin(self, goal: Goal, dose_gy: float) -> float:
        """Return how far inside a goal's limit a dose is, as a share of the prescription."""
        beyond_gy = dose_gy - self._points.as_dose(goal).limit
        return beyond_gy * (1 if goal.at_least else -1) / goal.whole(self._points.dose_gy)
