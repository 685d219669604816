"""Planning on the expected dose."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...dose.operator import DoseOperator
from ...model.sampling import Sample
from ...model.scenarios import Scenario
from .base import Mode, ModeContext, ObjectiveTerm
from .doses import Doses, Summand


class ExpectedDose(Mode):
    """``f(sum_s prob_s * d(s))``."""

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        """A voxel is the same piece of tissue in every image."""
        return {s: structure.carried_to(s.image) for s in context.scenarios.scenarios}

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        return [self._term(term, context, operator) for term in terms]

    def _term(self, term: ObjectiveTerm, context: ModeContext, operator: DoseOperator) -> Summand:
        samples, scenarios = self.request(term.structure, context), context.scenarios
        rows = np.stack([operator.rows(s, samples[s]) for s in scenarios.scenarios])
        criterion, structure = term.bound(), term.structure

        def summand(doses: Doses) -> float:
            read = doses.of(term.quantity)
            expected = scenarios.probabilities @ read.total[rows]
            score = criterion.score(expected, structure.shares, structure.volume)
            for scenario_rows, probability in zip(rows, scenarios.probabilities, strict=True):
                read.add_gradient(scenario_rows, score.by_dose, term.priority * probability)
            return term.priority * score.value

        return summand
