"""What every way of finding a mode's plan provides, and the record of its steps."""

import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..evaluation.measuring import evaluator_for
from ..evaluation.results import Measurements
from ..model.objective import Objective
from ..physics.spots.spots import Spots
from ..runs.checkpoints import Checkpoints
from ..runtime.arrays import Floats
from ..solver.plan import SpotPlan
from ..study.study import Study
from .optimiser import Optimiser
from .view import View

#: Fixed objectives are solved again so often, each time under the Monte Carlo of the last plan.
_CORRECTIONS = 2


class Journal:
    """Keeps each step of one mode's search. A search that starts again finds them, and replays."""

    def __init__(self, checkpoints: Checkpoints, mode: str, spots: Spots) -> None:
        self._checkpoints, self._spots, self._seconds = checkpoints, spots, 0.0
        self._names = (f"{mode}.{step}" for step in itertools.count(1))

    def step(
        self, work: Callable[[], SpotPlan], read: Callable[[Floats], list[float]] = lambda _: []
    ) -> tuple[SpotPlan, list[float]]:
        """Return the next step's plan, and what is read of its weights."""
        if not (plan := self._checkpoints.load(name := next(self._names), self._spots)):
            start, plan = time.perf_counter(), work()
            plan = plan.noting(search={"read": read(plan.weights)})
            self._checkpoints.save(name, plan := plan.noting(seconds=time.perf_counter() - start))
        self._seconds += plan.solve["seconds"]
        return plan, plan.solve["search"]["read"]

    def concluded(self, plan: SpotPlan, **account: Any) -> SpotPlan:
        """Return the chosen plan, with the time of all steps and an account of the search."""
        kept = {key: fact for key, fact in plan.solve.get("search", {}).items() if key != "read"}
        concluded = plan.noting(seconds=self._seconds, search=kept | account)
        concluded.solve.pop("multipliers", None)
        return concluded


class Search(ABC):
    """A way from a study to the plan of each of its modes."""

    def __init__(self, study: Study) -> None:
        """`study` has the objectives and settings that the search starts from."""
        self.study, self.evaluator = study, evaluator_for(study)
        self.optimiser = Optimiser(study, self.extra_margin_mm)

    @property
    def extra_margin_mm(self) -> float:
        """How much further than the scenarios ask for the spots must reach."""
        return self.study.settings.extra_margin_mm or 0.0

    @property
    def takes_solver(self) -> bool:
        """Rounds leave only hard constraints to the solver that the settings name."""
        return any(objective.is_constraint for objective in self.study.case.objectives)

    @abstractmethod
    def plan(self, mode: str, journal: Journal) -> SpotPlan: ...

    def objectives_found(self, plan_of: Callable[[], SpotPlan]) -> Sequence[Objective] | None:
        """Return the objectives that gave a plan, if this search finds any of its own."""
        return None

    def mention_shortfalls(self, results: Measurements) -> None:  # noqa: B027
        """Say where the final calculation finds that the plans are not what was sought."""


class SingleSolve(Search):
    """Minimises the objectives as they are given."""

    takes_solver = True

    def plan(self, mode: str, journal: Journal) -> SpotPlan:
        if self.evaluator.is_linear:
            return self.optimiser.solve(mode)
        plan, _ = journal.step(partial(self.optimiser.solve, mode))
        view = View(self.optimiser.problem(mode), self.evaluator.for_search([]))
        for _ in range(_CORRECTIONS):
            view = view.shaping(plan.weights)
            plan, _ = journal.step(partial(view.solve, self.study.case.objectives, plan.weights))
        return journal.concluded(plan, solves=1 + _CORRECTIONS)
