"""The toolkit's own worst case, on a study's objectives, spots and scenarios."""

import json
import logging
import time

import numpy as np
from pyRadPlan import Plan, SteeringInformation, StructureSet
from pyRadPlan.optimization.problems import get_problem_from_pln

from ..runtime.memory import require_memory
from ..settings.settings import TOOLKIT_WORST_CASE
from ..solver.driver import SolveRecord
from ..study.objectives import objective_entries
from ..study.plan import SpotPlan
from ..study.study import Study, as_json
from ..text.messages import InputError, counted, notify
from ..toolkit.engines.choice import STOCK, engine_for
from ..toolkit.engines.route import PAPER
from ..toolkit.engines.stock_source import StockSource
from ..toolkit.images import scenarios_of
from ..toolkit.machines.plans import machine_of
from ..toolkit.objectives.classes import RobustProblemOnly
from ..toolkit.objectives.quantities import reads_let
from ..toolkit.objectives.robustness import OPERATORS, Margin
from ..toolkit.problem.formulation import (
    check_objectives,
    objectives_with_modes,
    with_modes_spelt_out,
)
from ..toolkit.problem.options import RobustOptions
from ..toolkit.problem.solvers import DefaultSolver, ending_of

logger = logging.getLogger(__name__)

_MARGINS = [operator.name for operator in OPERATORS if issubclass(operator, Margin)]


def check_toolkit_can(study: Study) -> None:
    """Refuse what the toolkit would fail on, or leave out without a word."""
    scenarios, machine, options = scenarios_of(study.pln), machine_of(study.pln), _options(study)
    lacks = {
        "rotations": scenarios.rotations_deg.any(),
        "random errors": scenarios.random_mm,
        "further images": scenarios.images.any(),
        f"a beam model, such as {machine.name!r}": not machine.is_stock,
        "the paper's dose models": study.route.calculation is PAPER,
        "single_field": options.single_field,
        "partial_volumes": options.partial_volumes,
    }
    for voi, objective, mode in objectives_with_modes(study.case.cst, options):
        subject = f"the objective {objective.name!r} of {voi.name!r}"
        lacks[subject] = lacks.get(subject) or isinstance(objective, RobustProblemOnly)
        lacks[f"the LET in {subject}"] = lacks.get(f"the LET in {subject}") or reads_let(objective)
        lacks[f"the mode {mode!r} of {subject}"] = mode in _MARGINS
    if lacking := [name for name, used in lacks.items() if used]:
        raise InputError(
            f"{TOOLKIT_WORST_CASE} is the toolkit's own, which cannot take {lacking[0]}. Leave "
            "that out, or take the mode worst_case."
        )
    check_objectives(study.case.cst, engine_for(study.pln, STOCK).route(study.case.ct), options)


class ToolkitWorstCase:
    """Runs the stock engine, and the stock problem with ``composite_worst_case``."""

    def __init__(self, study: Study, stf: SteeringInformation) -> None:
        case, engine = study.case, engine_for(study.pln, STOCK)
        self._study, self._stf, self._route = study, stf, engine.route(case.ct)
        source = engine.dose_source(case.ct, case.cst, stf, self._route)
        assert isinstance(source, StockSource)
        self._source, self._scenarios = source, scenarios_of(study.pln)
        require_memory(
            source.scenario_dij_bytes(count := len(self._scenarios)),
            f"{TOOLKIT_WORST_CASE}, with {source.n_spots} spots in {counted(count, 'scenario')},",
            "Use a larger grid_mm or spot_mm, or fewer scenarios.",
        )

    def plan(self, found: StructureSet | None) -> SpotPlan:
        """`found` has the objectives that a search has found for ``worst_case``, if any has."""
        study, start = self._study, time.perf_counter()
        cst = with_modes_spelt_out(found or study.case.cst, _options(study))
        logger.info("%s: calculating the toolkit's matrices", TOOLKIT_WORST_CASE)
        dij = self._source.scenario_dij(self._scenarios)
        logger.info("Optimising %s", TOOLKIT_WORST_CASE)
        problem = get_problem_from_pln(_toolkit_plan(study))
        problem.obj_history, problem.console_progress = [], False
        weights, info = problem.solve(study.case.ct, cst, self._stf, dij)
        converged, message = ending_of(problem.solver, info)
        record = SolveRecord(
            objective=problem.obj_history[-1],
            converged=converged,
            message=message,
            num_iter=int(info["num_iter"]),
            max_violation_gy=0.0,
            violations_gy={},
            constraints_conflict=False,
            seconds=time.perf_counter() - start,
        )
        if found:
            record["search"] = {"objectives": json.loads(as_json(objective_entries(found)))}
        # It was given physical matrices, and objectives for the RBE-weighted dose of the course.
        weights = np.maximum(weights, 0) / study.rbe
        return SpotPlan(self._stf, weights, record, np.array(problem.obj_history))

    def mention_terms(self, plan: SpotPlan) -> None:
        """Say in what it is not like the other modes."""
        terms = [f"optimises on the toolkit's {self._route.step_mm:g} mm grid, which grid_mm sets"]
        if "search" in plan.solve:
            terms.append("takes the objectives that were found for worst_case")
        if _options(self._study).limit_hot_spots:
            terms.append("has no limit on hot spots")
        notify(f"{TOOLKIT_WORST_CASE} {'; it '.join(terms)}.")


def _options(study: Study) -> RobustOptions:
    return RobustOptions.of(study.toolkit_plan(mode=TOOLKIT_WORST_CASE))


def _toolkit_plan(study: Study) -> Plan:
    """Return one with the toolkit's own solver and smoothing, except where the user has chosen."""
    settings = study.settings
    solver = settings.solver
    name = solver.get("name", DefaultSolver.short_name) if isinstance(solver, dict) else solver
    chosen = {
        "problem": "nonlin_fluence",
        "display": False,
        "apply_overlap": settings.apply_overlap,
        "max_approximation": settings.max_approximation or (settings.p_norm and "pnorm"),
        "p_norm": settings.p_norm,
        "solver": None if name.lower() == DefaultSolver.short_name else solver,
    }
    prop_opt = {key: value for key, value in chosen.items() if value is not None}
    return study.pln.model_copy(update={"prop_opt": prop_opt, "dose_convention": "per_fraction"})
