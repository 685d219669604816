"""The objectives that stand for a prescription and its goals."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyRadPlan import StructureSet

from ..io.entries import ObjectiveEntry, with_objectives
from ..model.goals.goal import Goal, of_dose
from ..model.hot_spots import HOT_SPOT_SHARES
from ..objectives.modes import MODES
from ..objectives.modes.voxelwise import VoxelwiseWorstCase
from ..study.objectives import TISSUE_UNGUARDED, objective_entries
from ..study.study import Study
from ..toolkit.images import scenarios_of
from ..toolkit.objectives.quantities import VARIABLE_RBE

Table = dict[str, Any]

#: The priority of a target's uniformity, and of a goal under no pressure.
_PRIORITY = 1000.0

#: That of the target's mean dose, which keeps the whole plan from drifting to a goal's limit.
_MEAN_PRIORITY = 10_000.0

#: What a squared Gy costs in a cc of the patient, against a squared Gy of deviation in a cc of the
#: target: where a goal holds up the target's edge.
_TISSUE = 0.03

#: How far a unit of pressure moves an objective's dose from the goal's: in a target, and elsewhere.
_SHIFT, _ORGAN_SHIFT = 0.008, 0.025

#: For an organ's mean that share is of the prescription, but at most this much of the goal's dose.
_MOST_MEAN_SHIFT = 0.15

#: A floor works against all the rest of the plan, so its priority starts this much higher.
_FLOOR_FACTOR = 8

#: The highest pressures. Beyond them, little is gained and the solver crawls.
_FLOOR_CAP, _CEILING_CAP, _ORGAN_CAP = 5.0, 7.5, 10.0

#: Each percent of the volume that a goal lets off, between these two, lifts its floor's dose by 1 %
#: and halves its priority. So the floor raises the dose where that is cheap, and does not fight for
#: the few cold points that the goal can spare. For a D98 that would gain nothing.
_LIFTED_BETWEEN = (2.0, 5.0)

#: How much further than `_FLOOR_CAP` each such percent lets a floor press: then it pulls as hard.
_CAP_PER_LIFT = 2 / 3

#: A scenario that counts less than this, against an average one, is made up for only in part.
_LEAST_SHARE = 0.01

#: The priority of a goal on the LET under no pressure, and how far a unit of that moves its level.
_LET_PRIORITY, _LET_SHIFT = 20.0, 0.025

#: A goal that lets off at most this percentage of a structure is pursued as one on all of it.
_TAIL = 10.0


class GoalObjectives:
    """Gives the objectives for any pressures of the goals. Each reads its whole structure."""

    def __init__(self, study: Study) -> None:
        self._cst, prescription, settings = study.case.cst, study.prescription, study.settings
        self._main, self._prescriptions = prescription.target, prescription.by_structure
        self._anatomy, self.dose_gy = study.anatomy, prescription.required_gy("Meeting goals")
        anatomy, goals = study.anatomy, study.goals if settings.meet_goals else prescription.goals()
        anatomy.check_filled([self._main, *(goal.structure for goal in goals)])
        self.goals = [goal.as_dose(anatomy[goal.structure].volume_cc) for goal in goals]
        self._levels, self._whole = prescription.levels, anatomy.outer or list(anatomy.regions)
        self._limits_hot_spots, self._scenarios = settings.limit_hot_spots, scenarios_of(study.pln)
        planned = [name for name in study.planned if name in anatomy.target_names]
        #: What the objectives need in ``prop_opt``.
        self.options: dict[str, Any] = {"apply_overlap": False}
        if study.judges_variable_rbe:
            self.options["alpha_beta_gy"] = study.alpha_beta_gy
        self._fixed = [
            *(table for name in planned for table in self._prescribing(name, planned)),
            *self._naming(planned),
            *self._sparing([*self._whole, *(g.structure for g in self.goals if not g.at_least)]),
        ]
        if not settings.meet_goals:  # No goal speaks for the organs, so they keep their objectives.
            others, tables = {*planned, *anatomy.outer}, objective_entries(self._cst)
            self._fixed += [table for table in tables if table["structure"] not in others]

    @property
    def caps(self) -> list[float]:
        ceilings = dict.fromkeys(self._anatomy.target_names, _CEILING_CAP)
        return [
            _FLOOR_CAP + _CAP_PER_LIFT * _lift_percent(goal)
            if goal.at_least
            else ceilings.get(goal.structure, _ORGAN_CAP)
            for goal in self.goals
        ]

    @property
    def per_cc(self) -> float:
        """What a squared Gy costs in a cc of healthy tissue."""
        floors = (goal for goal in of_dose(self.goals) if goal.at_least and _is_tail(goal))
        guarded = any(goal.structure == self._main for goal in floors)
        per_cc = _PRIORITY * (_TISSUE if guarded else TISSUE_UNGUARDED)
        return per_cc / self._anatomy[self._main].volume_cc

    @property
    def tissue(self) -> list[Table]:
        """The objectives that ask for less dose in the whole patient."""
        return self._sparing(self._whole)

    @property
    def against_hot_spots(self) -> list[Table]:
        """Objectives that stand in for the solver's own care of hot spots, at little cost."""
        most_gy = HOT_SPOT_SHARES[0] * max(map(self._dose, self._anatomy.aimed))
        per_cc = _PRIORITY / self._anatomy[self._main].volume_cc
        return [
            _table(
                name, "squared_overdosing", per_cc * self._anatomy[name].volume_cc, d_max=most_gy
            )
            | {"mode": "nominal"}
            for name in self._anatomy.outer * bool(self._limits_hot_spots)
        ]

    def hinders(self, later: int, earlier: int) -> bool:
        """Say if pressing for one goal can cost another. Sparing an organ makes a target uneven."""
        one, other = self.goals[later], self.goals[earlier]
        in_target = other.structure in self._anatomy.target_names
        unlike = (one.at_least, one.index.quantity) != (other.at_least, other.index.quantity)
        return unlike or (in_target and one.structure != other.structure)

    def misses(self, values: Sequence[float]) -> list[float]:
        """Return by how much each goal's value misses it, in percent of the prescription."""
        return [
            100 * (goal.limit - value) * (1 if goal.at_least else -1) / goal.whole(self.dose_gy)
            for goal, value in zip(self.goals, values, strict=True)
        ]

    def tables(self, pressures: Sequence[float], mode: str) -> list[Table]:
        pressing = (self._pressing(*pair, mode) for pair in zip(self.goals, pressures, strict=True))
        return list(map(self._by_volume, [*self._fixed, *pressing]))

    def _by_volume(self, table: Table) -> Table:
        """Have a cc of a large dose level count as much as one of the main target."""
        if (name := table["structure"]) not in self._levels.targets_gy:
            return table
        return _times(table, max(self._anatomy[name].count / self._anatomy[self._main].count, 1))

    def structure_set(self, tables: Sequence[Table]) -> StructureSet:
        return with_objectives(self._cst, [ObjectiveEntry(**table) for table in tables], Path())

    def _prescribing(self, name: str, planned: Sequence[str]) -> list[Table]:
        """Ask for an even dose, unless the target holds part of a hotter one, or is beside it."""
        dose_gy, regions = self._dose(name), self._anatomy.regions
        hotter = [other for other in planned if self._dose(other) > dose_gy]
        beside = self._levels.ceilings.get(name, name) != name
        if beside or any(regions[name].within(regions[other]).count for other in hotter):
            return [_table(name, "squared_underdosing", 4 * _PRIORITY, d_min=dose_gy)]
        # The mean leaves room for the spread of doses, between the goals on its two ends.
        tails = [goal for goal in of_dose(self.goals) if goal.structure == name and _is_tail(goal)]
        floor = max((goal.limit for goal in tails if goal.at_least), default=0)
        ceiling = min(
            (g.limit for g in tails if not g.at_least and g.limit > floor), default=2 * dose_gy
        )
        mean_gy = min(max(dose_gy, 1.035 * floor), max((floor + ceiling) / 2, 0.97 * ceiling))
        return [
            _table(name, "squared_deviation", _PRIORITY, d_ref=dose_gy),
            _mean(name, _MEAN_PRIORITY, mean_gy, "both") | {"mode": "nominal"},
        ]

    def _naming(self, planned: Sequence[str]) -> list[Table]:
        """A target's first objective says what 100 % means there, so a goal's must not be that."""
        names = dict.fromkeys(goal.structure for goal in self.goals)
        idle = [
            name for name in names if name in self._anatomy.target_names and name not in planned
        ]
        return [_table(name, "squared_underdosing", 0, d_min=self._dose(name)) for name in idle]

    def _sparing(self, names: Sequence[str]) -> list[Table]:
        """Ask for less dose in some structures, unless they are targets."""
        anatomy = self._anatomy
        return [
            _table(name, "squared_overdosing", self.per_cc * anatomy[name].volume_cc, d_max=0.0)
            | {"mode": "nominal"}
            for name in dict.fromkeys(names)
            if name not in anatomy.target_names
        ]

    def _pressing(self, goal: Goal, pressure: float, mode: str) -> Table:
        name, on_let = goal.structure, goal.index.quantity == "let"
        table = (_on_let if on_let else self._on_dose)(goal, pressure)
        if goal.basis == "nominal":
            return table | {"mode": "nominal"}
        # The goal must hold in every scenario, however little the mode thinks of one.
        table = _times(table, 1 / max(MODES[mode].least_share(self._scenarios), _LEAST_SHARE))
        if isinstance(MODES[mode], VoxelwiseWorstCase) and name not in self._anatomy.outer:
            inverse = "" if goal.at_least == (name in self._anatomy.target_names) else "_inverse"
            return table | {"mode": f"voxelwise_worst_case{inverse}"}
        return table

    def _on_dose(self, goal: Goal, pressure: float) -> Table:
        name, is_target = goal.structure, goal.structure in self._anatomy.target_names
        shift = pressure * (_SHIFT if is_target or goal.at_least else _ORGAN_SHIFT)
        dose_gy = round(goal.limit * (1 + shift if goal.at_least else 1 - shift), 3)
        priority = _PRIORITY * 2**pressure * (_FLOOR_FACTOR if goal.at_least else 1)
        if goal.index.kind == "mean":
            if not (is_target or goal.at_least):
                # The mean follows this dose closely, and a high priority would slow the solver.
                rate = min(_ORGAN_SHIFT * self.dose_gy / (goal.limit or 1), _MOST_MEAN_SHIFT)
                dose_gy = round(goal.limit * math.exp(-rate * pressure), 3)
                priority = _PRIORITY * 2 ** (pressure / 2)
            table = _mean(name, priority, dose_gy, "under" if goal.at_least else "over")
        elif _is_tail(goal) and goal.at_least:
            lift = _lift_percent(goal)
            dose_gy = round(dose_gy * (1 + lift / 100), 3)
            table = _table(name, "squared_underdosing", priority / 2**lift, d_min=dose_gy)
        elif _is_tail(goal):
            table = _table(name, "squared_overdosing", priority, d_max=dose_gy)
        else:
            kind, key = ("min_dvh", "v_min") if goal.at_least else ("max_dvh", "v_max")
            table = _table(name, kind, priority, d=dose_gy, **{key: goal.index.level})
        return table | ({"quantity": VARIABLE_RBE} if goal.index.reads_let else {})

    def _dose(self, name: str) -> float:
        return self._prescriptions[name] or self.dose_gy


