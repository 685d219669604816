"""Planning on the expected dose."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.sampling import Sample
from ..core.scenarios import Scenario
from ..dose.operator import DoseOperator
from .base import Aim, Mode, ModeContext
from .doses import Doses, Term


class ExpectedDose(Mode):
    """``f(sum_s prob_s * d(s))``."""

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        """A voxel is the same piece of tissue in every image."""
        return {s: structure.carried_to(s.image) for s in context.scenarios.scenarios}

    def terms(
        self, aims: Sequence[Aim], context: ModeContext, operator: DoseOperator
    ) -> list[Term]:
        return [self._term(aim, context, operator) for aim in aims]

    def _term(self, aim: Aim, context: ModeContext, operator: DoseOperator) -> Term:
        samples, scenarios = self.request(aim.structure, context), context.scenarios
        rows = np.stack([operator.rows(s, samples[s]) for s in scenarios.scenarios])
        criterion, structure = aim.bound(), aim.structure

        def term(doses: Doses) -> float:
            read = doses.of(aim.quantity)
            expected = scenarios.probabilities @ read.total[rows]
            score = criterion.score(expected, structure.shares, structure.volume)
            for scenario_rows, probability in zip(rows, scenarios.probabilities, strict=True):
                read.add_slopes(scenario_rows, score.by_dose, aim.priority * probability)
            return aim.priority * score.value

        return term
