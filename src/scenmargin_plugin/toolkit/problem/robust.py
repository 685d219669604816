"""The planning problem that `fluence_optimization` runs for a robust plan."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyRadPlan import Plan, StructureSet, validate_cst, validate_ct, validate_pln, validate_stf
from pyRadPlan.core import ProgressReporter
from pyRadPlan.dij import Dij, validate_dij
from pyRadPlan.optimization.problems import PlanningProblem

from ...core.arrays import Floats
from ...core.messages import InputError, notify
from ...modes import MODES
from ...solve.driver import SolveRecord
from ...solve.objective import Formulation
from ..anatomy import region_of
from ..engines.dij import ScenarioDij, checked_weights
from ..engines.route import BEAM_TABLES
from ..images import first_phase
from ..objectives.classes import objectives_of
from ..progress import console_bar, progress_bar
from .formulation import Formulator, check_objectives, source_of
from .options import PROBLEM, RobustOptions
from .solvers import solver_for


class RobustProblem(PlanningProblem):
    """Minimises a sum of objectives, each in its mode, over non-negative spot weights."""

    name = "Robust Fluence Planning Problem"
    short_name = PROBLEM
    records_obj_history = True

    def __init__(self, pln: Plan | None = None) -> None:
        # The base class would warn about unknown settings and carry on.
        super().__init__(None)
        self._pln = validate_pln(pln) if pln else validate_pln(radiation_mode="protons")
        self._options = RobustOptions.of(self._pln)
        self._solver = solver_for(self._options)

    def solve(self, ct: Any, cst: Any, stf: Any, dij: Any) -> tuple[Floats, SolveRecord]:
        ct, cst, dij = validate_ct(ct), validate_cst(cst), validate_dij(dij)
        if (n_spots := validate_stf(stf).total_number_of_bixels) != dij.total_num_of_bixels:
            raise InputError(
                f"The stf has {n_spots} spots, but the dij was calculated for "
                f"{dij.total_num_of_bixels}."
            )
        if ct.num_of_ct_scen > 1:
            ct = (cst := first_phase(cst)).ct_image
        if ct.grid != dij.ct_grid:
            raise InputError("The dij was calculated on another CT.")
        formulator = Formulator(cst, dij, self._pln)
        _mention_blind_spots(formulation := formulator.formulate(), self._options.mode)
        if not self._options.ignore_idle:
            _mention_idle(cst, self._options.apply_overlap)
        _load(dij, formulation, self)
        history = [] if self.obj_history is None else self.obj_history
        history.clear()
        with console_bar(self, "Optimising") as bar:

            def watch(value: float) -> bool:
                history.append(value)
                bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
                bar.update()
                step = len(history)
                self.report_status(message=f"iteration {step}", iteration=step, objective=value)
                return bool(self.checkpoint())

            solution = formulator.solve(formulation, self._solver, watch)
        if not solution.converged:
            mention_early_stop(self._options.mode, solution.message)
        if not solution.weights.any():
            notify(
                "The plan gives no dose. Does a target have an objective with a priority above 0?"
            )
        # The solver's weights give the RBE-weighted dose from physical matrices.
        return solution.weights / self._options.rbe, solution.record(len(history))

    _solve = solve  # The base class demands this name.


def mention_early_stop(mode: str, reason: str) -> None:
    notify(f"The solver stopped before converging in {mode!r}: {reason}.")


def _load(dij: Dij, formulation: Formulation, reporter: ProgressReporter) -> None:
    with progress_bar(reporter, "Scenario doses") as advance:
        source_of(dij).load(formulation.request(), advance)


def load_rows(
    cst: StructureSet, dij: Dij, pln: Plan, reporter: ProgressReporter | None = None
) -> None:
    """Have a `dij` calculate the rows that a plan needs and it does not hold yet."""
    if isinstance(dij, ScenarioDij) and dij.route.calculation is BEAM_TABLES:  # They keep no rows.
        check_objectives(cst, dij.route, RobustOptions.of(pln))
    else:
        _load(dij, Formulator(cst, dij, pln).formulate(), reporter or ProgressReporter())


def _mention_blind_spots(formulation: Formulation, plans_mode: str) -> None:
    if plans_mode not in ("nominal", *(mode for _, mode in formulation.uses())):
        notify(
            f"No objective takes the plan's mode {plans_mode!r}: each has a mode of its own, or is "
            "on a structure that is not robust."
        )
    if formulation.context.scenarios.has_range_errors:
        for mode in dict.fromkeys(mode for _, mode in formulation.aims):
            if MODES[mode].ignores_range:
                notify(
                    f"The weights of {mode!r} do not account for range errors; those of "
                    "'radiological_margin' do."
                )


def _mention_idle(cst: StructureSet, apply_overlap: bool) -> None:
    planned = list(filter(objectives_of, cst.vois))
    for idle in (voi for voi in cst.vois if not objectives_of(voi)):
        behind = [
            v for v in planned if apply_overlap and idle.overlap_priority < v.overlap_priority
        ]
        robbed = [voi.name for voi in behind if region_of(voi).within(region_of(idle)).count]
        if robbed or idle.voi_type == "TARGET":
            effect = f"takes voxels from {robbed[0]!r}" if robbed else "draws spots"
            notify(
                f"Structure {idle.name!r} has no objective, but {effect}, as in the toolkit. For "
                "matRad's way, give make_robust ignore_idle=True."
            )


def objective_function(
    cst: StructureSet, dij: Dij, pln: Plan
) -> Callable[[Floats], tuple[float, Floats]]:
    """Return what a robust plan minimises, as a function from spot weights to (value, gradient).

    Hard constraints, and the penalty of ``limit_hot_spots``, are no part of it.
    """
    options, formulation = RobustOptions.of(pln), Formulator(cst, dij, pln).formulate()
    objective = formulation.objective(formulation.operator(source_of(dij)).precise())

    def evaluate(weights: Floats) -> tuple[float, Floats]:
        value, gradient = objective(options.rbe * checked_weights(weights, dij.total_num_of_bixels))
        return value, np.asarray(options.rbe * gradient)

    return evaluate
