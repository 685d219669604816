"""Robustness modes: the ways in which scenarios combine into an objective. One kind a file."""

from ...model.objective import ACROSS_SCENARIOS
from ...text.messages import match_name
from .across_scenarios import AcrossScenarios
from .base import Mode
from .beam_specific import BeamSpecificMargin
from .expected_dose import ExpectedDose
from .expected_value import ExpectedValue
from .geometric import GeometricMargin, Nominal
from .radiological import RadiologicalMargin
from .scenario_margin import ScenarioMargin
from .voxelwise import VoxelwiseWorstCase
from .worst_case import WorstCase

MODES: dict[str, Mode] = {
    "nominal": Nominal(),
    "geometric_margin": GeometricMargin(),
    "scenario_margin": ScenarioMargin(),
    "beam_specific_margin": BeamSpecificMargin(),
    "radiological_margin": RadiologicalMargin(),
    "expected_value": ExpectedValue(),
    "expected_quantity": ExpectedDose(),
    "worst_case": WorstCase(each_objective=False),
    "objectivewise_worst_case": WorstCase(each_objective=True),
    "voxelwise_worst_case": VoxelwiseWorstCase(inverse=False),
    "voxelwise_worst_case_inverse": VoxelwiseWorstCase(inverse=True),
    ACROSS_SCENARIOS: AcrossScenarios(),
}

MATRAD_NAMES = {
    "none": "nominal",
    "STOCH": "expected_value",
    "COWC": "worst_case",
    "OWC": "objectivewise_worst_case",
    "VWWC": "voxelwise_worst_case",
    "VWWC_INV": "voxelwise_worst_case_inverse",
}

#: What pyRadPlan calls them, where that differs.
TOOLKIT_NAMES = {
    "composite_worst_case": "worst_case",
    "objective_worst_case": "objectivewise_worst_case",
    "voxel_worst_case": "voxelwise_worst_case",
    "voxel_worst_case_inverted": "voxelwise_worst_case_inverse",
}


def available_modes() -> list[str]:
    """Return the names of the robustness modes.

    Examples
    --------
    >>> available_modes()[:3]
    ['nominal', 'geometric_margin', 'scenario_margin']
    """
    return [name for name in MODES if name != ACROSS_SCENARIOS]


def mode_name(name: str, *further: str) -> str:
    """Return the plugin's name for a mode that may be given by matRad's or the toolkit's."""
    aliases = MATRAD_NAMES | TOOLKIT_NAMES
    known = match_name(str(name), [*available_modes(), *further, *aliases], "mode")
    return aliases.get(known, known)
