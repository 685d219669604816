"""The planning problem that `fluence_optimization` runs for a robust plan."""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import numpy as np
from pydantic import create_model
from pyRadPlan import (
    Plan,
    SteeringInformation,
    StructureSet,
    generate_stf,
    validate_cst,
    validate_ct,
    validate_pln,
    validate_stf,
)
from pyRadPlan.core import AlgorithmConfig, ProgressReporter
from pyRadPlan.dij import Dij, validate_dij
from pyRadPlan.optimization.problems import PlanningProblem

from ...objectives.modes import MODES, available_modes
from ...runtime.arrays import Floats
from ...solver.driver import SolveRecord
from ...solver.objective import Formulation
from ...text.messages import InputError, notify
from ...text.units import MOST_USUAL_GY
from ..engines.dij import ScenarioDij, checked_weights
from ..engines.route import BEAM_TABLES
from ..engines.stock_dij import adopted
from ..images import in_phase, scenarios_of, with_series
from ..objectives.classes import objectives_of
from ..objectives.fractions import in_one_fraction
from ..objectives.quantities import constant_rbe
from ..objectives.translate import target_doses
from ..progress import console_bar, progress_bar
from .formulation import Formulator, check_objectives
from .options import PROBLEM, RobustOptions
from .solvers import solver_for

#: What the toolkit's forms leave out: the plugin's own, and what changes no plan.
_NOT_IN_FORMS = {"problem", "images", "evaluate_all_scenarios", "bypass_objective_jacobian"}


class RobustProblem(PlanningProblem):
    """Minimises a sum of objectives, each in its mode, over non-negative spot weights."""

    name = "Robust fluence (scenmargin)"
    short_name = PROBLEM
    records_obj_history = True

    obj_history: list[float] | None = None

    def __init__(self, pln: Plan | None = None) -> None:
        # The base class would warn about unknown settings and carry on.
        super().__init__(None)
        self._pln = validate_pln(pln) if pln else validate_pln(radiation_mode="protons")
        options = RobustOptions.of(self._pln)
        solver_for(options)
        self.solver = options.solver  # The result names it.

    @classmethod
    @cache
    def config_model(cls) -> type[AlgorithmConfig]:
        """Return the options, of which the toolkit's GUI makes a form."""
        shown = RobustOptions.model_fields.items()
        fields: dict[str, Any] = {k: (f.annotation, f) for k, f in shown if k not in _NOT_IN_FORMS}
        fields["mode"] = Literal[tuple(available_modes())], "nominal"
        return create_model("RobustProblemConfig", __base__=AlgorithmConfig, **fields)

    def solve(self, ct: Any, cst: Any, stf: Any, dij: Any) -> tuple[Floats, SolveRecord]:
        ct, dij, stf = validate_ct(ct), validate_dij(dij), validate_stf(stf)
        cst = validate_cst(cst).model_copy(update={"ct_image": ct})
        if in_phase(cst).ct_image.grid != dij.ct_grid:
            raise InputError("The dij was calculated on another CT.")
        dij = _checked(dij, cst, stf, self._pln)
        cst, pln = in_one_fraction(cst, self._pln)
        _mention_doses_of_a_course(cst, dij, pln)
        return minimise(cst, dij, pln, self, self.obj_history)

    _solve = solve  # The base class demands this name.


def minimise(
    cst: StructureSet,
    dij: ScenarioDij,
    pln: Plan,
    reporter: ProgressReporter,
    history: list[float] | None = None,
) -> tuple[Floats, SolveRecord]:
    """Return the weights that give the doses which the objectives name, and an account of them."""
    formulator = Formulator(cst, dij, pln)
    options, formulation = formulator.options, formulator.formulate()
    _mention_blind_spots(formulation, options.mode)
    if not options.ignore_idle:
        _mention_idle_targets(cst)
    _load(dij, formulation, reporter)
    history = [] if history is None else history
    history.clear()
    with console_bar(reporter, "Optimising") as bar:

        def watch(value: float) -> bool:
            history.append(value)
            bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
            bar.update()
            step = len(history)
            reporter.report_status(message=f"iteration {step}", iteration=step, objective=value)
            return bool(reporter.checkpoint())

        solution = formulator.solve(formulation, solver_for(options), watch)
    if not solution.converged:
        mention_early_stop(options.mode, solution.message)
    if not solution.weights.any():
        notify("The plan gives no dose. Does a target have an objective with a priority above 0?")
    # The solver's weights give the RBE-weighted dose from physical matrices.
    return solution.weights / formulator.rbe, solution.record(len(history))


