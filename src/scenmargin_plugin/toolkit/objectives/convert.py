"""The toolkit's objectives, to and from the plugin's."""

from dataclasses import replace
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import Plan, StructureSet
from pyRadPlan.optimization import objectives as stock

from ...model.case import Case
from ...model.objective import ACROSS_SCENARIOS, Objective
from ...objectives.modes import TOOLKIT_NAMES
from ...objectives.setup import ProblemOptions
from .classes import OBJECTIVES
from .foreign import ToolkitFormula

#: The plugin has the mathematics of these. A subclass may compute something else.
_TRANSLATED = (
    *OBJECTIVES,
    stock.SquaredDeviation,
    stock.SquaredOverdosing,
    stock.SquaredUnderdosing,
    stock.MeanDose,
    stock.EUD,
    stock.MaxDVH,
    stock.MinDVH,
    stock.DoseUniformity,
)
_NO_PARAMETERS = ("name", "priority", "quantity", "robustness")


def objectives_of(voi: Any) -> list[stock.Objective]:
    """Return a structure's objectives, without the empty placeholders of a matRad file."""
    return [
        stock.get_objective(entry)
        for entry in voi.objectives
        if entry is not None
        and not (isinstance(entry, list | tuple | dict | np.ndarray) and not len(entry))
    ]


def objective_from(given: stock.Objective, structure: str) -> Objective:
    names = [name for name in type(given).model_fields if name not in _NO_PARAMETERS]
    mode = (
        None
        if given.robustness == "none"
        else TOOLKIT_NAMES.get(given.robustness, given.robustness)
    )
    return Objective(
        structure,
        given.name,
        {name: getattr(given, name) for name in names},
        given.priority,
        given.quantity,
        ACROSS_SCENARIOS if given.scenario_aware else mode,
        frozenset(names) - given.model_fields_set,
        None if type(given) in _TRANSLATED else ToolkitFormula(given),
    )


def toolkit_objective(objective: Objective) -> stock.Objective:
    given = {k: value for k, value in objective.parameters.items() if k not in objective.defaulted}
    given |= {"priority": objective.priority, "quantity": objective.quantity}
    if objective.mode not in (None, ACROSS_SCENARIOS):
        given["robustness"] = robustness_of(objective.mode)
    if isinstance(objective.foreign, ToolkitFormula):
        return objective.foreign.original.model_copy(update=given)
    return stock.get_available_objectives()[objective.name]().model_copy(update=given)


def robustness_of(mode: str) -> str:
    """Return the name of the toolkit's operator for a mode."""
    return next((theirs for theirs, ours in TOOLKIT_NAMES.items() if ours == mode), mode)


def with_modes_spelt_out(case: Case, options: ProblemOptions) -> Case:
    """Give each objective that takes the plan's mode that as its own, as the toolkit needs it."""
    return case.with_objectives(
        objective if mode == "nominal" else replace(objective, mode=mode)
        for objective, mode in options.with_modes(case)
    )


def in_one_fraction(cst: StructureSet, pln: Plan) -> tuple[StructureSet, Plan]:
    """Return copies of both in the doses of one fraction, which the toolkit optimises."""
    if (fractions := pln.result_dose_factor) == 1:
        return cst, pln
    vois = [
        voi.model_copy(update={"objectives": [_divided(o, fractions) for o in objectives_of(voi)]})
        for voi in cst.vois
    ]
    levels_gy = pln.prop_opt.get("hot_spot_levels_gy", {})
    levels = {"hot_spot_levels_gy": {name: gy / fractions for name, gy in levels_gy.items()}}
    changes = {"dose_convention": "per_fraction", "prop_opt": pln.prop_opt | levels}
    return cst.model_copy(update={"vois": vois}), pln.model_copy(update=changes)


def _divided(objective: stock.Objective, fractions: int) -> stock.Objective:
    def share(dose: Any) -> Any:
        if isinstance(dose, tuple):  # An array, and its grid.
            return dose[0] / fractions, dose[1]
        return (
            sitk.Cast(dose, sitk.sitkFloat64) if isinstance(dose, sitk.Image) else dose
        ) / fractions

    kinds = zip(objective.parameter_names, objective.parameter_types, strict=True)
    doses = [name for name, kind in kinds if kind in ("reference", "image_reference")]
    return objective.model_copy(update={name: share(getattr(objective, name)) for name in doses})
