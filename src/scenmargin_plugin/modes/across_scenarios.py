"""Objectives that combine the scenarios themselves, such as the toolkit's variance."""

from collections.abc import Sequence

import numpy as np

from ..dose.operator import DoseOperator
from .base import Aim, Mode, ModeContext, scenario_rows
from .doses import Doses, Term


class AcrossScenarios(Mode):
    """The criterion gets doses of shape (scenarios, voxels), and probabilities for its weights."""

    def terms(
        self, aims: Sequence[Aim], context: ModeContext, operator: DoseOperator
    ) -> list[Term]:
        return [self._term(aim, context, operator) for aim in aims]

    def _term(self, aim: Aim, context: ModeContext, operator: DoseOperator) -> Term:
        rows = np.stack(scenario_rows(aim.structure, context, operator))
        probabilities = context.scenarios.probabilities

        def term(doses: Doses) -> float:
            read = doses.of(aim.quantity)
            score = aim.criterion.score(read.total[rows], probabilities, aim.structure.volume)
            read.add_slopes(rows.ravel(), score.by_dose.ravel(), aim.priority)
            return aim.priority * score.value

        return term
