"""The margins as the toolkit's robustness operators."""

from typing import Any, ClassVar, NoReturn

from pyRadPlan.optimization.robustness import NoRobustness, RobustnessOperator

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
