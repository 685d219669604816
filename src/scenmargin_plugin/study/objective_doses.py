"""Making the doses in a run's objectives agree with its prescription."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from pyRadPlan import StructureSet
from pyRadPlan.optimization.objectives import Objective, SquaredDeviation

from ..text.messages import notify
from ..toolkit.objectives.classes import objectives_of
from ..toolkit.objectives.translate import dose_parameters, prescription_gy, target_doses

#: Planners aim this far beside a prescription on purpose.
_USUAL_OFFSET = 0.05


def named_dose(voi: Any) -> float | None:
    """Return the first dose to reach that a structure's objectives spell out."""
    complete = (objective for objective in objectives_of(voi) if not _left_out(objective))
    return next(filter(None, map(prescription_gy, complete)), None)


def with_every_dose(
    cst: StructureSet,
    given_gy: Mapping[str, float | None],
    dose_gy: float | None,
    earlier_gy: Mapping[str, float | None],
) -> StructureSet:
    """Give a target's objective that names no dose the prescription, not the toolkit's 60 Gy.

    `given_gy` has the doses that the settings name, `dose_gy` is the main target's, and
    `earlier_gy` has those in the case's own objectives.
    """
    for voi in cst.vois:
        choices = (given_gy.get(voi.name), named_dose(voi), dose_gy, earlier_gy.get(voi.name))
        dose = next(filter(None, choices), None) if voi.voi_type == "TARGET" else None
        if dose:
            cst = _changed(cst, voi, partial(_filled, dose))
            continue
        for objective in objectives_of(voi):
            for name, usual in _left_out(objective).items():
                if usual:
                    notify(
                        f"The objective {objective.name!r} of {voi.name!r} has no {name}, and "
                        f"takes {usual:g} Gy."
                    )
    return cst


def _filled(dose_gy: float, objective: Objective) -> dict[str, float]:
    return dict.fromkeys(_left_out(objective), dose_gy)


def _left_out(objective: Objective) -> dict[str, float]:
    doses = dose_parameters(objective)
    return {name: dose for name, dose in doses.items() if name not in objective.model_fields_set}


def aimed_at(cst: StructureSet, target: str, dose_gy: float, overruled: bool) -> StructureSet:
    """Scale the doses in a target's objectives to a prescription that overrules them."""
    voi, named = next(voi for voi in cst.vois if voi.name == target), target_doses(cst)[target]
    plain = objectives_of(voi)
    # Where nothing asks for one exact dose, a floor and a ceiling may lie around the prescription.
    exact = [o.d_ref for o in plain if isinstance(o, SquaredDeviation) and dose_parameters(o)]
    doses = exact or [dose for o in plain for dose in dose_parameters(o).values()]
    if not (named and doses) or min(doses) <= dose_gy <= max(doses):
        return cst
    named = next(filter(None, exact), named)
    if overruled:
        notify(
            f"The doses in the objectives of {target!r} are scaled from {named:g} to {dose_gy:g} "
            "Gy. Those of the other structures stay as they are."
        )
        return _changed(
            cst,
            voi,
            lambda o: {k: dose * dose_gy / named for k, dose in dose_parameters(o).items()},
        )
    if not np.isclose(named, dose_gy, rtol=_USUAL_OFFSET):
        notify(
            f"The objectives of {target!r} ask for {named:g} Gy, but the plan is judged against "
            f"dose_gy, {dose_gy:g} Gy. Change one of them."
        )
    return cst


def _changed(cst: StructureSet, voi: Any, update: Callable[..., dict[str, float]]) -> StructureSet:
    """Return a copy in which a structure's objectives have other parameters."""

    objectives = [o.model_copy(update=update(o)) for o in objectives_of(voi)]
    changed = voi.model_copy(update={"objectives": objectives})
    vois = [changed if other is voi else other for other in cst.vois]
    return cst.model_copy(update={"vois": vois})


def with_priorities_times(cst: StructureSet, name: str, factor: float) -> StructureSet:
    voi = next(voi for voi in cst.vois if voi.name == name)
    return _changed(cst, voi, lambda objective: {"priority": factor * objective.priority})
