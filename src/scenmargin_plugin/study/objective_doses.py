"""Making the doses in a run's objectives agree with its prescription."""

from collections.abc import Mapping

import numpy as np

from ..model.case import Case
from ..model.objective import Objective
from ..text.messages import notify

#: Planners aim this far beside a prescription on purpose.
_USUAL_OFFSET = 0.05


def named_dose(case: Case, name: str) -> float | None:
    """Return the first dose to reach that a structure's objectives spell out."""
    complete = (objective for objective in case.objectives_of(name) if not _left_out(objective))
    return next(filter(None, (objective.prescription_gy for objective in complete)), None)


def with_every_dose(
    case: Case,
    given_gy: Mapping[str, float | None],
    dose_gy: float | None,
    earlier_gy: Mapping[str, float | None],
) -> Case:
    """Give a target's objective that names no dose the prescription, not the toolkit's 60 Gy.

    `given_gy` has the doses that the settings name, `dose_gy` is the main target's, and
    `earlier_gy` has those in the case's own objectives.
    """

    def filled(objective: Objective) -> Objective:
        name = objective.structure
        choices = (given_gy.get(name), named_dose(case, name), dose_gy, earlier_gy.get(name))
        if name in case.targets and any(choices):
            dose = next(filter(None, choices))
            return objective.with_parameters(dict.fromkeys(_left_out(objective), dose))
        for parameter, usual in _left_out(objective).items():
            if usual:
                notify(f"The {objective} has no {parameter}, and takes {usual:g} Gy.")
        return objective

    return case.with_objectives(map(filled, case.objectives))


def _left_out(objective: Objective) -> dict[str, float]:
    return {name: dose for name, dose in objective.doses_gy.items() if name in objective.defaulted}


def aimed_at(case: Case, target: str, dose_gy: float, overruled: bool) -> Case:
    """Scale the doses in a target's objectives to a prescription that overrules them."""
    objectives, named = case.objectives_of(target), case.dose_of(target)
    # Where nothing asks for one exact dose, a floor and a ceiling may lie around the prescription.
    exact = [d for o in objectives if o.name == "Squared Deviation" for d in o.doses_gy.values()]
    doses = exact or [dose for objective in objectives for dose in objective.doses_gy.values()]
    if not (named and doses) or min(doses) <= dose_gy <= max(doses):
        return case
    named = next(filter(None, exact), named)
    if overruled:
        notify(
            f"The doses in the objectives of {target!r} are scaled from {named:g} to {dose_gy:g} "
            "Gy. Those of the other structures stay as they are."
        )
        return case.with_objectives(
            o.with_parameters({key: dose * dose_gy / named for key, dose in o.doses_gy.items()})
            if o.structure == target
            else o
            for o in case.objectives
        )
    if not np.isclose(named, dose_gy, rtol=_USUAL_OFFSET):
        notify(
            f"The objectives of {target!r} ask for {named:g} Gy, but the plan is judged against "
            f"dose_gy, {dose_gy:g} Gy. Change one of them."
        )
    return case
