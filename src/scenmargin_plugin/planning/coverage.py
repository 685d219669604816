"""Optimising again until the main target's worst D98 has a given value."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..evaluation.evaluator import Evaluator, coverage_of
from ..evaluation.measuring import evaluator_for
from ..evaluation.quantities.dose import HOTTEST, WHOLE_PATIENT, integrals_gy_l
from ..evaluation.results import Measurements
from ..model.goals.indices import Index
from ..model.hot_spots import HOT_SPOT_CC, hot_spot_limits
from ..model.objective import Objective
from ..objectives.modes import MODES
from ..physics.spots.spots import Spots
from ..runtime.arrays import Floats
from ..solver.plan import SpotPlan
from ..study.anatomy import Combined
from ..study.imported import IMPORTED
from ..study.objective_doses import with_priorities_times
from ..study.study import Study
from ..text.messages import InputError, notify
from .optimiser import Optimiser
from .search import Journal, Search
from .view import View

logger = logging.getLogger(__name__)

#: What is added to the geometric margin, to give it its best chance.
_EXTRA_MARGINS_MM = (0.0, 2.0, 4.0, 6.0)

#: A plan is scaled by up to the first share to spare a solve, and by the second as a last resort.
_FINE_SCALING, _MOST_SCALING = 0.005, 0.02

#: An imported plan whose worst D98 is outside these shares was made for something else.
_COVERAGES_PERCENT = (50, 110)

_MOST_TRIALS, _MOST_RENEWALS = 8, 3
_FIRST_STEP, _LONGEST_STEP, _FURTHEST = math.log(3), math.log(10), math.log(500)


class _Trial(NamedTuple):
    plan: SpotPlan
    extra_mm: float
    #: The logarithm of the factor on the target's priorities.
    effort: float
    percent: float
    tissue_gy_l: float
    #: The hottest volume's dose as a share of its limit.
    hot_spot: float


class CoverageSearch(Search):
    """Seeks the coverage of `match_coverage`, or else that of the imported plan."""

    def __init__(self, study: Study) -> None:
        study.prescription.required_gy("Matching a coverage")
        self._percent = study.settings.match_coverage or _imported_coverage(study)
        super().__init__(study.with_settings(match_coverage=self._percent))

    @property
    def extra_margin_mm(self) -> float:
        tried_mm = (_extra_margins_mm(self.study, mode)[-1] for mode in self.study.modes)
        return max(super().extra_margin_mm, *tried_mm)

    def _reader(self, evaluator: Evaluator) -> Callable[[Floats], list[float]]:
        """Return a function from spot weights to the coverage, integral dose and hot spot."""
        study, spots = self.study, self.optimiser.spots
        optimised = [s for s in study.scenarios.with_nominal if not s.image]
        coverage = _coverage_reader(evaluator, spots, evaluator.safety_margin(coverage_of(study)))
        patient = evaluator.reader(spots, WHOLE_PATIENT, scenarios=optimised)
        highest_gy = max(filter(None, study.prescription.targets_gy.values()))

        def read(weights: Floats) -> list[float]:
            costs = patient(weights[None])
            hot_gy = costs.values(Combined.PATIENT, HOTTEST)[0] / hot_spot_limits(len(optimised))
            outside_gy_l = float(integrals_gy_l(costs)[1][0, 0])
            return [coverage(weights), outside_gy_l, float(hot_gy.max()) / highest_gy]

        return read

    def plan(self, mode: str, journal: Journal) -> SpotPlan:
        evaluator, reader = self.evaluator.for_search([]), lru_cache(1)(self._reader)
        return _Matching(self.optimiser, evaluator, mode, self._percent, reader, journal).run()

    def objectives_found(self, plan_of: Callable[[], SpotPlan]) -> Sequence[Objective]:
        study, factor = self.study, plan_of().solve["search"]["priority_factor"]
        return with_priorities_times(study.case, study.prescription.target, factor)

    def mention_shortfalls(self, results: Measurements) -> None:
        for mode in self.study.searched_modes:
            plan = results.plans[mode]
            if not (search := plan.solve["search"])["matched"]:
                notify(
                    f"{mode} cannot reach a worst-scenario D98 of {self._percent:g} %, even if "
                    f"scaled by {100 * _MOST_SCALING:g} %. Its nearest plan, which is shown, has "
                    f"{search['coverage_percent']:.1f} %."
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


def _coverage_reader(
    evaluator: Evaluator, spots: Spots, safety_margin_gy: float = 0.0
) -> Callable[[Floats], float]:
    """Return what reads the main target's worst D98, in percent of its prescription."""
    prescription, d98 = evaluator.study.prescription, Index("D", 98)
    target, dose_gy = prescription.target, prescription.required_gy("Matching a coverage")
    read = evaluator.reader(spots, {target: [d98]})
    return lambda weights: (
        100 * (float(read(weights[None]).values(target, d98).min()) - safety_margin_gy) / dose_gy
    )


def _imported_coverage(study: Study) -> float:
    plan = study.plans[IMPORTED]
    evaluator = evaluator_for(study).at(plan.spots, plan.weights)
    percent = round(_coverage_reader(evaluator, plan.spots)(plan.weights), 2)
    if not _COVERAGES_PERCENT[0] <= percent <= _COVERAGES_PERCENT[1]:
        raise InputError(
            f"The imported plan's worst D98 is {percent:.0f} % of the prescription, which is no "
            "coverage to plan for. Check target, dose_gy and rbe, or give match_coverage."
        )
    logger.info("Planning for the imported plan's worst D98, %.1f %%", percent)
    return percent


