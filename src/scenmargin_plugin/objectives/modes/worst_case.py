"""The composite worst case (Fredriksson, Forsgren and Hårdemark, Med. Phys. 38 (2011) 1672), and
the objectivewise one (Chen et al., Phys. Med. Biol. 57 (2012) 591).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...dose.operator import DoseOperator
from .base import EachScenario, Mode, ModeContext, ObjectiveTerm
from .doses import Doses, Summand
from .maximum import Maximum


@dataclass(frozen=True)
class WorstCase(Mode):
    """``max_s f(d(s))``, or a smooth stand-in for it, where f is one term or the sum of all."""

    each_objective: bool

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        scorers = [EachScenario(term, context, operator) for term in terms]
        groups = [[scorer] for scorer in scorers] if self.each_objective else [scorers]
        return [_worst(group, context.maximum) for group in groups]


def _worst(scorers: Sequence[EachScenario], maximum: Maximum) -> Summand:
    def summand(doses: Doses) -> float:
        scored = [(scorer, scorer(doses)) for scorer in scorers]
        values = np.sum([scorer.values(scores) for scorer, scores in scored], axis=0)
        worst, factors = maximum(values)
        for scorer, scores in scored:
            scorer.add_gradient(doses, scores, factors)
        return worst

    return summand
