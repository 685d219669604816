"""What trial plans are solved for, and what they are then compared by."""

from collections.abc import Sequence
from typing import Any

from ...model.objective import Objective
from ...study.study import Study
from ..objectives import GoalObjectives

#: The pressure of every goal before any steering.
FIRST_PRESSURE = 2.0

#: The dose, as a share of the prescription, in the tissue that a wider margin takes in. It turns
#: the price of a squared Gy into that of a Gy.
_MARGINAL_DOSE = 0.8


class ForObjectives:
    """The user's own objectives, whose value is the cost."""

    name = "objectives"

    def __init__(self, study: Study) -> None:
        #: The objectives that trials are solved for, and those that they are scored by.
        self.solved: Sequence[Objective] = study.case.objectives
        self.scored = study.case.objectives
        #: What the objectives need of the `ProblemOptions`.
        self.options: dict[str, Any] = {}
        #: The `HealthyTissue`'s power, and the price of a unit of its integral dose.
        self.power, self.price = 1, 0.0


class ForGoals(ForObjectives):
    """The objectives of `meet_goals`. The dose outside the targets is scored as it is reported.

    Only with photons does that hardly depend on the beams, and so it stays squared.
    """

    name = "goals"

    def __init__(self, study: Study, mode: str) -> None:
        asked = study.with_settings(meet_goals=True) if study.settings.goals else study
        self.objectives, self._mode = (found := GoalObjectives(asked)), mode
        self.goals, self.options = found.goals, found.options
        self.power = 2 if study.settings.radiation == "photons" else 1
        self.price = 1000 * found.per_cc * (_MARGINAL_DOSE * found.dose_gy) ** (2 - self.power)
        self.solved = self.steered([FIRST_PRESSURE] * len(self.goals))
        self.scored = tuple(objective for objective in self.solved if objective not in found.tissue)

    def steered(self, pressures: Sequence[float]) -> list[Objective]:
        """Return the objectives to solve for, at some pressures of the goals."""
        return [*self.objectives.at(pressures, self._mode), *self.objectives.against_hot_spots]


def purpose_of(study: Study, mode: str) -> ForObjectives:
    """Take the goals, unless the user has written objectives and no goals."""
    if study.settings.goals or study.settings.meet_goals or study.has_default_objectives:
        return ForGoals(study, mode)
    return ForObjectives(study)
