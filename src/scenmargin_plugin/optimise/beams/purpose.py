"""What trial plans are solved for, and what they are then compared by."""

from dataclasses import replace
from typing import Any, NamedTuple

from pyRadPlan import StructureSet

from ...criteria.quadratic import Quadratic
from ...modes import MODES
from ...modes.base import Aim
from ...solve.objective import Formulation
from ...study.study import Study
from ..objectives import GoalObjectives

#: In a trial, a hard limit is an objective with this many times the highest priority.
_LIMIT_FACTOR = 10.0


class Purpose(NamedTuple):
    """A trial's cost is its objectives in `scored`, plus a price for dose outside the targets."""

    name: str
    solved: StructureSet
    scored: StructureSet
    per_gy_l: float
    #: What the objectives need in ``prop_opt``.
    options: dict[str, Any]

    @classmethod
    def of(cls, study: Study, mode: str) -> "Purpose":
        """Take the goals, unless the user has written objectives and no goals."""
        settings = study.settings
        if not (settings.goals or settings.meet_goals or study.has_default_objectives):
            return cls("objectives", study.case.cst, study.case.cst, 0.0, {})
        found = GoalObjectives(study.with_settings(meet_goals=True) if settings.goals else study)
        tables = [*found.tables(found.firm_pressures, mode), *found.against_hot_spots]
        solved = found.structure_set(tables)
        if settings.radiation == "photons":
            # Their integral dose hardly falls with more beams, but the squared dose does.
            return cls("goals", solved, solved, 0.0, found.options)
        scored = found.structure_set([table for table in tables if table not in found.tissue])
        return cls("goals", solved, scored, found.per_gy_l, found.options)


def without_limits(formulation: Formulation) -> Formulation:
    """Turn hard limits into stiff objectives, which take one pass of the solver."""
    priority = _LIMIT_FACTOR * max((aim.priority for aim, _ in formulation.aims), default=1)
    held = [
        (Aim(sample, Quadratic(dose_gy, "under" if floor else "over"), priority, quantity), mode)
        for (sample, dose_gy, floor, quantity), mode in formulation.limits
    ]
    return replace(formulation, aims=[*formulation.aims, *held], limits=[])


def under_errors(formulation: Formulation) -> Formulation:
    """Score a PTV as its scenario margin, which is the same but for what a fragile path adds."""

    def seeing(aim: Aim, mode: str) -> str:
        is_blind = mode != "nominal" and not MODES[mode].reads_scenarios
        return "scenario_margin" if is_blind else mode

    return replace(formulation, aims=[(aim, seeing(aim, mode)) for aim, mode in formulation.aims])
