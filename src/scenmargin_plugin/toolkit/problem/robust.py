"""The planning problem that `fluence_optimization` runs for a robust plan."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import numpy as np
from pydantic import create_model
from pyRadPlan import (
    CT,
    Plan,
    SteeringInformation,
    StructureSet,
    generate_stf,
    validate_cst,
    validate_ct,
    validate_pln,
    validate_stf,
)
from pyRadPlan.core import AlgorithmConfig
from pyRadPlan.dij import Dij, validate_dij
from pyRadPlan.optimization.problems import PlanningProblem

from ...dose.engine import SpotDoses
from ...model.case import Case
from ...objectives.formulation import ObjectiveFunction
from ...objectives.formulator import Formulator
from ...objectives.modes import available_modes
from ...objectives.setup import PlanSetup
from ...physics.spots.spots import Spots, checked_weights
from ...runtime.arrays import Floats
from ...solver.driver import SolveRecord
from ...solver.problem import Problem
from ...text.messages import InputError, notify
from ...text.units import MOST_USUAL_GY
from ..case import phase_of
from ..engines.dij import ScenarioDij
from ..engines.stock_dij import adopted
from ..grids import toolkit_grid
from ..objectives.convert import in_one_fraction
from ..progress import reported
from ..scenarios.models import error_model
from ..setup import constant_rbe, setup_from, with_quantities
from ..spots.convert import spots_from
from .options import PROBLEM, RobustOptions

#: What the toolkit's forms leave out: the plugin's own, and what changes no plan.
_NOT_IN_FORMS = {"problem", "evaluate_all_scenarios", "bypass_objective_jacobian"}
_AGAIN = "Run calc_dose_influence again, with this plan."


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
        self._solver = options.chosen_solver()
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
        formulator, doses = _formulated(
            validate_ct(ct), validate_cst(cst), validate_stf(stf), validate_dij(dij), self._pln
        )
        _mention_doses_of_a_course(formulator.case, formulator.setup, doses.spots)
        with reported(self, "Scenario doses") as progress:
            doses.source.load(formulator.formulate().request(), progress)
        history = [] if self.obj_history is None else self.obj_history
        history.clear()

        def report(value: float) -> bool:
            history.append(value)
            step = len(history)
            self.report_status(message=f"iteration {step}", iteration=step, objective=value)
            return bool(self.checkpoint())

        problem = Problem(formulator, doses, self._solver)
        problem.observer = report
        problem.shows_progress = self.console_progress
        plan = problem.minimise()
        # The default solver's own value is in single precision.
        value = _in_double_precision(formulator, doses).value(formulator.setup.rbe * plan.weights)
        return plan.weights, plan.noting(objective=value).solve

    _solve = solve  # The base class demands this name.


def _formulated(
    ct: CT, cst: StructureSet, stf: SteeringInformation | None, dij: Dij, pln: Plan
) -> tuple[Formulator, SpotDoses]:
    """Return the problem of one fraction, once the `dij` is found to be that of the rest."""
    if stf and stf.total_number_of_bixels != dij.total_num_of_bixels:
        raise InputError(
            f"The stf has {stf.total_number_of_bixels} spots, but the dij was calculated for "
            f"{dij.total_num_of_bixels}."
        )
    if (dij.rbe or 1) != constant_rbe(pln):
        raise InputError(
            f"The dij was calculated for an RBE of {dij.rbe or 1:g}, but the plan's is "
            f"{constant_rbe(pln):g}. {_AGAIN}"
        )
    cst, pln = in_one_fraction(cst, pln)
    case, phases = with_quantities(phase_of(ct, cst), pln), []
    if toolkit_grid(case.grid) != dij.ct_grid:
        raise InputError("The dij was calculated on another CT.")
    if isinstance(dij, ScenarioDij):
        _check_scenarios(dij, pln)
        case, doses = replace(case, further=dij.further), dij.spot_doses
    else:
        phases = [phase_of(ct, cst, number) for number in range(1, ct.num_of_ct_scen)]
        doses = adopted(
            dij, [case, *phases], spots_from(stf or generate_stf(ct, cst, pln), pln), pln
        )
        phases = phases[: doses.scenarios.possible().images.max()]
    setup = setup_from(pln, doses.spots.machine, doses.engine, RobustOptions.of(pln))
    return Formulator(case, setup, doses, phases), doses


def _in_double_precision(formulator: Formulator, doses: SpotDoses) -> ObjectiveFunction:
    formulation = formulator.formulate()
    return formulation.objective(formulation.operator(doses.source).precise())


def _check_scenarios(dij: ScenarioDij, pln: Plan) -> None:
    if getattr(pln.scenarios, "seed", 0) is None:  # Without a seed, no two draws are alike.
        return
    asked = error_model(pln.scenarios).on(dij.further)
    if asked.has_errors and asked.scenarios != dij.planned.scenarios:
        raise InputError(
            f"The dij was calculated for other scenarios ({len(dij.planned)}) than the plan's "
            f"({len(asked)}). {_AGAIN}"
        )


def _mention_doses_of_a_course(case: Case, setup: PlanSetup, spots: Spots) -> None:
    """The size of a fraction matters only to the smallest spot, and to the variable RBE."""
    dose_gy = case.highest_dose_gy
    matters = spots.least_weights.any() or setup.options.alpha_beta_gy
    if matters and dose_gy * setup.fractions > MOST_USUAL_GY:
        notify(
            f"The objectives ask for {dose_gy:g} Gy in each of {setup.fractions} fractions. "
            'If that is the whole course, add the line pln.dose_convention = "total".'
        )


def objective_function(
    cst: StructureSet, dij: Dij, pln: Plan, stf: SteeringInformation | None = None
) -> Callable[[Floats], tuple[float, Floats]]:
    """Return what a robust plan minimises, as a function from spot weights to (value, gradient).

    As in the toolkit, weights and doses are those of one fraction. Hard constraints, and the
    penalty of ``limit_hot_spots``, are no part of it. A `dij` of the toolkit's own does not know
    its beams: give their `stf`, or it is generated again.

    Examples
    --------
    >>> ct, cst = load_case("example2-3d")
    >>> dij = calc_dose_influence(ct, cst, generate_stf(ct, cst, pln), pln)
    >>> value, gradient = objective_function(cst, dij, pln)([1.0] * dij.total_num_of_bixels)
    """
    formulator, doses = _formulated(cst.ct_image, cst, stf, dij, pln)
    objective, rbe = _in_double_precision(formulator, doses), formulator.setup.rbe

    def evaluate(weights: Floats) -> tuple[float, Floats]:
        value, gradient = objective(rbe * checked_weights(weights, dij.total_num_of_bixels))
        return value, np.asarray(rbe * gradient)

    return evaluate
