"""Minimising a study's own objectives, subject to the worst D98 of each dose level."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..evaluation.evaluator import Evaluator
from ..evaluation.measuring import evaluator_for
from ..evaluation.quantities.dose import HOTTEST, WHOLE_PATIENT, integrals_gy_l
from ..evaluation.results import Measurements
from ..model.goals.goal import Goal
from ..model.goals.indices import Index
from ..model.hot_spots import HOT_SPOT_CC, hot_spot_limits
from ..model.objective import Objective
from ..objectives.modes import MODES
from ..physics.spots.spots import Spots
from ..runtime.arrays import Floats
from ..solver.plan import SpotPlan
from ..study.anatomy import Combined
from ..study.imported import IMPORTED
from ..study.study import Study
from ..text.messages import InputError, notify
from .penalties import penalties_like
from .rounds import Aims, Rounds
from .search import Journal, Search
from .view import View

logger = logging.getLogger(__name__)

#: What is added to the geometric margin, to give it its best chance.
_EXTRA_MARGINS_MM = (0.0, 2.0, 4.0, 6.0)

#: The most by which a plan is scaled, to have the coverage exactly.
_MOST_SCALING = 0.02

#: An imported plan whose worst D98 is outside these shares was made for something else.
_COVERAGES_PERCENT = (50, 110)

#: The priorities of a level that is covered better than asked are divided by this, so many times.
_EASING = 5.0
_MOST_EASINGS = 4
#: The percent of the prescription by which a level may pass its aim.
_SURPLUS = 0.4

_D98 = Index("D", 98)


class _Trial(NamedTuple):
    """The plan of one margin."""

    plan: SpotPlan
    extra_mm: float
    #: The factor on each level's priorities.
    factors: dict[str, float]
    #: Each level's worst D98, in percent of its prescription.
    percents: dict[str, float]
    #: What brings the level that lacks most to its coverage.
    scale: float
    tissue_gy_l: float
    #: The hottest volume's dose as a share of its limit.
    hot_spot: float

    @property
    def is_matched(self) -> bool:
        return abs(self.scale - 1) <= _MOST_SCALING

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Prefer the coverage, then no hot spots, and then less dose to healthy tissue."""
        if not self.is_matched:
            return True, True, abs(self.scale - 1)
        return False, self.scale * self.hot_spot > 1, self.scale * self.tissue_gy_l

    @property
    def account(self) -> dict[str, Any]:
        return {
            "priority_factor": next(iter(self.factors.values())),
            "priority_factors": self.factors,
            "extra_margin_mm": self.extra_mm,
            "coverage_percent": next(iter(self.percents.values())),
            "coverages_percent": self.percents,
            "integral_outside_gy_l": self.tissue_gy_l,
            "hot_spots": self.hot_spot > 1,
            "converged": self.plan.solve["converged"],
        }


