"""Trial plans: wide spots, few points and few iterations, for any set of directions."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyRadPlan import Plan, generate_stf

from ...beams.directions import Direction
from ...core.arrays import Floats
from ...core.messages import InputError, hushed
from ...core.parallel import map_scenarios
from ...core.sampling import SKETCH, Cloud
from ...core.scenarios import NOMINAL
from ...dose.tables.beams import TableBeams
from ...dose.tables.joined import JoinedBeams
from ...dose.tables.source import TableSource
from ...runs.checkpoints import Checkpoints
from ...solve.driver import solve
from ...solve.lbfgs import ScaledLbfgs
from ...solve.objective import Formulation
from ...study.study import Study
from ...toolkit.engines.choice import engine_for, scenario_settings
from ...toolkit.engines.dij import ScenarioDij
from ...toolkit.engines.route import BEAM_TABLES
from ...toolkit.images import scenarios_of, series_of
from ...toolkit.problem.formulation import Formulator
from ...toolkit.spots.generator import MAX_BEAMS, MAX_SPOT_MM
from ...toolkit.stf import with_directions
from .purpose import Purpose, under_errors, without_limits

logger = logging.getLogger(__name__)

#: The iterations of a trial.
QUICK, THOROUGH = 10, 50

#: A trial's spots are this many times as far apart as the plan's.
_WIDENING = 1.5

Beams = tuple[Direction, ...]

#: A trial's beams and its iterations.
_Key = tuple[Beams, int]


class Outcome(NamedTuple):
    cost: float
    outside_gy_l: float
    #: They give the RBE-weighted dose.
    weights: Floats


class _Problem(NamedTuple):
    solved: Formulation
    scored: Formulation
    #: The patient outside the targets, and what a Gy L costs there.
    tissue: Cloud
    per_gy_l: float

    def with_beams(self, source: JoinedBeams) -> "_Problem":
        context = self.solved.context.with_beams(source)
        solved, scored = (replace(one, context=context) for one in (self.solved, self.scored))
        return self._replace(solved=solved, scored=scored)


class _Trial(NamedTuple):
    """All that a worker needs."""

    problem: _Problem
    source: JoinedBeams
    start: Floats | None
    iterations: int

    def run(self) -> Outcome:
        (solved, scored, tissue, per_gy_l), source = self.problem, self.source
        solver = ScaledLbfgs(0, self.iterations)
        weights = solve(solved, solved.operator(source), solver, lambda _: True, self.start).weights
        operator = source.operator({NOMINAL: [tissue]})
        doses_gy = operator.forward(weights).sum(axis=0)[operator.rows(NOMINAL, tissue)]
        gy_l = float(doses_gy @ tissue.shares * tissue.share_cc / 1000)
        value = scored.objective(scored.operator(source)).value(weights)
        return Outcome(float(value + per_gy_l * gy_l), gy_l, weights)


class Trials:
    """Runs each trial once. A set starts from its beams' own plans, so order does not matter."""

    def __init__(self, study: Study, mode: str, purpose: Purpose) -> None:
        """The study has the objectives that are solved for."""
        self._study, self._purpose = study, purpose
        self._pln = _on_tables(study.toolkit_plan(mode=mode, **self._purpose.options))
        self._route = engine_for(self._pln).route(study.case.ct)
        if self._route.calculation is not BEAM_TABLES:
            raise InputError("Choosing the beams needs beam tables, which this dose engine lacks.")
        self._beams: dict[Direction, TableBeams] = {}
        self.outcomes: dict[_Key, Outcome] = {}

    def run(self, sets: Sequence[Beams], iterations: int, kept: Checkpoints) -> list[Outcome]:
        if shared := [beams for beams in sets if len(beams) > 1]:
            self.run([(one,) for beams in shared for one in beams], THOROUGH, kept)
        keys = [(beams, iterations) for beams in sets]
        missing = [key for key in dict.fromkeys(keys) if not self._recall(key, kept)]
        with hushed():
            self._place([one for beams, _ in missing for one in beams])
            outcomes = map_scenarios(_Trial.run, self._trials(missing))
            for key, outcome in zip(missing, outcomes, strict=True):
                logger.debug("Trial %s: %.6g, %.1f Gy L", _name(key), *outcome[:2])
                kept.save_numbers(_name(key), **outcome._asdict())
                self.outcomes[key] = outcome
        return [self.outcomes[key] for key in keys]

    def _recall(self, key: _Key, kept: Checkpoints) -> bool:
        """Say if a trial has been run, now or by an earlier command."""
        if key not in self.outcomes and (stored := kept.load_numbers(_name(key), *Outcome._fields)):
            self.outcomes[key] = Outcome(float(stored[0]), float(stored[1]), stored[2])
        return key in self.outcomes

    def _trials(self, keys: Sequence[_Key]) -> Iterator[_Trial]:
        for beams, iterations in keys:
            source, start = JoinedBeams([self._beams[one] for one in beams]), None
            if len(beams) > 1:
                alone = [self.outcomes[(one,), THOROUGH].weights for one in beams]
                start = np.concatenate(alone) / len(beams)
            yield _Trial(self._problem.with_beams(source), source, start, iterations)

    def _place(self, directions: Sequence[Direction]) -> None:
        new = [one for one in dict.fromkeys(directions) if one not in self._beams]
        case, route = self._study.case, self._route
        for some in (new[first : first + MAX_BEAMS] for first in range(0, len(new), MAX_BEAMS)):
            pln = with_directions(self._pln, some)
            stf = generate_stf(case.ct, case.cst, pln)
            source = engine_for(pln).dose_source(case.ct, case.cst, stf, route)
            assert isinstance(source, TableSource)
            self._beams |= zip(some, source.one_by_one(), strict=True)
            errors, images = scenarios_of(pln), series_of(pln)
            self._dij = ScenarioDij.of(source, errors, stf, case.ct.grid, route, images)

    @cached_property
    def _problem(self) -> _Problem:
        purpose, anatomy = self._purpose, self._study.anatomy
        formulator = Formulator(purpose.solved, self._dij, self._pln)
        solved = without_limits(formulator.sketch(purpose.solved))
        scored = under_errors(without_limits(formulator.sketch(purpose.scored)))
        for formulation in (solved, scored):
            formulation.request()  # So that all trials share the points that a mode adds.
        healthy = anatomy.patient.without(anatomy.targets)
        if not healthy.count:
            raise InputError("Choosing the beams needs an outer contour around the targets.")
        tissue = formulator.samples.scattered("tissue", False, healthy, SKETCH)
        return _Problem(solved, scored, tissue, purpose.per_gy_l)


def _on_tables(pln: Plan) -> Plan:
    """Return the plan with wide spots on beam tables, however the real one is calculated."""
    dose = scenario_settings(pln, fast=True)
    dose = {key: dose[key] for key in dose if key not in ("exact", "dose_grid")}
    spacing_mm = min(_WIDENING * pln.prop_stf["bixel_width"], MAX_SPOT_MM)
    spots = pln.prop_stf | {"bixel_width": spacing_mm}
    return pln.model_copy(update={"prop_dose_calc": dose, "prop_stf": spots})


def _name(key: _Key) -> str:
    beams, iterations = key
    return f"beams.{iterations}_" + "_".join(f"{gantry:g}x{couch:g}" for gantry, couch in beams)
