"""Expected-value planning: Unkelbach, Chan and Bortfeld, Phys. Med. Biol. 52 (2007) 2755."""

from collections.abc import Sequence

from ...dose.operator import DoseOperator
from ...runtime.arrays import Floats
from .base import EachScenario, Mode, ModeContext, ObjectiveTerm
from .doses import Doses, Summand


class ExpectedValue(Mode):
    """``sum_s prob_s * f(d(s))``."""

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        probabilities = context.scenarios.probabilities
        return [
            _expectation(EachScenario(term, context, operator), probabilities) for term in terms
        ]


def _expectation(scorer: EachScenario, probabilities: Floats) -> Summand:
    def summand(doses: Doses) -> float:
        scores = scorer(doses)
        scorer.add_gradient(doses, scores, probabilities)
        return float(probabilities @ scorer.values(scores))

    return summand
