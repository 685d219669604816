"""Composite and objectivewise worst-case planning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.messages import InputError
from ..dose.operator import DoseOperator
from .base import Aim, Doses, EachScenario, Mode, Setting, Term


@dataclass(frozen=True)
class WorstCase(Mode):
    """``mean_s(f(d(s))**q) ** (1/q)``, a smooth maximum, where f is one aim or the sum of all."""

    each_objective: bool

    def terms(self, aims: Sequence[Aim], setting: Setting, operator: DoseOperator) -> list[Term]:
        scorers = [EachScenario(aim, setting, operator) for aim in aims]
        groups = [[scorer] for scorer in scorers] if self.each_objective else [scorers]
        return [_power_mean(group, setting.exponent) for group in groups]


def _power_mean(scorers: Sequence[EachScenario], exponent: float) -> Term:
    def term(doses: Doses) -> float:
        scored = [(scorer, scorer(doses)) for scorer in scorers]
        values = np.sum([scorer.values(scores) for scorer, scores in scored], axis=0)
        if values.min() < 0:
            raise InputError("The worst-case modes need objectives that are never negative.")
        worst = values.max()
        if worst == 0:
            return 0.0
        mean = worst * np.mean((values / worst) ** exponent) ** (1 / exponent)
        factors = (values / mean) ** (exponent - 1) / len(values)
        for scorer, scores in scored:
            scorer.add_slopes(doses, scores, factors)
        return float(mean)

    return term
