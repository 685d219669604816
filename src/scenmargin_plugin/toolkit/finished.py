"""Plans that were made in the toolkit's own three calls."""

from collections.abc import Mapping
from typing import Any

from pyRadPlan import validate_cst, validate_ct, validate_pln, validate_stf

from ..model.case import Case
from ..model.objective import VARIABLE_RBE
from ..objectives.setup import PlanSetup, ProblemOptions
from ..solver.plan import SpotPlan, valid_weights
from ..text.messages import explained, notify
from .engines.choice import engine_for
from .setup import case_for, setup_from
from .spots.convert import spots_from


def finished_from(
    ct: Any, cst: Any, stf: Any, pln: Any, results: Any
) -> tuple[Case, PlanSetup, dict[str, SpotPlan]]:
    """`results` is a result, its weights, or several of either by name."""
    with explained("The plan's objects"):
        ct, stf, pln = validate_ct(ct), validate_stf(stf), validate_pln(pln)
        case = case_for(ct, validate_cst(cst, ct), pln)
    if pln.dose_convention == "per_fraction" and pln.num_of_fractions > 1:
        notify(
            "Doses and goals are those of one fraction, as the plan's dose_convention says. If its "
            'objectives are for the whole course, plan with pln.dose_convention = "total".'
        )
    reads_rbe = any(objective.quantity == VARIABLE_RBE for objective in case.objectives)
    if not (reads_rbe or pln.prop_opt.get("convert_dose_objectives", True)):
        pln.bio_model = "none"
    spots = spots_from(stf, pln)
    setup = setup_from(
        pln, spots.machine, engine_for(pln).inner(spots.machine, stf), ProblemOptions()
    )
    if not isinstance(results, Mapping):
        results = {pln.prop_opt.get("mode", "plan"): results}
    plans = {}
    for name, result in results.items():
        weights = valid_weights(getattr(result, "fluence", result), spots)
        plans[str(name)] = SpotPlan(spots, setup.fractions_in_dose * weights)
    return case, setup, plans
