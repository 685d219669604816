"""The margins as the toolkit's robustness operators, and its operators as the plugin's modes."""

from typing import Any, ClassVar, NoReturn

from pyRadPlan.optimization.objectives import Objective
from pyRadPlan.optimization.robustness import NoRobustness, RobustnessOperator

from ...objectives.modes import ACROSS_SCENARIOS, MODES, TOOLKIT_NAMES, mode_name
from ...text.messages import InputError


class Margin(RobustnessOperator):
    """Only names a mode. An operator sees no voxels or beams, so the problem does the work."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._refuse()

    def _refuse(self, *args: Any) -> NoReturn:
        raise InputError(
            f"The robustness {self.name!r} needs the plugin's problem. Add the line "
            'pln.prop_opt = {"problem": "robust_fluence"}.'
        )

    evaluate = gradient = _refuse


class GeometricMarginOperator(Margin):
    name = matrad_name = "geometric_margin"
    label = "Geometric margin (PTV)"


class ScenarioMarginOperator(Margin):
    name = matrad_name = "scenario_margin"
    label = "Scenario margin"


class BeamSpecificMarginOperator(Margin):
    name = matrad_name = "beam_specific_margin"
    label = "Beam-specific margin"


class RadiologicalMarginOperator(Margin):
    name = matrad_name = "radiological_margin"
    label = "Radiological margin"


class NominalOperator(NoRobustness):
    """Keeps an objective out of the plan's mode, which one with the robustness "none" takes."""

    name: ClassVar[str] = "nominal"
    label = "None, whatever the plan's mode"


OPERATORS = (
    GeometricMarginOperator,
    ScenarioMarginOperator,
    BeamSpecificMarginOperator,
    RadiologicalMarginOperator,
    NominalOperator,
)


def mode_of(objective: Objective) -> str | None:
    """Return the mode that an objective asks for itself, if it does."""
    if objective.scenario_aware:
        return ACROSS_SCENARIOS
    if objective.robustness == "none":
        return None
    if (mode := TOOLKIT_NAMES.get(objective.robustness, objective.robustness)) not in MODES:
        raise InputError(
            f"The objective {objective.name!r} has the robustness {objective.robustness!r}, which "
            "the problem 'robust_fluence' does not know."
        )
    return str(mode)


def with_mode(objective: Objective, mode: str) -> Objective:
    """Return a copy with the robustness that stands for a mode."""
    operators, mode = {ours: theirs for theirs, ours in TOOLKIT_NAMES.items()}, mode_name(mode)
    return objective.model_copy(update={"robustness": operators.get(mode, mode)})
