"""The values that goals will be judged on, as a search reads them."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from pyRadPlan import SteeringInformation

from ..model.goals.goal import Goal, Readings, of_dose, of_let
from ..model.sampling import Sampling
from ..model.scenarios import NOMINAL
from ..runtime.arrays import Floats
from .evaluator import Evaluator
from .quantities.let import LetReader
from .quantities.probabilities import SimulatedCourses, indices_of

#: Takes one plan's weights, and gives each goal's value.
GoalReader = Callable[[Floats], list[float]]

_Part = Callable[[Floats], dict[Goal, float]]


def goal_readers(
    evaluator: Evaluator, stf: SteeringInformation, goals: Sequence[Goal]
) -> Callable[[Sampling], GoalReader]:
    """Return what gives the reader for a sampling of points."""
    doses = _dose_readers(evaluator, stf, of_dose(goals)) if of_dose(goals) else None
    # Few of a structure's points may count toward its LET, so those are always read closely.
    lets = [_let_reader(evaluator, stf, of_let(goals))] if of_let(goals) else []

    @cache
    def reader(sampling: Sampling) -> GoalReader:
        parts = [doses(sampling), *lets] if doses else lets

        def read(weights: Floats) -> list[float]:
            values = {goal: value for part in parts for goal, value in part(weights).items()}
            return [values[goal] for goal in goals]

        return read

    return reader


def _dose_readers(
    evaluator: Evaluator, stf: SteeringInformation, goals: Sequence[Goal]
) -> Callable[[Sampling], _Part]:
    bases, chances = {goal.basis for goal in goals}, [g for g in goals if g.basis == "courses"]
    in_courses = SimulatedCourses(evaluator).reader(stf, chances) if chances else lambda _: {}
    scenarios = [NOMINAL] if bases <= {"nominal", "courses"} else None
    voxelwise = bool(bases & {"vwmin", "vwmax"})

    def reader(sampling: Sampling) -> _Part:
        in_scenarios = evaluator.reader(stf, indices_of(goals), sampling, voxelwise, scenarios)

        def read(weights: Floats) -> dict[Goal, float]:
            readout, courses = in_scenarios(weights[None]), in_courses(weights[None])
            return {
                goal: goal.value(
                    Readings(
                        readout.values(*key)[0],
                        readout.overall[goal.structure].extreme_indices[goal.index][0],
                        courses[key][0] if key in courses else None,
                    )
                )
                for goal in goals
                for key in [(goal.structure, goal.index)]
            }

        return read

    return reader


def _let_reader(evaluator: Evaluator, stf: SteeringInformation, goals: Sequence[Goal]) -> _Part:
    study, planning = evaluator.study, evaluator.planning_ct(stf)
    images = [planning._replace(scenarios=[NOMINAL])]
    if any(goal.basis == "worst" for goal in goals):
        images = [planning, *evaluator.other_images(stf)]
    readers = [LetReader(doses, study.tissue, indices_of(goals)) for doses in images]

    def read(weights: Floats) -> dict[Goal, float]:
        found = [reader(study.rbe * weights[None]) for reader in readers]
        return {
            goal: goal.value(Readings(np.hstack([f[goal.structure, goal.index][0] for f in found])))
            for goal in goals
        }

    return read
