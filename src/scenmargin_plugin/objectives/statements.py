"""A goal as constraints on the dose, in the way that each mode states it."""

from typing import NamedTuple

from .modes.base import Mode, ModeContext, ObjectiveTerm
from .modes.one_scenario import OneScenario
from .modes.voxelwise import VoxelwiseWorstCase


class Statement(NamedTuple):
    """One constraint. Its statistic times its priority is in percent, and higher is worse."""

    term: ObjectiveTerm
    mode: Mode


def stated(
    term: ObjectiveTerm, at_least: bool, mode: Mode, context: ModeContext
) -> list[Statement]:
    """A margin states a goal once, on its weighted points, and the PTV on the nominal dose.

    A voxelwise mode takes each point's worst dose. The others state it in each scenario.
    """
    if isinstance(mode, VoxelwiseWorstCase):
        return [Statement(term, VoxelwiseWorstCase(at_least != term.structure.is_target))]
    if mode.weights_voxels or not mode.reads_scenarios:
        return [Statement(term, mode)]
    return [Statement(term, OneScenario(scenario)) for scenario in context.scenarios.scenarios]
