"""One trial plan: wide spots, few points and few iterations. It can run on any worker."""

from dataclasses import replace
from typing import NamedTuple

from ...core.arrays import Floats
from ...core.sampling import Cloud
from ...core.scenarios import NOMINAL
from ...criteria.quadratic import Quadratic
from ...dose.operator import OperatorSource
from ...modes import MODES
from ...modes.base import Aim, ModeContext
from ...solve.driver import solve
from ...solve.lbfgs import ScaledLbfgs
from ...solve.objective import Formulation

#: A hard limit becomes an objective with this many times the highest priority.
_LIMIT_FACTOR = 10.0


class HealthyTissue(NamedTuple):
    """The patient outside the targets."""

    cloud: Cloud
    #: Its burden is the integral, in litres, of the dose to this power.
    power: int


class TrialResult(NamedTuple):
    #: Of the scored objectives, or 0 without any.
    value: float
    burden: float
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
        solved, scored, (cloud, power), source, start, iterations = self
        solver = ScaledLbfgs(0, iterations)
        weights = solve(solved, solved.operator(source), solver, lambda _: True, start).weights
        operator = source.operator({NOMINAL: [cloud]})
        doses_gy = operator.forward(weights).sum(axis=0)[operator.rows(NOMINAL, cloud)]
        burden = float(doses_gy**power @ cloud.shares * cloud.share_cc / 1000)
        value = scored.objective(scored.operator(source)).value(weights) if scored else 0
        return TrialResult(float(value), burden, weights)


def to_solve(formulation: Formulation, context: ModeContext) -> Formulation:
    """Turn hard limits into stiff objectives, which take one pass of the solver."""
    priority = _LIMIT_FACTOR * max((aim.priority for aim, _ in formulation.aims), default=1)
    held = [
        (Aim(sample, Quadratic(dose_gy, "under" if floor else "over"), priority, quantity), mode)
        for (sample, dose_gy, floor, quantity), mode in formulation.limits
    ]
    return replace(formulation, aims=[*formulation.aims, *held], limits=[], context=context)


def to_score(formulation: Formulation, context: ModeContext) -> Formulation:
    """Score a PTV as its scenario margin, which is the same but for what a fragile path adds."""
    solved = to_solve(formulation, context)
    aims = [
        (aim, mode if mode == "nominal" or MODES[mode].reads_scenarios else "scenario_margin")
        for aim, mode in solved.aims
    ]
    return replace(solved, aims=aims)
