"""A study's spots, their doses, and the solver that weighs them."""

import copy
import logging
import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyRadPlan import (
    SteeringInformation,
    StructureSet,
    calc_dose_influence,
    generate_stf,
)
from pyRadPlan.core import ProgressReporter

from ..dose.operator import DoseSource
from ..runtime.arrays import Floats
from ..solver.driver import Solution, solve
from ..solver.hot_spots import with_penalty
from ..solver.lbfgs import Callback, ScaledLbfgs
from ..study.beam_choice import BeamChoice
from ..study.plan import SpotPlan
from ..study.study import Study
from ..text.messages import counted
from ..toolkit.engines.choice import engine_for
from ..toolkit.engines.dij import ScenarioDij
from ..toolkit.problem.formulation import Formulator
from ..toolkit.problem.robust import load_rows, minimise
from ..toolkit.problem.solvers import solver_for
from ..toolkit.progress import console_bar
from ..toolkit.scenarios.sets import scenario_set

logger = logging.getLogger(__name__)


class Optimiser:
    """Calculates nothing until a mode needs it, since the run's folder may hold them all."""

    def __init__(self, study: Study, extra_margin_mm: float) -> None:
        self.study, self._extra_margin_mm = study, extra_margin_mm

    def aim(self, choice: BeamChoice) -> None:
        """Take the beams that were chosen, before any spot is placed."""
        self.study = self.study.with_beams(choice)

    @cached_property
    def stf(self) -> SteeringInformation:
        logger.info("Placing spots")
        pln = self.study.toolkit_plan(extra_margin_mm=self._extra_margin_mm)
        return generate_stf(self.study.case.ct, self.study.case.cst, pln)

    @cached_property
    def dij(self) -> ScenarioDij:
        # For a mode that reads the scenarios, so that each scenario is traced once.
        case, pln = self.study.case, self.study.toolkit_plan(mode=self.study.leading_mode)
        counts = (
            self.stf.total_number_of_bixels,
            counted(len(scenario_set(pln.scenarios)), "scenario"),
        )
        logger.info("Calculating the doses of %d spots in %s", *counts)
        return calc_dose_influence(case.ct, case.cst, self.stf, pln)

    def release(self) -> DoseSource:
        """Free the stored doses, and return what calculates any dose as the optimiser saw it."""
        if dij := vars(self).pop("dij", None):
            return copy.copy(dij.source)
        case, engine = self.study.case, engine_for(self.study.pln)
        return engine.dose_source(case.ct, case.cst, self.stf, self.study.route)

    def solve(self, mode: str) -> SpotPlan:
        case, pln = self.study.case, self.study.toolkit_plan(mode=mode)
        load_rows(case.cst, self.dij, pln)  # So that a mode's time is that of its solve alone.
        logger.info("Optimising %s", mode)
        start, history = time.perf_counter(), list[float]()
        weights, record = minimise(case.cst, self.dij, pln, ProgressReporter(), history)
        plan = SpotPlan(self.stf, weights, record, np.array(history))
        return plan.noting(seconds=time.perf_counter() - start)


class RepeatedSolver:
    """Solves one mode for structure sets that differ only in the numbers of their objectives."""

    def __init__(self, optimiser: Optimiser, **options: Any) -> None:
        study, self.stf = optimiser.study, optimiser.stf
        self._formulator = Formulator(study.case.cst, optimiser.dij, study.toolkit_plan(**options))
        self._rbe, self.source = study.rbe, self._formulator.source

    def reading(self, source: DoseSource) -> "RepeatedSolver":
        """Return one that takes its doses from another source."""
        other = copy.copy(self)
        other.source, other._formulator = source, self._formulator.reading(source)
        return other

    def advance(self, cst: StructureSet, start: Floats | None, iterations: int) -> SpotPlan:
        """Take some steps toward the optimum, holding down the hot spots that the start has."""
        formulator = self._formulator
        formulation, source = formulator.formulate(cst), formulator.source
        if start is not None and formulator.guard:
            formulation = with_penalty(formulation, source, formulator.guard, self._rbe * start)
        operator = formulation.operator(source)
        run = partial(solve, formulation, operator, ScaledLbfgs(0, iterations))
        return self._run(run, start, iterations)

    def solve(self, cst: StructureSet, start: Floats | None = None) -> SpotPlan:
        """Solve to the end. Without a start, that is just what a single solve does."""
        formulation, solver = self._formulator.formulate(cst), solver_for(self._formulator.options)
        return self._run(partial(self._formulator.solve, formulation, solver), start)

    def _run(
        self,
        run: Callable[[Callback, Floats | None], Solution],
        start: Floats | None,
        total: int | None = None,
    ) -> SpotPlan:
        history: list[float] = []
        with console_bar(ProgressReporter(), "Optimising", total) as bar:

            def watch(value: float) -> bool:
                history.append(value)
                bar.update()
                return True

            solution = run(watch, None if start is None else self._rbe * start)
        record = solution.record(len(history))
        return SpotPlan(self.stf, solution.weights / self._rbe, record, np.array(history))
