"""What an objective reads: the dose, or a quantity that takes in the LET."""

from collections.abc import Iterable, Mapping

import numpy as np
from pyRadPlan import Plan
from pyRadPlan.biology.models import ConstantRBEModel, EmptyModel
from pyRadPlan.optimization.objectives import Objective

from ...physics.machines.base import Machine
from ...text.messages import InputError, folded, match_name
from .classes import LetDeviation

#: The toolkit's names. With an alpha over beta, the last is the dose under McNamara's RBE.
DOSE, DOSE_TIMES_LET, VARIABLE_RBE = "physical_dose", "let_dose", "rbe_x_dose"

USUAL_ALPHA_BETA_GY = 2.0

_ELSEWHERE = "default"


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


def reads_let(objective: Objective) -> bool:
    return objective.quantity != DOSE or isinstance(objective, LetDeviation)


def check_has_let(machine: Machine, variable_rbe: bool) -> None:
    if machine.radiation == "photons":
        raise InputError("LET needs beam tables of ions; photons have none.")
    if np.isnan(machine.curve(machine.energies_mev[0]).let).any():
        raise InputError(f"The {machine.radiation} machine {machine.name!r} has no LET data.")
    if variable_rbe and machine.radiation != "protons":
        raise InputError(f"McNamara's RBE is for protons, not {machine.radiation}.")


def alpha_beta_table(
    given: float | Mapping[str, float], structures: Iterable[str]
) -> dict[str | None, float]:
    """Return the ratios by structure. That of all the rest is under None."""
    names = list(structures)
    return {None: USUAL_ALPHA_BETA_GY} | {
        None if folded(name) == _ELSEWHERE else match_name(name, names, "structure"): ratio
        for name, ratio in (given if isinstance(given, Mapping) else {_ELSEWHERE: given}).items()
    }