def _checked(
    dij: Dij, cst: StructureSet, stf: SteeringInformation | None, pln: Plan
) -> ScenarioDij:
    """Return any `Dij` as the plugin's, once it is found to be that of the spots and the plan."""
    if stf and stf.total_number_of_bixels != dij.total_num_of_bixels:
        raise InputError(
            f"The stf has {stf.total_number_of_bixels} spots, but the dij was calculated for "
            f"{dij.total_num_of_bixels}."
        )
    again = "Run calc_dose_influence again, with this plan."
    if (dij.rbe or 1) != constant_rbe(pln):
        raise InputError(
            f"The dij was calculated for an RBE of {dij.rbe or 1:g}, but the plan's is "
            f"{constant_rbe(pln):g}. {again}"
        )
    if not isinstance(dij, ScenarioDij):
        dij = adopted(dij, cst, stf, pln)
    elif getattr(pln.scenarios, "seed", 0) is not None:  # Without a seed, no two draws are alike.
        asked = scenarios_of(with_series(pln, dij.series))
        if asked.has_errors and asked.scenarios != dij.planned.scenarios:
            raise InputError(
                f"The dij was calculated for other scenarios ({len(dij.planned)}) than the plan's "
                f"({len(asked)}). {again}"
            )
    return dij


def mention_early_stop(mode: str, reason: str) -> None:
    notify(f"The solver stopped before converging in {mode!r}: {reason}.")


def _load(dij: ScenarioDij, formulation: Formulation, reporter: ProgressReporter) -> None:
    with progress_bar(reporter, "Scenario doses") as advance:
        dij.source.load(formulation.request(), advance)


def load_rows(
    cst: StructureSet, dij: ScenarioDij, pln: Plan, reporter: ProgressReporter | None = None
) -> None:
    """Have a `dij` calculate the rows that a plan needs and it does not hold yet."""
    if dij.route.calculation is BEAM_TABLES:  # They keep no rows.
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
        for mode in dict.fromkeys(mode for _, mode in formulation.terms):
            if MODES[mode].ignores_range:
                notify(
                    f"The weights of {mode!r} do not account for range errors; those of "
                    "'radiological_margin' do."
                )


def _mention_idle_targets(cst: StructureSet) -> None:
    for voi in cst.vois:
        if voi.voi_type == "TARGET" and not objectives_of(voi):
            notify(
                f"Structure {voi.name!r} has no objective, but draws spots, as in the toolkit. For "
                "matRad's way, give make_robust ignore_idle=True."
            )


def _mention_doses_of_a_course(cst: StructureSet, dij: ScenarioDij, pln: Plan) -> None:
    """The size of a fraction matters only to the smallest spot, and to the variable RBE."""
    dose_gy = max(filter(None, target_doses(cst).values()), default=0)
    matters = dij.least_weights.any() or pln.prop_opt.get("alpha_beta_gy")
    if matters and dose_gy * pln.num_of_fractions > MOST_USUAL_GY:
        notify(
            f"The objectives ask for {dose_gy:g} Gy in each of {pln.num_of_fractions} fractions. "
            'If that is the whole course, add the line pln.dose_convention = "total".'
        )


def objective_function(
    cst: StructureSet, dij: Dij, pln: Plan, stf: SteeringInformation | None = None
) -> Callable[[Floats], tuple[float, Floats]]:
    """Return what a robust plan minimises, as a function from spot weights to (value, gradient).

    As in the toolkit, weights and doses are those of one fraction. Hard constraints, and the
    penalty of ``limit_hot_spots``, are no part of it. A `dij` of the toolkit's own does not know
    its beams: give their `stf`, or it is generated again.
    """
    if stf is None and not isinstance(dij, ScenarioDij):
        stf = generate_stf(cst.ct_image, cst, pln)
    dij = _checked(dij, cst, stf, pln)
    cst, pln = in_one_fraction(cst, pln)
    formulator = Formulator(cst, dij, pln)
    formulation, rbe = formulator.formulate(), formulator.rbe
    objective = formulation.objective(formulation.operator(dij.source).precise())

    def evaluate(weights: Floats) -> tuple[float, Floats]:
        value, gradient = objective(rbe * checked_weights(weights, dij.total_num_of_bixels))
        return value, np.asarray(rbe * gradient)

    return evaluate