def _on_let(goal: Goal, pressure: float) -> Table:
    level = goal.limit * math.exp(_LET_SHIFT * pressure * (1 if goal.at_least else -1))
    table = _table(goal.structure, "let_deviation", _LET_PRIORITY * 2**pressure, let_ref=level)
    return table | {"side": "under" if goal.at_least else "over"}


def _is_tail(goal: Goal) -> bool:
    kind, percent, _ = goal.index
    return kind == "D" and (100 - percent if goal.at_least else percent) <= _TAIL


def _lift_percent(floor: Goal) -> float:
    if floor.index.quantity == "let" or not _is_tail(floor):
        return 0.0
    least, most = _LIFTED_BETWEEN
    return min(max(100 - floor.index.level, least), most) - least


def _mean(name: str, priority: float, dose_gy: float, side: str) -> Table:
    return _table(name, "generalized_eud", priority, eud_ref=dose_gy, a=1) | {"side": side}


def _times(table: Table, factor: float) -> Table:
    return table | {"priority": float(f"{factor * table['priority']:.4g}")}


def _table(name: str, kind: str, priority: float, **numbers: float) -> Table:
    """Round the numbers, as someone would who wrote them."""
    rounded = {key: round(float(value), 6) for key, value in numbers.items()}
    return {"structure": name, "type": kind, "priority": float(f"{priority:.4g}"), **rounded}
