"""A study's spots, their doses, and the solver that weighs them."""

import copy
import logging
import time
from functools import cached_property
from typing import Any

from ..dose.engine import SpotDoses
from ..dose.operator import DoseSource
from ..objectives.formulator import Formulator, load_doses
from ..physics.spots.spots import Spots
from ..runtime.progress import progress_bar
from ..solver.plan import SpotPlan, on_other_spots
from ..solver.problem import Problem
from ..study.beam_choice import BeamChoice
from ..study.study import Study
from ..text.messages import counted, notify
from ..toolkit.problem.solvers import solver_for

logger = logging.getLogger(__name__)


class Optimiser:
    """Calculates nothing until a mode needs it, since the run's folder may hold them all."""

    def __init__(self, study: Study, extra_margin_mm: float) -> None:
        self.study, self._extra_margin_mm = study, extra_margin_mm

    def aim(self, choice: BeamChoice) -> None:
        """Take the beams that were chosen, before any spot is placed."""
        self.study = self.study.with_beams(choice)

    @cached_property
    def spots(self) -> Spots:
        logger.info("Placing spots")
        study, setup = (
            self.study,
            self.study.setup.with_options(extra_margin_mm=self._extra_margin_mm),
        )
        return setup.engine.place_spots(
            study.case, study.settings.beam_setup(), setup.coverage(study.case)
        )

    @cached_property
    def doses(self) -> SpotDoses:
        case, spots = self.study.case, self.spots
        # For a mode that reads the scenarios, so that each scenario is traced once.
        setup = self.study.setup_for(self.study.leading_mode)
        scenarios = counted(len(setup.errors.scenarios), "scenario")
        logger.info("Calculating the doses of %d spots in %s", len(spots), scenarios)
        doses = SpotDoses.of(setup.engine, case, spots, setup.errors)
        setup.engine.mention_coarse_grid(case, spots)
        with progress_bar("Scenario doses") as progress:
            load_doses(case, setup, doses, progress)
        return doses

    def release(self) -> DoseSource:
        """Free the stored doses, and return what calculates any dose as the optimiser saw it."""
        if doses := vars(self).pop("doses", None):
            return copy.copy(doses.source)
        return self.study.setup.engine.source(self.study.case, self.spots)

    def problem(self, mode: str, **options: Any) -> Problem:
        study, doses = self.study, self.doses
        formulator = Formulator(study.case, study.setup_for(mode, **options), doses)
        return Problem(formulator, doses, solver_for(study.settings.solver))

    def start(self, mode: str) -> SpotPlan | None:
        """Return the plan of an earlier run on these spots, if one is to be planned again."""
        earlier = self.study.earlier
        if not (plan := earlier.get(mode) or next(iter(earlier.values()), None)):
            return None
        if not (start := on_other_spots(plan, self.spots)):
            notify(
                f"The spots are no longer the earlier plan's, so {mode} is planned from nothing."
            )
        return start

    def solve(self, mode: str) -> SpotPlan:
        problem = self.problem(mode)
        with progress_bar("Scenario doses") as progress:  # A mode's time is its solve's alone.
            problem.source.load(problem.formulator.formulate().request(), progress)
        logger.info("Optimising %s", mode)
        start, earlier = time.perf_counter(), self.start(mode)
        return problem.minimise(earlier.weights if earlier else None).noting(
            seconds=time.perf_counter() - start
        )
