"""What is reported of a Monte Carlo besides its doses: how sure it is, and the pencil beam's."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.goals.goal import Goal
from ...model.sampling import FINAL
from ...model.scenarios import NOMINAL, Scenario
from ...physics.spots.spots import Spots
from ...runtime.parallel import single_threaded_blas
from ...study.study import Study
from ...text.messages import notify
from ..goal_values import GoalReader
from ..monte_carlo.evaluator import SimulatedPlan
from ..monte_carlo.precision import MOST_BIAS
from ..results import GoalOpinion, MonteCarloRecord, PlanResult, readings_of
from .base import Plans, Quantity, as_cubes


class SecondOpinion(Quantity):
    evaluator: SimulatedPlan

    @staticmethod
    def is_asked_for(study: Study) -> bool:
        return study.by_monte_carlo

    def added_to(self, plans: Plans, spots: Spots) -> Iterator[PlanResult]:
        ((name, plan),), evaluator, goals = plans.items(), self.evaluator, self.study.goals
        scenarios, protons = evaluator.scenarios(spots), Counter[Scenario]()
        simulated = [s._replace(image=0) in evaluator.images[s.image].precise for s in scenarios]
        for simulation in evaluator.simulated.simulations:
            protons[simulation.scenario] += simulation.protons
        values = GoalReader(evaluator.pencil_beam, spots, goals)(plan.weights, FINAL)
        opinions = [
            GoalOpinion(
                pencil_beam=value,
                simulated=_is_simulated(goal, plan, simulated),
                error=(noise := evaluator.reading(goal)).error,
                bias_percent=100 * noise.bias,
            )
            for goal, value in zip(goals, values, strict=True)
        ]
        for goal, opinion in zip(goals, opinions, strict=True):
            if opinion["bias_percent"] > 100 * MOST_BIAS:
                notify(
                    f"In {name}, noise may move {goal.text!r} by {opinion['bias_percent']:.1f} % "
                    "of the prescription, even with the most protons. A goal on a larger volume is "
                    "steadier."
                )
        record = MonteCarloRecord(
            simulated=simulated,
            protons=[protons[s] for s in scenarios],
            goals=opinions,
        )
        yield replace(plan, monte_carlo=record, pencil_beam_dose=self._pencil_beam(plan, spots))

    def _pencil_beam(self, plan: PlanResult, spots: Spots) -> np.ndarray:
        doses = self.evaluator.pencil_beam.planning_ct(spots)
        with single_threaded_blas():
            probe = doses.source.probe(doses.anatomy.voxels_mm, [NOMINAL])
            ((*_, dose),) = probe.doses(self.study.rbe * plan.weights[None], [NOMINAL])
        return as_cubes(dose, doses.anatomy.with_dose)


def _is_simulated(goal: Goal, plan: PlanResult, simulated: list[bool]) -> bool:
    """Say whether a goal's value rests on simulated scenarios alone."""
    if goal.basis != "worst":
        return {"nominal": True, "courses": False}.get(goal.basis, all(simulated))
    values = readings_of(goal, plan).scenarios
    # An estimate for a scenario with the same dose can differ from it by rounding.
    return bool(np.isclose(values[simulated], goal.worst(values), rtol=1e-4).any())
