"""Optimising again until the main target's worst D98 has a given value."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pyRadPlan import StructureSet

from ...core.arrays import Floats
from ...core.hot_spots import HOT_SPOT_CC
from ...core.messages import notify
from ...evaluation.results import Results
from ...modes import MODES
from ..assessment import Finished
from ..objective_doses import with_priorities_times
from .bench import Bench, Journal

logger = logging.getLogger(__name__)

#: What is added to the geometric margin, to give it its best chance.
EXTRA_MARGINS_MM = (0.0, 2.0, 4.0, 6.0)

#: A plan is scaled by up to the first share to spare a solve, and by the second as a last resort.
_FINE_SCALING, _MOST_SCALING = 0.005, 0.02

_MOST_TRIALS = 8
_FIRST_STEP, _LONGEST_STEP, _FURTHEST = math.log(3), math.log(10), math.log(500)


class _Trial(NamedTuple):
    plan: Finished
    extra_mm: float
    #: The logarithm of the factor on the target's priorities.
    effort: float
    percent: float
    tissue_gy_l: float
    #: The hottest volume's dose as a share of its limit.
    heat: float


@dataclass
class Matching:
    """The search for one mode's plan."""

    mode: str
    cst: StructureSet
    target: str
    percent: float
    #: Gives for weights the last three fields of a `_Trial`.
    read: Callable[[Floats], list[float]]
    journal: Journal

    def __post_init__(self) -> None:
        self._trials: list[_Trial] = []

    def run(self, bench_for: Callable[[float], Bench]) -> Finished:
        """`bench_for` takes what is added to a geometric margin."""
        ends: list[_Trial] = []
        for extra_mm in EXTRA_MARGINS_MM if self.mode == "geometric_margin" else (0.0,):
            ends.append(self._match(bench_for(extra_mm), extra_mm))
            best = min(ends, key=self._rank)
            if best is not ends[-1] and not any(self._rank(best)[:-1]):
                break
        scale = self._scale(best) if self._reaches(best) else 1.0
        return self.journal.concluded(
            replace(best.plan, weights=scale * best.plan.weights, scale=scale),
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
        return False, scale * trial.heat > 1, scale * trial.tissue_gy_l

    def _gap(self, trial: _Trial) -> float:
        return abs(trial.percent - self.percent)

    def _match(self, bench: Bench, extra_mm: float) -> _Trial:
        # Solves crawl at high priorities, so a wider margin starts below the one before.
        first = min(self._trials[-1].effort - math.log(2), _FIRST_STEP) if extra_mm else 0.0
        own = [self._try(bench, extra_mm, first)]
        while len(own) < _MOST_TRIALS and not self._reaches(own[-1], _FINE_SCALING):
            if (effort := self._next_effort(own)) is None:
                break
            own.append(self._try(bench, extra_mm, effort))
        return min(own, key=self._gap)

    def _next_effort(self, own: list[_Trial]) -> float | None:
        """Return where a secant meets the coverage, or None if no effort will get there."""
        last = own[-1]
        direction = math.copysign(1, self.percent - last.percent)
        beyond = [trial for trial in own if direction * (trial.percent - self.percent) > 0]
        other = min(beyond, key=self._gap, default=own[max(len(own) - 2, 0)])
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
        return None if any(math.isclose(effort, trial.effort) for trial in own) else effort

    def _start(self, effort: float) -> Floats | None:
        """Blend the plans on either side of an effort, or else take the nearest."""
        if not self._trials:
            return None
        latest_mm = self._trials[-1].extra_mm
        own = sorted((t for t in self._trials if t.extra_mm == latest_mm), key=lambda t: t.effort)
        shares = [np.interp(effort, [t.effort for t in own], row) for row in np.eye(len(own))]
        return np.sum([a * t.plan.weights for a, t in zip(shares, own, strict=True)], axis=0)

    def _try(self, bench: Bench, extra_mm: float, effort: float) -> _Trial:
        cst = with_priorities_times(self.cst, self.target, math.exp(effort))
        work = partial(bench.solve, cst, self._start(effort))
        plan, read = self.journal.step(work, self.read)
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
        "hot_spots": trial.heat > 1,
        "converged": trial.plan.solve["converged"],
    }


def mention_unmatched(results: Results, percent: float) -> None:
    for name, plan in results.plans.items():
        if not (search := plan.solve["search"])["matched"]:
            notify(
                f"{name} cannot reach a worst-scenario D98 of {percent:g} %, even if scaled by "
                f"{100 * _MOST_SCALING:g} %. Its nearest plan, which is shown, has "
                f"{search['coverage_percent']:.1f} %."
            )
        if search["hot_spots"] and not MODES[name].reads_scenarios:
            notify(
                f"{name} has a hot spot under errors, which it does not see: {HOT_SPOT_CC:g} cc "
                f"get {plan.hottest_gy.max():.1f} {results.dose_unit}. So it is no fair match."
            )
