"""One plan's optimisation: from its objectives and the doses of its spots to their weights."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np

from ..dose.engine import SpotDoses
from ..dose.operator import DoseSource
from ..model.objective import Objective
from ..model.sampling import SKETCH
from ..objectives.formulation import Formulation
from ..objectives.formulator import Formulator
from ..objectives.modes import MODES
from ..objectives.modes.maximum import gentle_maximum
from ..objectives.modes.worst_case import WorstCase
from ..runtime.arrays import Floats
from ..runtime.progress import console_bar
from ..text.messages import InputError, match_name, notify
from .cooling import solve_without_hot_spots
from .driver import Solution, solve
from .floors import Solver
from .hot_spots import HotSpotCeiling, HotSpots
from .lbfgs import Callback, ScaledLbfgs
from .plan import SpotPlan
from .smallest_spot import with_floors

#: With fewer doses to read than this, an iteration's time goes into the tables, not the points.
_SKETCHED_ABOVE = 500_000
#: More iterations would shape the dose between the sketch's few points, and have to be undone.
_SKETCHING = ScaledLbfgs(0, 25)


class Problem:
    """Minimises the objectives over spot weights that are 0 or at least the machine's smallest.

    The solver's own weights give the RBE-weighted dose, which objectives name, from physical
    doses. Those that go in and come out here are numbers of particles.
    """

    def __init__(self, formulator: Formulator, doses: SpotDoses, solver: Solver) -> None:
        self.formulator = formulator
        self.spots = doses.spots
        self.source = doses.source
        self._solver = solver
        self._setup = formulator.setup
        self._ceiling = self._hot_spot_ceiling()
        #: Hears of each iteration too, and may stop the solver.
        self.observer: Callback = lambda _: True
        self.shows_progress = True

    def reading(self, source: DoseSource) -> Self:
        """Return one with the same points and weights, that takes its doses from another source."""
        other = copy.copy(self)
        other.source = source
        return other

    def minimise(self, start: Floats | None = None) -> SpotPlan:
        """Solve the case's own objectives, and say what a user should know of that."""
        self._mention_blind_spots()
        plan = self.solve(None, start)
        if not plan.solve["converged"]:
            mention_early_stop(self._setup.options.mode, plan.solve["message"])
        if not plan.weights.any():
            notify(
                "The plan gives no dose. Does a target have an objective with a priority above 0?"
            )
        return plan

    def solve(
        self, objectives: Sequence[Objective] | None = None, start: Floats | None = None
    ) -> SpotPlan:
        formulation = self.formulator.formulate(objectives)
        formulation = replace(formulation, cheap_start=self._cheap_start(formulation, objectives))
        return self._run(partial(self._solve, formulation), start)

    def descend(self, formulation: Formulation, start: Floats | None, iterations: int) -> SpotPlan:
        """Take some steps toward a formulation's optimum; with hard limits, all that they need."""
        solver = self._solver if formulation.limits else ScaledLbfgs(0, iterations)
        run = partial(solve, formulation, formulation.operator(self.source), solver)
        return self._run(run, start, iterations)

    def made_deliverable(self, formulation: Formulation, start: Floats) -> SpotPlan:
        """Drop or raise the spots that are lighter than the machine's smallest."""
        operator = formulation.operator(self.source)

        def run(callback: Callback, start: Floats | None) -> Solution:
            chosen, start = with_floors(formulation, operator, self.least_weights, callback, start)
            return solve(chosen, operator, ScaledLbfgs(0, 1), callback, start)

        return self._run(run, start)

    def hot_spots(self, is_robust: bool) -> HotSpots:
        return HotSpots(self._ceiling, self.source, self.formulator.context, is_robust)

    @property
    def least_weights(self) -> Floats:
        """Each spot's smallest, in the solver's own weights."""
        return self.spots.least_weights * self._setup.fractions_in_dose * self._setup.rbe

    def _run(
        self,
        run: Callable[[Callback, Floats | None], Solution],
        start: Floats | None,
        total: int | None = None,
    ) -> SpotPlan:
        rbe, history = self._setup.rbe, []
        with console_bar("Optimising", total, self.shows_progress) as bar:

            def callback(value: float) -> bool:
                history.append(value)
                bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
                bar.update()
                return self.observer(value)

            solution = run(callback, None if start is None else rbe * start)
        record = solution.record(len(history))
        return SpotPlan(self.spots, solution.weights / rbe, record, np.array(history))

    def _solve(
        self, formulation: Formulation, callback: Callback, start: Floats | None
    ) -> Solution:
        source, solver = self.source, self._solver
        least = self.least_weights
        if least.any():
            operator = formulation.operator(source)
            formulation, start = with_floors(formulation, operator, least, callback, start)
        if self._ceiling:
            hot_spots = self.hot_spots(any(mode.reads_scenarios for _, mode in formulation.uses()))
            return solve_without_hot_spots(formulation, source, hot_spots, solver, callback, start)
        return solve(formulation, formulation.operator(source), solver, callback, start)

    def _cheap_start(
        self, formulation: Formulation, objectives: Sequence[Objective] | None
    ) -> Callable[[Callback], Floats] | None:
        if not isinstance(self._solver, ScaledLbfgs):
            return None
        has_maximum = any(isinstance(MODES[mode], WorstCase) for _, mode in formulation.terms)
        if has_maximum and self._setup.options.max_approximation != "pnorm":
            return partial(self._smoothed, formulation)
        points = sum(len(s.shares) for s, mode in formulation.uses() if mode.reads_scenarios)
        is_large = points * len(formulation.context.scenarios) > _SKETCHED_ABOVE
        if is_large and self._solver.dose_change and self._setup.engine.scatters_points:
            return partial(self._sketched, objectives)
        return None

    def _smoothed(self, formulation: Formulation, callback: Callback) -> Floats:
        """Return the optimum under a smooth maximum. From afar, a solver crawls along the kinks."""
        smooth = replace(formulation, context=replace(formulation.context, maximum=gentle_maximum))
        return solve(smooth, smooth.operator(self.source), self._solver, callback).weights

    def _sketched(self, objectives: Sequence[Objective] | None, callback: Callback) -> Floats:
        """Return the weights after a few iterations on a fifth of the points."""
        sketch = self.formulator.formulate(objectives, SKETCH)
        return solve(sketch, sketch.operator(self.source), _SKETCHING, lambda _: True).weights

    def _hot_spot_ceiling(self) -> HotSpotCeiling | None:
        options, case, samples = self._setup.options, self.formulator.case, self.formulator.samples
        if not options.limit_hot_spots:
            return None
        if not self._setup.engine.reads_any_point:
            notify("limit_hot_spots needs beam tables, which this engine lacks; it is off.")
            return None
        if not case.highest_dose_gy:
            raise InputError(
                "limit_hot_spots needs a target with an objective that names its dose."
            )
        patient = samples.patient()
        levels_gy = np.full(len(patient.shares), case.highest_dose_gy, float)
        for name, dose_gy in sorted(options.hot_spot_levels_gy.items(), key=itemgetter(1)):
            region = case.regions[match_name(name, case.structures, "structure")]
            levels_gy[region.contains(patient.positions_mm)] = dose_gy
        levels = {gy: np.flatnonzero(levels_gy == gy) for gy in np.unique(levels_gy).tolist()}
        return HotSpotCeiling(patient, levels)

    def _mention_blind_spots(self) -> None:
        options, case = self._setup.options, self.formulator.case
        used = options.with_modes(case)
        if options.mode not in ("nominal", *(mode for _, mode in used)):
            notify(
                f"No objective takes the plan's mode {options.mode!r}: each has a mode of its own, "
                "or is on a structure that is not robust."
            )
        if self.formulator.context.scenarios.has_range_errors:
            for mode in dict.fromkeys(mode for each, mode in used if not each.is_constraint):
                if MODES[mode].ignores_range:
                    notify(
                        f"The weights of {mode!r} do not account for range errors; those of "
                        "'radiological_margin' do."
                    )
        for name in case.covered_targets(options.ignore_idle):
            if name not in case.planned:
                notify(
                    f"Structure {name!r} has no objective, but draws spots, as in the toolkit. For "
                    "matRad's way, give make_robust ignore_idle=True."
                )


def mention_early_stop(mode: str, reason: str) -> None:
    notify(f"The solver stopped before converging in {mode!r}: {reason}.")
