"""Keeps a plan's hot spots down, wherever in the patient they would form.

Reading the whole patient in every scenario would multiply the cost of each iteration. So it is
read between passes of the solver, and only the points that were found warm get a penalty.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..dose.operator import DoseSource
from ..dose.probe import Probe
from ..model.hot_spots import HOT_SPOT_CC, HOT_SPOT_SHARES
from ..model.sampling import Cloud
from ..model.scenarios import NOMINAL, Scenario
from ..objectives.criteria.quadratic import Quadratic
from ..objectives.formulation import Formulation, ObjectiveFunction
from ..objectives.modes.base import ObjectiveTerm
from ..runtime.arrays import Floats, Mask
from ..runtime.parallel import single_threaded_blas
from .driver import Solution, solve
from .floors import Solver
from .lbfgs import Callback, ScaledLbfgs

#: A plan is accepted this share of the prescription below the limits: the final dose may differ.
_ACCEPTED = 0.015
#: The penalty begins this far below them.
_PENALISED = 0.05
#: Points get it from this far below them.
_WATCHED = 0.10

#: After this many iterations it shows where the hot spots will be.
_FIRST_LOOK = 60

_MAX_PASSES = 8
_STIFFENING = 4.0


class HotSpotCeiling(NamedTuple):
    """Where hot spots are sought, and what they are measured against."""

    patient: Cloud
    prescription_gy: float
    #: Each point's dose level, as a share of that prescription.
    levels: Floats
    target_cc: float


def solve_without_hot_spots(
    formulation: Formulation,
    source: DoseSource,
    ceiling: HotSpotCeiling,
    solver: Solver,
    callback: Callback,
    start: Floats | None = None,
) -> Solution:
    """Solve as `solve` does. The objective that is reported leaves the penalty out."""
    scenarios = _scenarios(formulation)
    probe = source.probe(ceiling.patient.positions_mm, scenarios)
    operator = formulation.operator(source)
    plain = formulation.objective(operator)
    done, going = 0, True

    def counting(value: float) -> bool:
        nonlocal done, going
        done, going = done + 1, callback(value)
        return going

    lbfgs = solver if isinstance(solver, ScaledLbfgs) else None
    early = lbfgs is not None and lbfgs.max_iterations > 2 * _FIRST_LOOK and not formulation.limits
    # A start has had its first look.
    first = (
        replace(lbfgs, max_iterations=_FIRST_LOOK if start is None else 0)
        if lbfgs and early
        else solver
    )
    solution = solve(formulation, operator, first, counting, start)
    stiffness = _stiffness(plain, solution.weights, ceiling)
    watched = np.zeros(len(ceiling.patient.shares), dtype=bool)
    for passes in range(_MAX_PASSES + 1):
        warm, cool = _survey(probe, solution.weights, scenarios, ceiling)
        unfinished = early and not passes and not solution.converged
        if (
            not going
            or passes == _MAX_PASSES
            or (not unfinished and (cool or not solution.converged))
        ):
            break
        watched |= warm
        penalised = _penalised(formulation, ceiling, watched, stiffness * _STIFFENING**passes)
        if lbfgs and not formulation.limits:
            left = lbfgs.max_iterations - done + _FIRST_LOOK
            head_start = _FIRST_LOOK if start is None or passes else 0
            solver = replace(lbfgs, max_iterations=left, head_start=head_start)
        solution = solve(penalised, penalised.operator(source), solver, counting, solution.weights)
    if solution.converged and not cool:
        solution = replace(solution, converged=False, message="the hot spots stay over their limit")
    return replace(solution, objective=plain.value(solution.weights))


def _is_robust(formulation: Formulation) -> bool:
    return any(mode.reads_scenarios for _, mode in formulation.uses())


def _scenarios(formulation: Formulation) -> Sequence[Scenario]:
    return formulation.context.scenarios.with_nominal if _is_robust(formulation) else [NOMINAL]


def _survey(
    probe: Probe, weights: Floats, scenarios: Sequence[Scenario], ceiling: HotSpotCeiling
) -> tuple[Mask, bool]:
    """Mark the points that are warm in any scenario, and say if all hot spots are acceptable."""
    patient = ceiling.patient
    warm, cool = np.zeros(len(patient.shares), dtype=bool), True
    with single_threaded_blas():
        for _, scenario, dose in probe.doses(weights[None] / ceiling.prescription_gy, scenarios):
            limit, dose = HOT_SPOT_SHARES[scenario != NOMINAL], dose / ceiling.levels
            warm |= dose > limit - _WATCHED
            cool &= patient.shares[dose > limit - _ACCEPTED].sum() * patient.share_cc < HOT_SPOT_CC
    return warm, bool(cool)


def _stiffness(objective: ObjectiveFunction, weights: Floats, ceiling: HotSpotCeiling) -> float:
    """Return what a squared Gy in one cc of the target costs, whatever the objectives are."""
    with single_threaded_blas():
        below, at, above = (objective.value(factor * weights) for factor in (0.9, 1, 1.1))
    cost = max(abs(below - 2 * at + above) / 2, 0.01 * abs(at)) or 1.0
    return cost / (0.1 * ceiling.prescription_gy) ** 2 / ceiling.target_cc


def _penalised(
    formulation: Formulation, ceiling: HotSpotCeiling, watched: Mask, stiffness: float
) -> Formulation:
    patient, penalties = ceiling.patient, []
    modes = ("nominal", "objectivewise_worst_case")[: 1 + _is_robust(formulation)]
    for level in np.unique(ceiling.levels[watched]):
        points, dose_gy = (
            watched & (ceiling.levels == level),
            float(level) * ceiling.prescription_gy,
        )
        cloud = replace(patient, cells=patient.cells[points], shares=patient.shares[points])
        priority = stiffness * cloud.volume * patient.share_cc
        penalties += [
            (
                ObjectiveTerm(cloud, Quadratic((limit - _PENALISED) * dose_gy, "over"), priority),
                mode,
            )
            for limit, mode in zip(HOT_SPOT_SHARES, modes, strict=False)
        ]
    return (
        replace(formulation, terms=[*formulation.terms, *penalties]) if penalties else formulation
    )
