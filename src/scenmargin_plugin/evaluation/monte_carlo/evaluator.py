"""Evaluators whose doses are the Monte Carlo's."""

import copy
import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...dose.monte_carlo.corrected import CorrectedSource
from ...dose.monte_carlo.estimates import Simulated
from ...dose.monte_carlo.simulator import Simulator, simulator_for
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
from .effort import Care
from .precision import Reading

logger = logging.getLogger(__name__)

#: The random numbers and the care: of the verdict, of what a search reads its goals in, and of what
#: it shapes its dose by. A plan comes to fit the noise of the last, so that cannot judge it.
_JUDGING = 0, Care(effort=1.0, spread=0.001)
_SEARCHING = 1, Care(effort=0.6, spread=0.0013, within=0.05)
_SHAPING = 2, Care(effort=0.5, spread=0.0013, decides=False)
#: A search keeps so many statistical errors inside a limit, besides its usual room.
_SAFE_ERRORS = 2.0


class MonteCarloEvaluator(Evaluator):
    """Reads as the pencil beam does, until it is given a plan to simulate."""

    is_linear = False

    def __init__(self, study: Study) -> None:
        if study.setup.machine.radiation != "protons":
            radiation = study.setup.machine.radiation
            raise InputError(f"The Monte Carlo is for protons; it cannot simulate {radiation}.")
        super().__init__(study, study.setup.engine.on_tables())
        if not self.engine.models_patient:
            raise InputError("The Monte Carlo needs a machine; the paper's dose models have none.")
        if not self.engine.reads_any_point:
            raise InputError("The Monte Carlo needs beam tables, which do not cover this engine.")
        self._goals, self._purpose, self._latest_plan = study.goals, _JUDGING, list[SimulatedPlan]()
        #: That of the planning CT, which all copies share, since its slabs take seconds to cut.
        self._simulators: dict[Spots, Simulator] = {}

    def for_search(self, goals: Sequence[Goal]) -> "MonteCarloEvaluator":
        other = copy.copy(self)
        other._goals, other._purpose, other._latest_plan = list(goals), _SEARCHING, []
        return other

    def at(self, spots: Spots, weights: Floats) -> "SimulatedPlan":
        """Only the latest plan's simulations are kept."""
        kept = self._latest_plan
        if not any(p.spots is spots and np.array_equal(p.weights, weights) for p in kept):
            kept.clear()
            kept.append(self._simulated(spots, weights, *self._purpose))
        return kept[0]

    def roughly_at(self, spots: Spots, weights: Floats) -> "SimulatedPlan":
        return self._simulated(spots, weights, *_SHAPING)

    def by_plan(self, plans: Mapping[str, SpotPlan]) -> Iterator[Together]:
        for left, (name, plan) in zip(range(len(plans), 0, -1), plans.items(), strict=True):
            simulated = self.at(plan.spots, plan.weights)
            if left == 1:
                self._simulators.clear()
            yield simulated, plan.spots, [name]

    def _simulated(self, spots: Spots, weights: Floats, stream: int, care: Care) -> "SimulatedPlan":
        study, images = self.study, []
        is_verdict = self._purpose == _JUDGING
        with_let = study.reports_let if is_verdict else study.optimises_let
        # The coverage is reported, whatever the goals are.
        goals = [*self._goals, *[coverage_of(study)] * is_verdict]
        plan = Simulated(study.rbe * weights, self._dose_gy(spots, weights), ())
        for number in range(1 + len(study.images.images)):
            doses, seed = self.on_image(spots, number), (study.settings.seed, stream, number)
            logger.info("Simulating protons%s", f" in {doses.image.name}" if doses.image else "")
            simulator = simulator_for(doses.source, spots) if number else self._simulator(spots)
            images.append(ImageSimulation(doses, simulator, plan, seed, with_let).run(goals, care))
        return SimulatedPlan(self, spots, weights, images)

    def _simulator(self, spots: Spots) -> Simulator:
        if spots not in self._simulators:
            self._simulators.clear()
            self._simulators[spots] = simulator_for(self.planning_ct(spots).source, spots)
        return self._simulators[spots]

    def _dose_gy(self, spots: Spots, weights: Floats) -> float:
        """Return the prescription, or else what stands for it: the target's median dose."""
        target, median = self.study.prescription.target, Index("D", 50)
        if dose_gy := self.study.prescription.dose_gy:
            return dose_gy
        read = self.reader(spots, {target: [median]}, scenarios=[NOMINAL])
        return float(read(weights[None]).values(target, median)[0, 0]) or 1.0


class SimulatedPlan(Evaluator):
    """Reads one plan, on all images. For plans near it, the pencil beam supplies the change."""

    def __init__(
        self, pencil_beam: Evaluator, spots: Spots, weights: Floats, images: Sequence[Findings]
    ) -> None:
        super().__init__(pencil_beam.study, pencil_beam.engine)
        self.pencil_beam = pencil_beam
        self.spots = spots
        self.weights = weights.copy()
        self.images = images
        self.simulated = Simulated.on_images([image.simulated for image in images])

    def on_image(self, spots: Spots, number: int) -> ImageDoses:
        doses = self.pencil_beam.on_image(spots, number)
        return doses._replace(source=CorrectedSource(doses.source, self.images[number].simulated))

    def corrected(self, source: DoseSource) -> DoseSource:
        return CorrectedSource(source, self.simulated)

    def reading(self, goal: Goal) -> Reading:
        """Return a goal's on the image where it is worst."""
        images = self.images[: 1 if goal.basis in ("courses", "planning") else None]
        return min((image.readings[goal] for image in images), key=lambda reading: reading.room)

    def safety_margin(self, goal: Goal) -> float:
        return _SAFE_ERRORS * self.reading(goal).error if goal in self.images[0].readings else 0.0
