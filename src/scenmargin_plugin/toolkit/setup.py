"""From a toolkit plan to the plugin's case and setup."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyRadPlan import CT, Plan, StructureSet
from pyRadPlan.biology.models import ConstantRBEModel, EmptyModel

from ..dose.engine import DoseEngine
from ..model.case import Case
from ..model.objective import DOSE, UNWEIGHTED_DOSE, VARIABLE_RBE, Objective
from ..objectives.setup import PlanSetup, ProblemOptions
from ..physics.densities import UNCHANGED, USUAL_CALIBRATION, Densities
from ..physics.machines.base import Machine
from ..text.messages import InputError
from .case import case_from
from .scenarios.models import error_model

#: The setting for an image that holds stopping powers in place of CT numbers.
GIVEN = "use_given_eq_density_cube"


def case_for(ct: CT, cst: StructureSet, pln: Plan) -> Case:
    counts_outside = densities_from(pln.prop_dose_calc, pln.radiation_mode).counts_outside
    return case_from(ct, cst, counts_outside, bool(pln.prop_opt.get("share_errors")))


def setup_from(
    pln: Plan, machine: Machine, engine: DoseEngine, options: ProblemOptions
) -> PlanSetup:
    return PlanSetup(
        machine,
        engine,
        error_model(pln.scenarios),
        options,
        constant_rbe(pln),
        pln.num_of_fractions,
        int(pln.result_dose_factor),
    )


def densities_from(settings: Mapping[str, Any], radiation: str) -> Densities:
    """Read those of a dose engine's settings."""
    table = USUAL_CALIBRATION if settings.get("hlut") is None else np.array(settings["hlut"], float)
    return Densities(
        UNCHANGED if settings.get(GIVEN) else table[np.argsort(table[:, 0])],
        not settings.get("ignore_outside_densities", False),
        radiation == "photons",
    )


def with_quantities(case: Case, pln: Plan) -> Case:
    """Return the case in which each objective names what the toolkit would have it read.

    Without an alpha over beta, "rbe_x_dose" means the constant RBE. Beside an objective that asks
    for that by name, those on the physical dose stay physical.
    """

    def asks_for_constant_rbe(objective: Objective) -> bool:
        is_constant = pln.prop_opt.get("alpha_beta_gy") is None
        return (
            objective.quantity == VARIABLE_RBE and is_constant and objective.name != "LET Deviation"
        )

    asking = list(filter(asks_for_constant_rbe, case.objectives))
    if asking and not constant_model(pln):
        raise InputError(
            f"The {asking[0]} asks for the quantity {VARIABLE_RBE!r}, but the plan has no RBE. "
            "Give it a constant one, or alpha_beta_gy for McNamara's."
        )
    if not asking and pln.prop_opt.get("convert_dose_objectives", True):
        return case

    def named(objective: Objective) -> Objective:
        if asks_for_constant_rbe(objective):
            return replace(objective, quantity=DOSE)
        return objective if objective.reads_let else replace(objective, quantity=UNWEIGHTED_DOSE)

    return case.with_objectives(map(named, case.objectives))


def constant_model(pln: Plan) -> ConstantRBEModel | None:
    """Return the plan's biological model if it is a constant RBE, and None if it has none."""
    if isinstance(pln.bio_model, ConstantRBEModel):
        return pln.bio_model
    if pln.bio_model is None or isinstance(pln.bio_model, EmptyModel):
        return None
    raise InputError(
        f"The plan for {pln.radiation_mode} has the biological model {pln.bio_model.model!r}, but "
        "the plugin takes only a constant RBE. For the physical dose, add the line "
        f'pln.bio_model = "none", or give quantity={DOSE!r}, if need be with an rbe.'
    )


def constant_rbe(pln: Plan) -> float:
    return float(model.rbe) if (model := constant_model(pln)) else 1.0
