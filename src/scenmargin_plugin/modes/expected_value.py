"""Expected-value planning."""

from collections.abc import Sequence

from ..core.arrays import Floats
from ..core.scenarios import ScenarioSet
from ..dose.operator import DoseOperator
from .base import Aim, EachScenario, Mode, ModeContext
from .doses import Doses, Term


class ExpectedValue(Mode):
    """``sum_s prob_s * f(d(s))``."""

    def least_share(self, scenarios: ScenarioSet) -> float:
        return float(len(scenarios) * scenarios.probabilities.min())

    def terms(
        self, aims: Sequence[Aim], context: ModeContext, operator: DoseOperator
    ) -> list[Term]:
        probabilities = context.scenarios.probabilities
        return [_expectation(EachScenario(aim, context, operator), probabilities) for aim in aims]


def _expectation(scorer: EachScenario, probabilities: Floats) -> Term:
    def term(doses: Doses) -> float:
        scores = scorer(doses)
        scorer.add_slopes(doses, scores, probabilities)
        return float(probabilities @ scorer.values(scores))

    return term
