"""The values of goals in a trial plan, at the points that it was solved on."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...dose.operator import DoseRequest, OperatorSource
from ...evaluation.readings import Tissue
from ...model.goals.goal import Goal, of_let
from ...model.sampling import Cloud, Points
from ...model.scenarios import NOMINAL, Scenario
from ...runtime.arrays import Floats
from ...study.study import Study


class TrialReader:
    """A goal that is not on the nominal dose is read in the worst of the plan's own scenarios."""

    def __init__(
        self,
        study: Study,
        goals: Sequence[Goal],
        clouds: Mapping[str, Cloud],
        scenarios: Sequence[Scenario],
        source: OperatorSource,
    ) -> None:
        """The nominal scenario comes first."""
        self._study, self._goals, self._clouds, self._scenarios = study, goals, clouds, scenarios
        self._unmoved = [s for s in scenarios if s._replace(image=0) == NOMINAL]
        self._tissue = Tissue.of(study)
        self._operators = [source.operator(self._request(goals))]
        if of_let(goals):
            self._operators.append(source.let_operator(self._request(of_let(goals))))

    def __call__(self, weights: Floats) -> list[float]:
        totals = [operator.forward(weights).sum(axis=0) for operator in self._operators]
        return [
            goal.worst(np.array([self._value(goal, scenario, totals) for scenario in read_in]))
            for goal in self._goals
            for read_in in [self._unmoved if goal.basis == "nominal" else self._scenarios]
        ]

    def _request(self, goals: Sequence[Goal]) -> DoseRequest:
        names = dict.fromkeys(goal.structure for goal in goals)
        return {s: [self._clouds[name].on(s.image) for name in names] for s in self._scenarios}

    def _value(self, goal: Goal, scenario: Scenario, totals: Sequence[Floats]) -> float:
        cloud = self._clouds[goal.structure].on(scenario.image)
        n_close = int(np.sum(cloud.shares == cloud.shares[0]))
        points = Points(cloud.positions_mm, n_close, cloud.region.volume_cc)
        reading = self._tissue.reading(self._study.anatomy, points, [goal.index])
        dose = totals[0][self._operators[0].rows(scenario, cloud)]
        product = (
            totals[1][self._operators[1].rows(scenario, cloud)] if goal.index.reads_let else None
        )
        return reading.values(dose, product, self._tissue.least_gy)[0]
