"""The trial plans of one search. Each is run once, and kept for a command that carries on."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from ...model.case import Case
from ...model.region import Region, slices
from ...model.sampling import SKETCH
from ...objectives.formulation import Formulation
from ...physics.beams.directions import Direction, listed
from ...runs.checkpoints import Checkpoints, digest
from ...runtime.arrays import Floats
from ...runtime.parallel import map_scenarios
from ...solver.multipliers import LONG_ROUND
from ...study.objectives import organs
from ...study.study import Study
from ...text.messages import InputError, hushed
from ..constraints import goal_statements
from .pool import BeamPool
from .purpose import ForGoals, SteeredSet, purpose_of
from .reading import TrialReader
from .trial import HealthyTissue, Trial, TrialResult, to_score, to_solve

logger = logging.getLogger(__name__)

#: The iterations of screening a set, and of any other trial that has no rounds.
_SCREENING = 10
_THOROUGH = 50

#: A shortlist has the best set for each of these weights of the objectives against the tissue,
#: since screening cannot tell how hard the goals will be to meet.
_WEIGHTS = (1.0, 0.3, 0.1)

#: The rounds of steering. After some, only so many of the sets that compete go on.
_ROUNDS = 6
_ROUNDS_FOR_ALL = 4
_FINALISTS = 2
#: An organ's mean dose counts as that of so many litres of other tissue; all together at most so.
_ORGAN_L = 0.5
_ALL_ORGANS_L = 3.0
_BONE_HU = 130

BeamSet = tuple[Direction, ...]


class Trials:
    """A set starts from the plans of its beams alone, so the order of trials does not matter."""

    def __init__(self, study: Study, mode: str) -> None:
        self.purpose = purpose = purpose_of(study)
        #: It has the objectives of the trials, in which a goal may name a further target.
        self.study = study.with_case(study.case.with_objectives(purpose.solved))
        self._pool = BeamPool(self.study, study.setup_for(mode, **purpose.options))
        self._outcomes: dict[tuple[BeamSet, int], TrialResult] = {}
        self._costs: dict[BeamSet, float] = {}

    def __len__(self) -> int:
        """The number of sets that have been tried."""
        return len({*self._costs, *(beams for beams, _ in self._outcomes)})

    def cost_alone(self, direction: Direction) -> float | None:
        """Return that of one beam without any steering, if it has been tried."""
        outcome = self._outcomes.get(((direction,), _THOROUGH))
        return outcome and outcome.value + self.purpose.price * outcome.integral_dose

    def shortlist(self, sets: Sequence[BeamSet], kept: Checkpoints) -> list[BeamSet]:
        """Return the few sets that look best in screening, the most promising first."""
        outcomes = self._run(sets, _SCREENING if len(sets[0]) > 1 else _THOROUGH, kept)
        values, integral_doses = np.array([outcome[:2] for outcome in outcomes]).T
        picked: list[int] = []
        for weight in _WEIGHTS[: len(sets)]:
            costs = weight * values + self.purpose.price * integral_doses
            costs[picked] = np.inf
            picked.append(int(costs.argmin()))
        return [sets[n] for n in picked]

    def costs(self, sets: Sequence[BeamSet], kept: Checkpoints) -> list[float]:
        """Return what each set costs at best. That compares between sets of any size."""
        if not isinstance(self.purpose, ForGoals):
            return [outcome.value for outcome in self._run(sets, _THOROUGH, kept)]
        for beams in set(sets) - self._costs.keys():
            if stored := kept.load_numbers(_name(beams), "cost"):
                self._costs[beams] = float(stored[0])
        self._run_alone(sets, kept)
        with hushed():
            new = {b: self._steered(b, self.purpose) for b in sets if b not in self._costs}
            self._steer(new)
        for beams, steered in new.items():
            logger.info("Beams: the cost of %s is %.4g", listed(beams), steered.cost)
            kept.save_numbers(_name(beams), cost=steered.cost)
            self._costs[beams] = steered.cost
        return [self._costs[beams] for beams in sets]

    def _steer(self, steered_sets: dict[BeamSet, SteeredSet]) -> None:
        running = list(steered_sets.items())
        for done in range(_ROUNDS):
            if done == _ROUNDS_FOR_ALL:
                running = sorted(running, key=lambda pair: pair[1].cost)[:_FINALISTS]
            outcomes = map_scenarios(Trial.run, (steered.next_trial() for _, steered in running))
            for (beams, steered), outcome in zip(running, outcomes, strict=True):
                steered.take(outcome)
                logger.debug("%s, round %d: %.6g", listed(beams), done + 1, steered.cost)

    def _steered(self, beams: BeamSet, purpose: ForGoals) -> SteeredSet:
        source, formulator, goals = self._pool.joined(beams), self._pool.formulator, purpose.goals
        clouds = {g.structure: formulator.samples.cloud(g.structure, SKETCH) for g in goals}
        read = TrialReader(
            self.study, goals, clouds, formulator.context.scenarios.with_nominal, source
        )
        found = purpose.objectives
        constraints = [goal_statements(goal, found.dose_gy, formulator, SKETCH) for goal in goals]
        minimised = formulator.formulate(found.minimised, SKETCH)
        replace(minimised, goals=list(chain(*constraints))).request()  # See `_trial`.
        first = self._trial(beams, self._start(beams), LONG_ROUND, minimised)
        return SteeredSet(first, constraints, found, read)

    def _run_alone(self, sets: Sequence[BeamSet], kept: Checkpoints) -> None:
        self._run([(one,) for beams in sets for one in beams], _THOROUGH, kept)

    def _run(
        self, sets: Sequence[BeamSet], iterations: int, kept: Checkpoints
    ) -> list[TrialResult]:
        if len(sets[0]) > 1:
            self._run_alone(sets, kept)
        known = self._outcomes
        for key in {(beams, iterations) for beams in sets} - known.keys():
            if stored := kept.load_numbers(_name(*key), *TrialResult._fields):
                known[key] = TrialResult(float(stored[0]), float(stored[1]), stored[2])
        new = [beams for beams in dict.fromkeys(sets) if (beams, iterations) not in known]
        with hushed():
            self._pool.place(one for beams in new for one in beams)
            outcomes = map_scenarios(Trial.run, (self._unsteered(b, iterations) for b in new))
            for beams, outcome in zip(new, outcomes, strict=True):
                logger.debug("%s, %d steps: %.6g, %.1f", listed(beams), iterations, *outcome[:2])
                kept.save_numbers(_name(beams, iterations), **outcome._asdict())
                known[beams, iterations] = outcome
        return [known[beams, iterations] for beams in sets]

    def _start(self, beams: BeamSet) -> Floats:
        alone = [self._outcomes[(one,), _THOROUGH].weights for one in beams]
        return np.concatenate(alone) / len(beams)

    def _unsteered(self, beams: BeamSet, iterations: int) -> Trial:
        start = self._start(beams) if len(beams) > 1 else None
        return self._trial(beams, start, iterations, *self._first_sketches)

    def _trial(
        self,
        beams: BeamSet,
        start: Floats | None,
        iterations: int,
        solved: Formulation,
        scored: Formulation | None = None,
    ) -> Trial:
        source = self._pool.joined(beams)
        solved.request()  # So that all trials share the points that a mode adds.
        context = solved.context.with_beams(source)
        formulations = to_solve(solved, context), scored and to_score(scored, context)
        return Trial(*formulations, self._tissue, source, start, iterations)

    @cached_property
    def _first_sketches(self) -> tuple[Formulation, Formulation]:
        sketch = partial(self._pool.formulator.formulate, sampling=SKETCH)
        return sketch(self.purpose.solved), sketch(self.purpose.scored)

    @cached_property
    def _tissue(self) -> HealthyTissue:
        anatomy, samples = self.study.anatomy, self._pool.formulator.samples
        if not (healthy := anatomy.patient.without(anatomy.targets)).count:
            raise InputError("Choosing the beams needs an outer contour around the targets.")
        litres = {samples.scattered("tissue", False, healthy, SKETCH): healthy.volume_cc / 1000}
        parts = {
            name: anatomy[name].without(anatomy.targets) for name in _soft_organs(self.study.case)
        }
        spared = {
            name: part for name, part in parts.items() if part.count and name not in anatomy.outer
        }
        for name, part in spared.items():
            cloud = samples.scattered(name, False, part, SKETCH)
            share = part.count / anatomy[name].count  # What lies in a target cannot be spared.
            litres[cloud] = share * min(_ORGAN_L, _ALL_ORGANS_L / len(spared))
        return HealthyTissue(litres, self.purpose.power)


def _soft_organs(case: Case) -> list[str]:
    """A planner gladly enters through a bone such as a hip, unless a goal speaks for it."""

    def median_hu(region: Region) -> float:
        return float(np.median(case.hu[slices(region.low, region.high)][region.mask]))

    return [name for name in organs(case) if median_hu(case.regions[name]) < _BONE_HU]


def _name(*key: object) -> str:
    return f"beams.{digest(key)}"
