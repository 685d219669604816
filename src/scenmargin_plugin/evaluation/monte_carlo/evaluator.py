"""Evaluators whose doses are the Monte Carlo's."""

import copy
import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...dose.monte_carlo.corrected import CorrectedSource
from ...dose.monte_carlo.estimates import Simulated
from ...dose.monte_carlo.simulator import simulator_for
from ...dose.operator import DoseSource
from ...model.goals.goal import Goal
from ...model.goals.indices import Index
from ...model.scenarios import NOMINAL
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats
from ...solver.plan import SpotPlan
from ...study.study import Study
from ...text.messages import InputError
from ..evaluator import Evaluator, ImageDoses, Together, coverage_of
from .deciding import Findings, ImageSimulation
from .precision import GoalPoints, Reading

logger = logging.getLogger(__name__)

#: The random numbers that plans are judged on, and those that a search sees.
_JUDGING = 0
_SEARCHING = 1

#: A search keeps so many statistical errors inside a limit. The verdict has an error of its own, so
#: that is two sigmas of their difference.
_SAFE_ERRORS = 3.0


class MonteCarloEvaluator(Evaluator):
    """Reads as the pencil beam does, until it is given a plan to simulate."""

    renewals = 2

    def __init__(self, study: Study) -> None:
        if study.setup.machine.radiation != "protons":
            radiation = study.setup.machine.radiation
            raise InputError(f"The Monte Carlo is for protons; it cannot simulate {radiation}.")
        super().__init__(study, study.setup.engine.on_tables())
        if not self.engine.models_patient:
            raise InputError("The Monte Carlo needs a machine; the paper's dose models have none.")
        if not self.engine.reads_any_point:
            raise InputError("The Monte Carlo needs beam tables, which do not cover this engine.")
        self._goals, self._stream, self._simulated = study.goals, _JUDGING, list[SimulatedPlan]()

    def for_search(self, goals: Sequence[Goal]) -> "MonteCarloEvaluator":
        other = copy.copy(self)
        other._goals, other._stream, other._simulated = list(goals), _SEARCHING, []
        return other

    def at(self, spots: Spots, weights: Floats) -> "SimulatedPlan":
        """Only the latest plan's simulations are kept."""
        if not any(
            p.spots is spots and np.array_equal(p.weights, weights) for p in self._simulated
        ):
            self._simulated.clear()
            study, seed = self.study, (self.study.settings.seed, self._stream)
            with_let = study.optimises_let if self._stream == _SEARCHING else study.reports_let
            self._simulated.append(SimulatedPlan(self, spots, weights, self._goals, seed, with_let))
        return self._simulated[0]

    def by_plan(self, plans: Mapping[str, SpotPlan]) -> Iterator[Together]:
        for name, plan in plans.items():
            yield self.at(plan.spots, plan.weights), plan.spots, [name]


class SimulatedPlan(Evaluator):
    """Reads one plan, on all images. For plans near it, the pencil beam supplies the change."""

    def __init__(
        self,
        pencil_beam: Evaluator,
        spots: Spots,
        weights: Floats,
        goals: Sequence[Goal],
        seed: tuple[int, ...],
        with_let: bool,
    ) -> None:
        super().__init__(pencil_beam.study, pencil_beam.engine)
        self.pencil_beam, self.spots, self.weights = pencil_beam, spots, weights.copy()
        study, self.images = self.study, list[Findings]()
        # The coverage is reported, whatever the goals are.
        goals, dose_gy = [coverage_of(study), *goals], self._dose_gy()
        for number in range(1 + len(study.images.images)):
            doses = pencil_beam.on_image(spots, number)
            logger.info("Simulating protons%s", f" in {doses.image.name}" if doses.image else "")
            points = GoalPoints(goals, doses, dose_gy)
            simulation = ImageSimulation(
                doses,
                simulator_for(doses.source, spots, with_let),
                study.rbe * weights,
                points,
                (*seed, number),
            )
            self.images.append(simulation.run())
        self.simulated = Simulated.on_images([image.simulated for image in self.images])

    def _dose_gy(self) -> float:
        """Return the prescription, or else what stands for it: the target's median dose."""
        target, median = self.study.prescription.target, Index("D", 50)
        if dose_gy := self.study.prescription.dose_gy:
            return dose_gy
        read = self.pencil_beam.reader(self.spots, {target: [median]}, scenarios=[NOMINAL])
        return float(read(self.weights[None]).values(target, median)[0, 0]) or 1.0

    def on_image(self, spots: Spots, number: int) -> ImageDoses:
        doses = self.pencil_beam.on_image(spots, number)
        simulated, _, offsets = self.images[number]
        return doses._replace(source=CorrectedSource(doses.source, simulated), offsets=offsets)

    def corrected(self, source: DoseSource) -> DoseSource:
        return CorrectedSource(source, self.simulated)

    def noise(self, goal: Goal) -> Reading:
        """Return a goal's reading in the worst of what is simulated, on any image."""
        if goal.basis in ("nominal", "courses"):
            return self.images[0].readings[NOMINAL][goal]
        found = (
            readings[goal]
            for image in self.images
            for scenario, readings in image.readings.items()
            if (scenario is None) == (goal.basis != "worst")
        )
        return (min if goal.at_least else max)(found)

    def safety_margin(self, goal: Goal) -> float:
        return _SAFE_ERRORS * self.noise(goal).error