class CoverageSearch(Search):
    """Seeks the coverage of `match_coverage`, or else that of the imported plan."""

    def __init__(self, study: Study) -> None:
        self._dose_gy = study.prescription.required_gy("Matching a coverage")
        self._levels_gy = levels_gy = _levels_gy(study)
        percent = study.settings.match_coverage
        #: What is sought in each level.
        self._percents = dict.fromkeys(levels_gy, percent) if percent else _imported_coverage(study)
        self._goals = [
            Goal(f"{name} D98 >= {p:g}%", name, "D98", _D98, True, p / 100 * levels_gy[name])
            for name, p in self._percents.items()
        ]
        main_percent = self._percents[study.prescription.target]
        super().__init__(study.with_settings(match_coverage=main_percent))

    @property
    def extra_margin_mm(self) -> float:
        tried_mm = (_extra_margins_mm(self.study, mode)[-1] for mode in self.study.modes)
        return max(super().extra_margin_mm, *tried_mm)

    def plan(self, mode: str, journal: Journal) -> SpotPlan:
        steering = self.evaluator.for_steering().for_search(self._goals)
        trials: list[_Trial] = []
        for extra_mm in _extra_margins_mm(self.study, mode):
            problem = self.optimiser.problem(mode, extra_margin_mm=extra_mm)
            logger.info(
                "%s%s: matching the coverage", mode, f" {extra_mm:g} mm wider" * bool(extra_mm)
            )
            plan, factors = self._match(View(problem, steering, self._goals), mode, journal)
            _, (*percents, scale, tissue_gy_l, hot_spot) = journal.step(
                partial(replace, plan), self._read
            )
            by_level = dict(zip(self._percents, percents, strict=True))
            trials.append(_Trial(plan, extra_mm, factors, by_level, scale, tissue_gy_l, hot_spot))
            best = min(trials, key=lambda trial: trial.rank)
            if best is not trials[-1] and not any(best.rank[:-1]):
                break
        return journal.concluded(
            best.plan.scaled(best.scale if best.is_matched else 1.0),
            matched=best.is_matched,
            **best.account,
            trials=[trial.account for trial in trials],
        )

    def _match(self, view: View, mode: str, journal: Journal) -> tuple[SpotPlan, dict[str, float]]:
        """A constraint only raises a coverage. Objectives that give too much ease off."""
        factors, plan = dict.fromkeys(self._percents, 1.0), self.optimiser.start(mode)
        for easings_left in reversed(range(1 + _MOST_EASINGS)):
            objectives = self._eased(factors)
            plan, misses = Rounds(view, Aims(objectives, objectives, self._dose_gy), journal).run(
                plan
            )
            ample = list(compress(factors, misses[-len(factors) :] < -_SURPLUS))
            if not (ample and easings_left):
                break
            factors |= {name: factors[name] / _EASING for name in ample}
        assert plan
        return plan, factors

    def _eased(self, factors: Mapping[str, float]) -> list[Objective]:
        return [
            replace(one, priority=factors.get(one.structure, 1) * one.priority)
            for one in self.study.case.objectives
        ]

    def _read(self, weights: Floats) -> list[float]:
        """Return a trial's coverages, its scale, its integral dose and its hot spot."""
        study, spots = self.study, self.optimiser.spots
        evaluator = self.evaluator.for_search(self._goals).at(spots, weights)
        doses_gy = _worst_d98s_gy(evaluator, spots, weights)
        doses_gy -= [evaluator.safety_margin(goal) for goal in self._goals]
        scale = (np.array([goal.limit for goal in self._goals]) / doses_gy.clip(min=1e-9)).max()
        optimised = [s for s in study.scenarios.with_nominal if not s.image]
        costs = evaluator.reader(spots, WHOLE_PATIENT, scenarios=optimised)(weights[None])
        hot_gy = costs.values(Combined.PATIENT, HOTTEST)[0] / hot_spot_limits(len(optimised))
        highest_gy = max(filter(None, study.prescription.targets_gy.values()))
        percents = 100 * doses_gy / list(self._levels_gy.values())
        outside_gy_l = integrals_gy_l(costs)[1][0, 0]
        return list(map(float, [*percents, scale, outside_gy_l, hot_gy.max() / highest_gy]))

    def objectives_found(self, plan_of: Callable[[], SpotPlan]) -> Sequence[Objective]:
        plan, problem = plan_of(), self.optimiser.problem("worst_case")
        penalties = penalties_like(self._goals, self._dose_gy, problem, plan)
        return [*self._eased(plan.solve["search"]["priority_factors"]), *penalties]

    def mention_shortfalls(self, results: Measurements) -> None:
        for mode in self.study.searched_modes:
            plan = results.plans[mode]
            if not (search := plan.solve["search"])["matched"]:
                found = search["coverages_percent"]
                name = min(found, key=lambda name: found[name] / self._percents[name])
                notify(
                    f"{mode} cannot reach a worst-scenario D98 of {self._percents[name]:g} % in "
                    f"{name}, even if scaled by {100 * _MOST_SCALING:g} %. Its nearest plan, which "
                    f"is shown, has {found[name]:.1f} %."
                )
            if search["hot_spots"] and not MODES[mode].reads_scenarios:
                notify(
                    f"{mode} has a hot spot under errors, which it does not see: {HOT_SPOT_CC:g} "
                    f"cc get {plan.hottest_gy.max():.1f} {results.dose_unit}. So it is no fair "
                    "match."
                )


def _extra_margins_mm(study: Study, mode: str) -> tuple[float, ...]:
    """Return those that a mode tries. One that the user has given stands."""
    if mode != "geometric_margin":
        return (0.0,)
    return _EXTRA_MARGINS_MM if (given := study.settings.extra_margin_mm) is None else (given,)


def _levels_gy(study: Study) -> dict[str, float]:
    """Return the dose of the main target, and then of each other level or planned target."""
    prescription = study.prescription
    aimed = prescription.levels.doses_gy or [n for n in study.anatomy.aimed if n in study.planned]
    doses_gy = {name: prescription.targets_gy.get(name) for name in (prescription.target, *aimed)}
    return {name: dose_gy for name, dose_gy in doses_gy.items() if dose_gy}


def _worst_d98s_gy(evaluator: Evaluator, spots: Spots, weights: Floats) -> Floats:
    levels = _levels_gy(evaluator.study)
    readout = evaluator.reader(spots, {name: [_D98] for name in levels})(weights[None])
    return np.array([readout.values(name, _D98).min() for name in levels], float)


def _imported_coverage(study: Study) -> dict[str, float]:
    plan, levels_gy = study.plans[IMPORTED], _levels_gy(study)
    evaluator = evaluator_for(study).at(plan.spots, plan.weights)
    shares = _worst_d98s_gy(evaluator, plan.spots, plan.weights) / list(levels_gy.values())
    percents = dict(zip(levels_gy, (100 * shares).round(2).tolist(), strict=True))
    for name, percent in percents.items():
        if not _COVERAGES_PERCENT[0] <= percent <= _COVERAGES_PERCENT[1]:
            raise InputError(
                f"The imported plan's worst D98 is {percent:.0f} % of the prescription in {name}, "
                "which is no coverage to plan for. Check target, dose_gy and rbe, or give "
                "match_coverage."
            )
        logger.info("Planning for the imported plan's worst D98 in %s, %.1f %%", name, percent)
    return percents
