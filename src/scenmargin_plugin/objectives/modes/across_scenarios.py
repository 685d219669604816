"""Objectives that combine the scenarios themselves, such as the toolkit's variance."""

from collections.abc import Sequence

import numpy as np

from ...dose.operator import DoseOperator
from .base import Mode, ModeContext, ObjectiveTerm, scenario_rows
from .doses import Doses, Summand


class AcrossScenarios(Mode):
    """The criterion gets doses of shape (scenarios, voxels), and probabilities for its weights."""

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        return [self._term(term, context, operator) for term in terms]

    def _term(self, term: ObjectiveTerm, context: ModeContext, operator: DoseOperator) -> Summand:
        rows = np.stack(scenario_rows(term.structure, context, operator))
        probabilities = context.scenarios.probabilities

        def summand(doses: Doses) -> float:
            read = doses.of(term.quantity)
            score = term.criterion.score(read.total[rows], probabilities, term.structure.volume)
            read.add_gradient(rows.ravel(), score.by_dose.ravel(), term.priority)
            return term.priority * score.value

        return summand
