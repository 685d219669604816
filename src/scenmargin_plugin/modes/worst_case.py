"""Composite and objectivewise worst-case planning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..dose.operator import DoseOperator
from .base import Aim, EachScenario, Mode, ModeContext
from .doses import Doses, Term
from .maximum import Maximum


@dataclass(frozen=True)
class WorstCase(Mode):
    """``max_s f(d(s))``, or a smooth stand-in for it, where f is one aim or the sum of all."""

    each_objective: bool

    def terms(
        self, aims: Sequence[Aim], context: ModeContext, operator: DoseOperator
    ) -> list[Term]:
        scorers = [EachScenario(aim, context, operator) for aim in aims]
        groups = [[scorer] for scorer in scorers] if self.each_objective else [scorers]
        return [_worst(group, context.maximum) for group in groups]


def _worst(scorers: Sequence[EachScenario], maximum: Maximum) -> Term:
    def term(doses: Doses) -> float:
        scored = [(scorer, scorer(doses)) for scorer in scorers]
        values = np.sum([scorer.values(scores) for scorer, scores in scored], axis=0)
        worst, factors = maximum(values)
        for scorer, scores in scored:
            scorer.add_slopes(doses, scores, factors)
        return worst

    return term
