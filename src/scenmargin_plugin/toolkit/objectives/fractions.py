"""The toolkit optimises one fraction, also where the objectives name the doses of the course."""

from typing import Any

import SimpleITK as sitk
from pyRadPlan import Plan, StructureSet
from pyRadPlan.optimization.objectives import Objective

from .convert import objectives_of


def in_one_fraction(cst: StructureSet, pln: Plan) -> tuple[StructureSet, Plan]:
    """Return copies of both whose doses are those of one fraction."""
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


def _divided(objective: Objective, fractions: int) -> Objective:
    def share(dose: Any) -> Any:
        if isinstance(dose, tuple):  # An array, and its grid.
            return dose[0] / fractions, dose[1]
        return (
            sitk.Cast(dose, sitk.sitkFloat64) if isinstance(dose, sitk.Image) else dose
        ) / fractions

    kinds = zip(objective.parameter_names, objective.parameter_types, strict=True)
    doses = [name for name, kind in kinds if kind in ("reference", "image_reference")]
    return objective.model_copy(update={name: share(getattr(objective, name)) for name in doses})
