"""What is minimised subject to the goals: the dose to healthy tissue, and uneven targets."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..model.goals.goal import Goal, of_dose
from ..model.objective import Objective
from ..study.objectives import TISSUE_COST
from ..study.study import Study
from .penalties import as_written, is_on_tail, penalty_for, times

#: The priority of a target's uniformity.
_PRIORITY = 1000.0

#: That of the target's mean dose, which keeps the whole plan from drifting to a goal's limit.
_MEAN_PRIORITY = 15_000.0

#: What a squared Gy costs in a cc of the patient, against a squared Gy of deviation in a cc of the
#: target: where a goal holds up the target's edge.
_TISSUE = 0.03

#: The share of that cost which is put on the mean dose, in place of its square.
_LINEAR = 0.6

#: The dose, as a share of the prescription, in the tissue that a wider margin takes in. It turns
#: the price of a squared Gy into that of a Gy.
_MARGINAL_DOSE = 0.8

#: Dose has a priority of its own below this share of a floor, and above this of the highest level.
_COLD, _WARM = 0.97, 1.05
_COLD_PRIORITY, _WARM_PRIORITY = 8000.0, 25_000.0


class GoalObjectives:
    """A study's goals, and the objectives that go with them. Each reads its whole structure."""

    def __init__(self, study: Study) -> None:
        prescription, settings, anatomy = study.prescription, study.settings, study.anatomy
        self._anatomy = anatomy
        self._prescription = prescription
        self.dose_gy = prescription.required_gy("Meeting goals")
        goals = study.goals if settings.meet_goals else prescription.goals()
        anatomy.check_filled([prescription.target, *(goal.structure for goal in goals)])
        self.goals = [goal.as_dose(anatomy[goal.structure].volume_cc) for goal in goals]
        #: What the objectives need of the `ProblemOptions`.
        self.options: dict[str, Any] = {"apply_overlap": False}
        if study.judges_variable_rbe:
            self.options["alpha_beta_gy"] = study.alpha_beta_gy

        targets = [name for name in study.planned if name in anatomy.target_names]
        whole = [n for n in anatomy.outer or anatomy.regions if n not in anatomy.target_names]
        #: The objectives that ask for less dose in the whole patient.
        self.tissue = [one for name in whole for one in self._sparing(name, _LINEAR)]
        if settings.meet_goals:
            named = [*(goal.structure for goal in goals if not goal.at_least), *study.planned]
            organs = [name for name in dict.fromkeys(named) if name not in anatomy.target_names]
            spared = [one for name in organs if name not in whole for one in self._sparing(name, 0)]
        else:  # No goal speaks for the organs, so they keep their objectives.
            others = {*targets, *anatomy.outer}
            spared = [one for one in study.case.objectives if one.structure not in others]
        aiming = [one for name in targets for one in self._prescribing(name, targets)]
        self.minimised = [
            *map(self._by_volume, [*aiming, *self._naming(targets), *self._against_extremes()]),
            *self.tissue,
            *spared,
        ]

    @property
    def with_penalties(self) -> list[Objective]:
        return [*self.minimised, *(self._by_volume(penalty_for(goal)) for goal in self.goals)]

    @property
    def per_gy_l(self) -> float:
        """What a Gy in a litre of healthy tissue costs."""
        return 1000 * self.per_cc * _MARGINAL_DOSE * self.dose_gy

    @property
    def per_cc(self) -> float:
        """What a squared Gy costs in a cc of healthy tissue."""
        main = self._prescription.target
        has_floor = any(goal.at_least for goal in self._on_tails(main))
        return _PRIORITY * (_TISSUE if has_floor else TISSUE_COST) / self._anatomy[main].volume_cc

    def _by_volume(self, objective: Objective) -> Objective:
        """Have a cc of a large dose level count as much as one of the main target."""
        if objective.structure not in self._prescription.levels.targets_gy:
            return objective
        return times(objective, max(self._size(objective.structure), 1))

    def _prescribing(self, name: str, targets: Sequence[str]) -> list[Objective]:
        """Ask for an even dose, unless the target holds part of a hotter one, or is beside it."""
        dose_gy, regions = self._dose(name), self._anatomy.regions
        hotter = [other for other in targets if self._dose(other) > dose_gy]
        beside = self._prescription.levels.ceilings.get(name, name) != name
        if beside or any(regions[name].within(regions[other]).count for other in hotter):
            return [as_written(name, "Squared Underdosing", 4 * _PRIORITY, d_min=dose_gy)]
        # The mean leaves room for the spread of doses, between the goals on its two ends.
        tails = self._on_tails(name)
        floor = max((goal.limit for goal in tails if goal.at_least), default=0)
        ceiling = min(
            (g.limit for g in tails if not g.at_least and g.limit > floor), default=2 * dose_gy
        )
        mean_gy = min(max(dose_gy, 1.035 * floor), max((floor + ceiling) / 2, 0.97 * ceiling))
        return [
            as_written(name, "Squared Deviation", _PRIORITY, d_ref=dose_gy),
            as_written(
                name,
                "Generalized EUD",
                _MEAN_PRIORITY,
                "nominal",
                eud_ref=mean_gy,
                a=1,
                side="both",
            ),
        ]

    def _naming(self, targets: Sequence[str]) -> list[Objective]:
        """A target's first objective says what 100 % means there, so a goal's must not be that."""
        names = dict.fromkeys(goal.structure for goal in self.goals)
        idle = [
            name for name in names if name in self._anatomy.target_names and name not in targets
        ]
        return [as_written(name, "Squared Underdosing", 0, d_min=self._dose(name)) for name in idle]

    def _against_extremes(self) -> Iterator[Objective]:
        """A floor lets off its coldest points, and cares nothing for what overshoots elsewhere."""
        floors = [goal for goal in of_dose(self.goals) if goal.at_least]
        most_gy = _WARM * max([*map(self._dose, self._anatomy.aimed), *(g.limit for g in floors)])
        for name in dict.fromkeys([*self._anatomy.outer, *(goal.structure for goal in floors)]):
            priority = _WARM_PRIORITY * self._size(name)
            yield as_written(name, "Squared Overdosing", priority, d_max=most_gy)
        for goal in filter(is_on_tail, floors):
            mode, least_gy = "nominal" if goal.basis == "nominal" else None, _COLD * goal.limit
            yield as_written(
                goal.structure, "Squared Underdosing", _COLD_PRIORITY, mode, d_min=least_gy
            )

    def _sparing(self, name: str, linear: float) -> list[Objective]:
        """Ask for less dose. Of what that costs, a share is on the mean."""
        volume_cc = self._anatomy[name].volume_cc
        squared = (1 - linear) * self.per_cc * volume_cc
        mean = linear * self.per_gy_l * volume_cc / 1000
        both = (
            as_written(name, "Squared Overdosing", squared, "nominal", d_max=0),
            as_written(name, "Mean Dose", mean, "nominal", d_ref=0, f_diff="linear"),
        )
        return [one for one in both if one.priority]

    def _on_tails(self, name: str) -> list[Goal]:
        return [goal for goal in of_dose(self.goals) if goal.structure == name and is_on_tail(goal)]

    def _size(self, name: str) -> float:
        """Return a structure's volume, in that of the main target."""
        return self._anatomy[name].count / self._anatomy[self._prescription.target].count

    def _dose(self, name: str) -> float:
        return self._prescription.by_structure[name] or self.dose_gy