@dataclass
class _Matching:
    """The trials of one mode."""

    optimiser: Optimiser
    evaluator: Evaluator
    mode: str
    percent: float
    reader: Callable[[Evaluator], Callable[[Floats], list[float]]]
    journal: Journal

    def __post_init__(self) -> None:
        self._trials: list[_Trial] = []
        #: Those that the next solve may start from.
        self._recent: list[_Trial] = []

    def run(self) -> SpotPlan:
        ends: list[_Trial] = []
        for extra_mm in _extra_margins_mm(self.optimiser.study, self.mode):
            ends.append(self._match(extra_mm))
            best = min(ends, key=self._rank)
            if best is not ends[-1] and not any(self._rank(best)[:-1]):
                break
        scale = self._scale(best) if self._reaches(best) else 1.0
        return self.journal.concluded(
            best.plan.scaled(scale),
            matched=self._reaches(best),
            **_account(best),
            trials=[_account(trial) for trial in self._trials],
        )

    def _scale(self, trial: _Trial) -> float:
        return self.percent / trial.percent if trial.percent else math.inf

    def _reaches(self, trial: _Trial, scaling: float = _MOST_SCALING) -> bool:
        return abs(self._scale(trial) - 1) <= scaling

    def _rank(self, trial: _Trial) -> tuple[bool, bool, float]:
        """Prefer the coverage, then no hot spots, and then less dose to healthy tissue."""
        if not self._reaches(trial):
            return True, True, self._gap(trial)
        scale = self._scale(trial)
        return False, scale * trial.hot_spot > 1, scale * trial.tissue_gy_l

    def _gap(self, trial: _Trial) -> float:
        return abs(trial.percent - self.percent)

    def _match(self, extra_mm: float) -> _Trial:
        view = View(self.optimiser.problem(self.mode, extra_margin_mm=extra_mm), self.evaluator)
        # Solves crawl at high priorities, so a wider margin starts below the one before.
        first = min(self._trials[-1].effort - math.log(2), _FIRST_STEP) if self._trials else 0.0
        best = self._nearest(view, extra_mm, first)
        if not self.evaluator.renewals:
            return best
        # A Monte Carlo reads each match anew, and corrects the doses for the next.
        checked: list[_Trial] = []
        while True:
            view = view.renewed(best.plan.weights)
            checked.append(best := self._try(view, extra_mm, best.effort, best.plan))
            if self._reaches(best, _FINE_SCALING) or len(checked) > _MOST_RENEWALS:
                return min(checked, key=self._gap)
            self._recent = [best]
            best = self._nearest(view, extra_mm, best.effort)

    def _nearest(self, view: View, extra_mm: float, first: float) -> _Trial:
        trials = self._recent = [self._try(view, extra_mm, first)]
        while len(trials) < _MOST_TRIALS and not self._reaches(trials[-1], _FINE_SCALING):
            if (effort := self._next_effort(trials)) is None:
                break
            trials.append(self._try(view, extra_mm, effort))
        return min(trials, key=self._gap)

    def _next_effort(self, trials: list[_Trial]) -> float | None:
        """Return where a secant meets the coverage, or None if no effort will get there."""
        last = trials[-1]
        direction = math.copysign(1, self.percent - last.percent)
        beyond = [trial for trial in trials if direction * (trial.percent - self.percent) > 0]
        other = min(beyond, key=self._gap, default=trials[max(len(trials) - 2, 0)])
        step = direction * _FIRST_STEP * max(self._gap(last) / 2, 0.5)
        if other is not last:
            # What is lacking of full coverage falls about as a power of the priority.
            top = max(self.percent, last.percent, other.percent, 97) + 2
            there, here, goal = (
                math.log(top - p) for p in (other.percent, last.percent, self.percent)
            )
            fall = max((there - here) / (last.effort - other.effort), 1e-6)
            step = (here - goal) / fall
            slope = (last.percent - other.percent) / (last.effort - other.effort)
            at_best = last.percent + slope * (_FURTHEST - last.effort)
            if not beyond and at_best * (1 + _MOST_SCALING) < self.percent:
                return None
        effort = last.effort + min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
        effort = min(max(effort, -_FURTHEST), _FURTHEST)
        return None if any(math.isclose(effort, trial.effort) for trial in trials) else effort

    def _start(self, effort: float) -> Floats | None:
        """Blend the plans on either side of an effort, or else take the nearest."""
        if not (trials := sorted(self._recent, key=lambda trial: trial.effort)):
            return None
        shares = [np.interp(effort, [t.effort for t in trials], row) for row in np.eye(len(trials))]
        return np.sum([a * t.plan.weights for a, t in zip(shares, trials, strict=True)], axis=0)

    def _try(
        self, view: View, extra_mm: float, effort: float, made: SpotPlan | None = None
    ) -> _Trial:
        """Solve for an effort, unless its plan is made, and read that."""
        study = self.optimiser.study
        objectives = with_priorities_times(study.case, study.prescription.target, math.exp(effort))
        plan, read = self.journal.step(
            lambda: made or view.solve(objectives, self._start(effort)),
            lambda weights: self.reader(view.reader)(weights),
        )
        self._trials.append(trial := _Trial(plan, extra_mm, effort, *read))
        logger.info(
            "%s%s, target priorities times %.3g: worst D98 %.1f %%",
            self.mode,
            f" {extra_mm:g} mm wider" if extra_mm else "",
            math.exp(effort),
            trial.percent,
        )
        return trial


def _account(trial: _Trial) -> dict[str, float | bool]:
    return {
        "priority_factor": math.exp(trial.effort),
        "extra_margin_mm": trial.extra_mm,
        "coverage_percent": trial.percent,
        "integral_outside_gy_l": trial.tissue_gy_l,
        "hot_spots": trial.hot_spot > 1,
        "converged": trial.plan.solve["converged"],
    }
