"""Trial plans: wide spots, few points and few iterations, for any set of directions."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyRadPlan import Plan, generate_stf

from ...beams.directions import Direction, listed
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
from ...toolkit.spots.generator import MAX_SPOT_MM
from ...toolkit.stf import with_directions
from .purpose import Purpose, under_errors, without_limits

logger = logging.getLogger(__name__)

#: The iterations of a trial.
QUICK, THOROUGH = 10, 50

#: A trial's spots are this many times as far apart as the plan's.
_WIDENING = 1.5

Beams = tuple[Direction, ...]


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
        self._study, self._purpose = study, purpose
        self._pln = _on_tables(study.toolkit_plan(mode=mode, **self._purpose.options))
        self._route = engine_for(self._pln).route(study.case.ct)
        if self._route.calculation is not BEAM_TABLES:
            raise InputError("Choosing the beams needs beam tables, which this dose engine lacks.")
        self._beams: dict[Direction, TableBeams] = {}
        self.outcomes: dict[tuple[Beams, int], Outcome] = {}

    def run(self, sets: Sequence[Beams], iterations: int, kept: Checkpoints) -> list[Outcome]:
        if shared := [beams for beams in sets if len(beams) > 1]:
            self.run([(one,) for beams in shared for one in beams], THOROUGH, kept)
        wanted = [
            key
            for beams in dict.fromkeys(sets)
            if (key := (beams, iterations)) not in self.outcomes
        ]
        for key in wanted:
            if stored := kept.load_numbers(_name(*key), *Outcome._fields):
                self.outcomes[key] = Outcome(float(stored[0]), float(stored[1]), stored[2])
        missing = [key for key in wanted if key not in self.outcomes]
        with hushed():
            self._place([one for beams, _ in missing for one in beams])
            for key, outcome in zip(
                missing, map_scenarios(_Trial.run, self._trials(missing)), strict=True
            ):
                logger.debug(
                    "%s, %d iterations: %.6g, %.1f Gy L", listed(key[0]), key[1], *outcome[:2]
                )
                kept.save_numbers(_name(*key), **outcome._asdict())
                self.outcomes[key] = outcome
        return [self.outcomes[beams, iterations] for beams in sets]

    def _trials(self, keys: Sequence[tuple[Beams, int]]) -> Iterator[_Trial]:
        for beams, iterations in keys:
            source, start = JoinedBeams([self._beams[one] for one in beams]), None
            if len(beams) > 1:
                alone = [self.outcomes[(one,), THOROUGH].weights for one in beams]
                start = np.concatenate(alone) / len(beams)
            yield _Trial(self._problem.with_beams(source), source, start, iterations)

    def _place(self, directions: Sequence[Direction]) -> None:
        if not (new := [one for one in dict.fromkeys(directions) if one not in self._beams]):
            return
        case, pln = self._study.case, with_directions(self._pln, new)
        stf = generate_stf(case.ct, self._purpose.solved, pln)
        source = engine_for(pln).dose_source(case.ct, case.cst, stf, self._route)
        assert isinstance(source, TableSource)
        self._beams |= zip(new, source.one_by_one(), strict=True)
        self._dij = ScenarioDij.of(
            source, scenarios_of(pln), stf, case.ct.grid, self._route, series_of(pln)
        )

    @cached_property
    def _problem(self) -> _Problem:
        purpose, anatomy = self._purpose, self._study.anatomy
        formulator = Formulator(purpose.solved, self._dij, self._pln)
        solved = without_limits(formulator.sketch(purpose.solved))
        scored = under_errors(without_limits(formulator.sketch(purpose.scored)))
        for formulation in (solved, scored):
            formulation.request()  # So that all trials share the points that a mode adds.
        tissue = formulator.samples.scattered(
            "tissue", False, anatomy.patient.without(anatomy.targets), SKETCH
        )
        return _Problem(solved, scored, tissue, purpose.per_gy_l)


def _on_tables(pln: Plan) -> Plan:
    """Return the plan with wide spots on beam tables, however the real one is calculated."""
    dose = scenario_settings(pln, fast=True)
    dose = {key: dose[key] for key in dose if key not in ("exact", "dose_grid")}
    spots = pln.prop_stf | {
        "bixel_width": min(_WIDENING * pln.prop_stf["bixel_width"], MAX_SPOT_MM)
    }
    return pln.model_copy(update={"prop_dose_calc": dose, "prop_stf": spots})


def _name(beams: Beams, iterations: int) -> str:
    return f"beams.{iterations}_" + "_".join(f"{gantry:g}x{couch:g}" for gantry, couch in beams)
