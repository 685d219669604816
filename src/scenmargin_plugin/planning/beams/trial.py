"""One trial plan: wide spots, few points and few iterations. It can run on any worker."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dose.operator import OperatorSource
from ...model.sampling import Cloud
from ...model.scenarios import NOMINAL
from ...objectives.criteria.quadratic import Quadratic
from ...objectives.formulation import Formulation
from ...objectives.modes import MODES
from ...objectives.modes.base import ModeContext, ObjectiveTerm
from ...runtime.arrays import Floats
from ...solver.driver import solve
from ...solver.lbfgs import ScaledLbfgs

#: A hard limit becomes an objective with this many times the highest priority.
_LIMIT_FACTOR = 10.0


class HealthyTissue(NamedTuple):
    """The patient outside the targets, and the organs, each with the litres that it counts as."""

    litres: Mapping[Cloud, float]
    #: Its integral dose is that, in litres, of the dose to this power.
    power: int


class TrialResult(NamedTuple):
    #: Of the scored objectives, or 0 without any.
    value: float
    integral_dose: float
    #: They give the RBE-weighted dose.
    weights: Floats


class Trial(NamedTuple):
    solved: Formulation
    scored: Formulation | None
    tissue: HealthyTissue
    source: OperatorSource
    start: Floats | None
    iterations: int

    def run(self) -> TrialResult:
        solved, scored, (litres, power), source, start, iterations = self
        solver = ScaledLbfgs(0, iterations)
        weights = solve(solved, solved.operator(source), solver, lambda _: True, start).weights
        operator = source.operator({NOMINAL: list(litres)})
        powers = operator.forward(weights).sum(axis=0) ** power
        integral_dose = sum(
            float(size * np.average(powers[operator.rows(NOMINAL, cloud)], weights=cloud.shares))
            for cloud, size in litres.items()
        )
        value = scored.objective(scored.operator(source)).value(weights) if scored else 0
        return TrialResult(float(value), integral_dose, weights)


def to_solve(formulation: Formulation, context: ModeContext) -> Formulation:
    """Turn hard limits into stiff objectives, which take one pass of the solver."""
    priority = _LIMIT_FACTOR * max((term.priority for term, _ in formulation.terms), default=1)
    held = [
        (
            ObjectiveTerm(
                sample, Quadratic(dose_gy, "under" if floor else "over"), priority, quantity
            ),
            mode,
        )
        for (sample, dose_gy, floor, quantity), mode in formulation.limits
    ]
    return replace(formulation, terms=[*formulation.terms, *held], limits=[], context=context)


def to_score(formulation: Formulation, context: ModeContext) -> Formulation:
    """Score a PTV as its scenario margin, which is the same but for what a fragile path adds."""
    solved = to_solve(formulation, context)
    terms = [
        (term, mode if mode == "nominal" or MODES[mode].reads_scenarios else "scenario_margin")
        for term, mode in solved.terms
    ]
    return replace(solved, terms=terms)
