"""The objectives that stand for a prescription and its goals."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..model.goals.goal import Goal, of_dose
from ..model.hot_spots import HOT_SPOT_SHARES
from ..model.objective import VARIABLE_RBE, Objective
from ..objectives.modes import MODES
from ..objectives.modes.voxelwise import VoxelwiseWorstCase
from ..study.objectives import TISSUE_COST
from ..study.study import Study

#: The priority of a target's uniformity, and of a goal under no pressure.
_PRIORITY = 1000.0

#: That of the target's mean dose, which keeps the whole plan from drifting to a goal's limit.
_MEAN_PRIORITY = 10_000.0

#: What a squared Gy costs in a cc of the patient, against a squared Gy of deviation in a cc of the
#: target: where a goal holds up the target's edge.
_TISSUE = 0.03

#: The share of that cost which the goal search puts on the mean dose, in place of its square.
_LINEAR = 0.6

#: The dose, as a share of the prescription, in the tissue that a wider margin takes in. It turns
#: the price of a squared Gy into that of a Gy.
_MARGINAL_DOSE = 0.8

#: Above this share of the highest prescription, dose has a priority of its own.
_WARM = 1.05
_WARM_PRIORITY = 8000.0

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
        prescription, settings = study.prescription, study.settings
        self._main, self._prescriptions = prescription.target, prescription.by_structure
        self._anatomy, self.dose_gy = study.anatomy, prescription.required_gy("Meeting goals")
        anatomy, goals = study.anatomy, study.goals if settings.meet_goals else prescription.goals()
        anatomy.check_filled([self._main, *(goal.structure for goal in goals)])
        self.goals = [goal.as_dose(anatomy[goal.structure].volume_cc) for goal in goals]
        self._levels, self._whole = prescription.levels, anatomy.outer or list(anatomy.regions)
        self._limits_hot_spots, self._scenarios = settings.limit_hot_spots, study.scenarios
        planned = [name for name in study.planned if name in anatomy.target_names]
        #: What the objectives need of the `ProblemOptions`.
        self.options: dict[str, Any] = {"apply_overlap": False}
        if study.judges_variable_rbe:
            self.options["alpha_beta_gy"] = study.alpha_beta_gy
        self._fixed = [
            *(objective for name in planned for objective in self._prescribing(name, planned)),
            *self._naming(planned),
            *self._sparing([*self._whole, *(g.structure for g in self.goals if not g.at_least)]),
        ]
        if not settings.meet_goals:  # No goal speaks for the organs, so they keep their objectives.
            others = {*planned, *anatomy.outer}
            self._fixed += [one for one in study.case.objectives if one.structure not in others]

    @property
    def minimised(self) -> list[Objective]:
        """What is minimised subject to the goals. Part of the tissue's cost is on its mean dose."""
        whole = self.tissue
        found = [_times(one, 1 - _LINEAR) if one in whole else one for one in self._fixed]
        for name in (one.structure for one in whole):
            priority = _LINEAR * self.per_gy_l * self._anatomy[name].volume_cc / 1000
            mean = _objective(name, "Mean Dose", priority, "nominal", d_ref=0)
            found.append(mean.with_parameters({"f_diff": "linear"}))
        # A tail's mean asks for more dose at the edge, and cares nothing for what that overshoots.
        most_gy = _WARM * max(map(self._dose, self._anatomy.aimed))
        per_cc = _WARM_PRIORITY / self._anatomy[self._main].volume_cc
        floors = [goal.structure for goal in of_dose(self.goals) if goal.at_least]
        for name in dict.fromkeys([*self._anatomy.outer, *floors]):
            priority = per_cc * self._anatomy[name].volume_cc
            found.append(_objective(name, "Squared Overdosing", priority, d_max=most_gy))
        return [self._by_volume(one) for one in found if one.priority]

    @property
    def per_gy_l(self) -> float:
        """What a Gy in a litre of healthy tissue costs."""
        return 1000 * self.per_cc * _MARGINAL_DOSE * self.dose_gy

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
        has_floor = any(goal.structure == self._main for goal in floors)
        per_cc = _PRIORITY * (_TISSUE if has_floor else TISSUE_COST)
        return per_cc / self._anatomy[self._main].volume_cc

    @property
    def tissue(self) -> list[Objective]:
        """The objectives that ask for less dose in the whole patient."""
        return self._sparing(self._whole)

    @property
    def against_hot_spots(self) -> list[Objective]:
        """Objectives that stand in for the solver's own care of hot spots, at little cost."""
        most_gy = HOT_SPOT_SHARES[0] * max(map(self._dose, self._anatomy.aimed))
        per_cc = _PRIORITY / self._anatomy[self._main].volume_cc
        return [
            _objective(
                name,
                "Squared Overdosing",
                per_cc * self._anatomy[name].volume_cc,
                "nominal",
                d_max=most_gy,
            )
            for name in self._anatomy.outer
            if self._limits_hot_spots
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

    def at(self, pressures: Sequence[float], mode: str) -> list[Objective]:
        pressing = (self._pressing(*pair, mode) for pair in zip(self.goals, pressures, strict=True))
        return list(map(self._by_volume, [*self._fixed, *pressing]))

    def _by_volume(self, objective: Objective) -> Objective:
        """Have a cc of a large dose level count as much as one of the main target."""
        if (name := objective.structure) not in self._levels.targets_gy:
            return objective
        return _times(
            objective, max(self._anatomy[name].count / self._anatomy[self._main].count, 1)
        )

    def _prescribing(self, name: str, planned: Sequence[str]) -> list[Objective]:
        """Ask for an even dose, unless the target holds part of a hotter one, or is beside it."""
        dose_gy, regions = self._dose(name), self._anatomy.regions
        hotter = [other for other in planned if self._dose(other) > dose_gy]
        beside = self._levels.ceilings.get(name, name) != name
        if beside or any(regions[name].within(regions[other]).count for other in hotter):
            return [_objective(name, "Squared Underdosing", 4 * _PRIORITY, d_min=dose_gy)]
        # The mean leaves room for the spread of doses, between the goals on its two ends.
        tails = [goal for goal in of_dose(self.goals) if goal.structure == name and _is_tail(goal)]
        floor = max((goal.limit for goal in tails if goal.at_least), default=0)
        ceiling = min(
            (g.limit for g in tails if not g.at_least and g.limit > floor), default=2 * dose_gy
        )
        mean_gy = min(max(dose_gy, 1.035 * floor), max((floor + ceiling) / 2, 0.97 * ceiling))
        return [
            _objective(name, "Squared Deviation", _PRIORITY, d_ref=dose_gy),
            replace(_mean(name, _MEAN_PRIORITY, mean_gy, "both"), mode="nominal"),
        ]

    def _naming(self, planned: Sequence[str]) -> list[Objective]:
        """A target's first objective says what 100 % means there, so a goal's must not be that."""
        names = dict.fromkeys(goal.structure for goal in self.goals)
        idle = [
            name for name in names if name in self._anatomy.target_names and name not in planned
        ]
        return [_objective(name, "Squared Underdosing", 0, d_min=self._dose(name)) for name in idle]

    def _sparing(self, names: Sequence[str]) -> list[Objective]:
        """Ask for less dose in some structures, unless they are targets."""
        anatomy = self._anatomy
        return [
            _objective(
                name,
                "Squared Overdosing",
                self.per_cc * anatomy[name].volume_cc,
                "nominal",
                d_max=0.0,
            )
            for name in dict.fromkeys(names)
            if name not in anatomy.target_names
        ]

    def _pressing(self, goal: Goal, pressure: float, mode: str) -> Objective:
        name, on_let = goal.structure, goal.index.quantity == "let"
        objective = (_on_let if on_let else self._on_dose)(goal, pressure)
        if goal.basis == "nominal":
            return replace(objective, mode="nominal")
        # The goal must hold in every scenario, however little the mode thinks of one.
        objective = _times(
            objective, 1 / max(MODES[mode].least_share(self._scenarios), _LEAST_SHARE)
        )
        if isinstance(MODES[mode], VoxelwiseWorstCase) and name not in self._anatomy.outer:
            inverse = "" if goal.at_least == (name in self._anatomy.target_names) else "_inverse"
            return replace(objective, mode=f"voxelwise_worst_case{inverse}")
        return objective

    def _on_dose(self, goal: Goal, pressure: float) -> Objective:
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
            objective = _mean(name, priority, dose_gy, "under" if goal.at_least else "over")
        elif _is_tail(goal) and goal.at_least:
            lift = _lift_percent(goal)
            dose_gy = round(dose_gy * (1 + lift / 100), 3)
            objective = _objective(name, "Squared Underdosing", priority / 2**lift, d_min=dose_gy)
        elif _is_tail(goal):
            objective = _objective(name, "Squared Overdosing", priority, d_max=dose_gy)
        else:
            kind, key = ("Min DVH", "v_min") if goal.at_least else ("Max DVH", "v_max")
            objective = _objective(name, kind, priority, None, d=dose_gy, **{key: goal.index.level})
        return replace(objective, quantity=VARIABLE_RBE) if goal.index.reads_let else objective

    def _dose(self, name: str) -> float:
        return self._prescriptions[name] or self.dose_gy


def _on_let(goal: Goal, pressure: float) -> Objective:
    level = goal.limit * math.exp(_LET_SHIFT * pressure * (1 if goal.at_least else -1))
    objective = _objective(
        goal.structure, "LET Deviation", _LET_PRIORITY * 2**pressure, let_ref=level
    )
    return objective.with_parameters({"side": "under" if goal.at_least else "over"})


def _is_tail(goal: Goal) -> bool:
    kind, percent, _ = goal.index
    return kind == "D" and (100 - percent if goal.at_least else percent) <= _TAIL


def _lift_percent(floor: Goal) -> float:
    if floor.index.quantity == "let" or not _is_tail(floor):
        return 0.0
    least, most = _LIFTED_BETWEEN
    return min(max(100 - floor.index.level, least), most) - least


def _mean(name: str, priority: float, dose_gy: float, side: str) -> Objective:
    return _objective(name, "Generalized EUD", priority, eud_ref=dose_gy, a=1).with_parameters(
        {"side": side}
    )


def _times(objective: Objective, factor: float) -> Objective:
    return replace(objective, priority=float(f"{factor * objective.priority:.4g}"))


def _objective(
    name: str, kind: str, priority: float, mode: str | None = None, **numbers: float
) -> Objective:
    """Round the numbers, as someone would who wrote them."""
    rounded = {key: round(float(value), 6) for key, value in numbers.items()}
    return Objective(name, kind, rounded, float(f"{priority:.4g}"), mode=mode)
