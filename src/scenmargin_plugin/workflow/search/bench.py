"""What a search works with."""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from pyRadPlan import Plan, StructureSet
from pyRadPlan.core import ProgressReporter
from pyRadPlan.dij import Dij

from ...core.arrays import Floats
from ...solve.driver import Solution, solve
from ...solve.hot_spots import with_penalty
from ...solve.lbfgs import ScaledLbfgs, Watcher
from ...toolkit.problem.formulation import Formulator
from ...toolkit.problem.robust import solve_info
from ...toolkit.problem.solvers import solver_for
from ...toolkit.progress import console_bar
from ..assessment import Finished
from ..run_folder import RunFolder


class Bench:
    """Solves for structure sets that differ only in the numbers of their objectives."""

    def __init__(self, cst: StructureSet, dij: Dij, pln: Plan) -> None:
        self._formulator = Formulator(cst, dij, pln)
        self._rbe = self._formulator.options.rbe

    def advance(self, cst: StructureSet, start: Floats | None, iterations: int) -> Finished:
        """Take some steps toward the optimum, holding down the hot spots that the start has."""
        formulator = self._formulator
        formulation, source = formulator.formulate(cst), formulator.source
        if start is not None and formulator.guard:
            formulation = with_penalty(formulation, source, formulator.guard, self._rbe * start)
        operator = source.operator(formulation.request())
        run = partial(solve, formulation, operator, ScaledLbfgs(0, iterations))
        return self._run(run, start, iterations)

    def solve(self, cst: StructureSet, start: Floats | None = None) -> Finished:
        """Solve to the end. Without a start, that is just what an ordinary run does."""
        formulation, solver = self._formulator.formulate(cst), solver_for(self._formulator.options)
        return self._run(partial(self._formulator.solve, formulation, solver), start)

    def _run(
        self,
        run: Callable[[Watcher, Floats | None], Solution],
        start: Floats | None,
        total: int | None = None,
    ) -> Finished:
        history: list[float] = []
        with console_bar(ProgressReporter(), "Optimising", total) as bar:

            def watch(value: float) -> bool:
                history.append(value)
                bar.update()
                return True

            solution = run(watch, None if start is None else self._rbe * start)
        info = solve_info(solution, len(history))
        return Finished(solution.weights / self._rbe, info, np.array(history))


class Journal:
    """Keeps each step of one mode's search. A search that starts again finds them, and replays."""

    def __init__(self, folder: RunFolder | None, mode: str) -> None:
        self._folder, self.seconds = folder, 0.0
        self._names = (f"{mode}.{step}" for step in itertools.count(1))

    def step(
        self, work: Callable[[], Finished], read: Callable[[Floats], list[float]]
    ) -> tuple[Finished, list[float]]:
        """Return the next step's plan, and what is read of its weights."""
        name = next(self._names)
        if not (plan := self._folder and self._folder.kept(name)):
            start, plan = time.perf_counter(), work()
            notes = {"read": read(plan.weights), "seconds": time.perf_counter() - start}
            plan = replace(plan, solve=plan.solve | notes)
            if self._folder:
                self._folder.keep(name, plan)
        info = dict(plan.solve)
        self.seconds += info.pop("seconds")
        values = info.pop("read")
        return replace(plan, solve=info), values

    def concluded(self, plan: Finished, **search: object) -> Finished:
        """Return the chosen plan, with the time of all steps and an account of the search."""
        return replace(plan, solve=plan.solve | {"seconds": self.seconds, "search": search})
