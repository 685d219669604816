"""Robustness modes: the ways in which scenarios combine into an objective. One kind a file."""

from ..core.messages import match_name
from .base import Mode
from .beam_specific import BeamSpecificMargin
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
    "worst_case": WorstCase(each_objective=False),
    "objectivewise_worst_case": WorstCase(each_objective=True),
    "voxelwise_worst_case": VoxelwiseWorstCase(inverse=False),
    "voxelwise_worst_case_inverse": VoxelwiseWorstCase(inverse=True),
}

MATRAD_NAMES = {
    "none": "nominal",
    "STOCH": "expected_value",
    "COWC": "worst_case",
    "OWC": "objectivewise_worst_case",
    "VWWC": "voxelwise_worst_case",
    "VWWC_INV": "voxelwise_worst_case_inverse",
}


def available_modes() -> list[str]:
    """Return the names of the robustness modes."""
    return list(MODES)


def mode_name(name: str) -> str:
    """Return the plugin's name for a mode that may be given by matRad's."""
    known = match_name(str(name), [*MODES, *MATRAD_NAMES], "mode")
    return MATRAD_NAMES.get(known, known)
