"""Where an optimisation reads its doses, and from what."""

from enum import Enum, auto
from typing import NamedTuple

from pyRadPlan.core import Grid

from ...text.messages import InputError, notify

#: The step of the default sampling, and of the dose grid that goes with it.
FINE_MM = 2.5

#: The spacing of a machine's Bragg peaks in depth.
_LAYERS_MM = 3.0


class Calculation(Enum):
    BEAM_TABLES = auto()
    #: Each spot's dose in each voxel, by the plugin's loops or by one of the toolkit's engines.
    SPOT_BY_SPOT = auto()
    #: The paper's dose models, which exist only on the CT's own grid, and in water.
    PAPER = auto()


class SampledAt(Enum):
    VOXELS = auto()
    #: Points scattered inside the structures.
    POINTS = auto()


BEAM_TABLES, SPOT_BY_SPOT, PAPER = Calculation
VOXELS, POINTS = SampledAt


class Route(NamedTuple):
    grid: Grid
    calculation: Calculation = SPOT_BY_SPOT
    sampling: SampledAt = VOXELS
    #: True for a `Dij` of the toolkit's that holds matrices of dose times LET.
    stores_let: bool = False

    @property
    def step_mm(self) -> float:
        return float(max(self.grid.resolution.values()))


def mention_coarse_grid(route: Route, spot_mm: float) -> None:
    """Warn where a grid has under two points for each spot, or under one for each layer."""
    if route.step_mm > min(max(spot_mm / 2, FINE_MM), _LAYERS_MM):
        notify(
            f"The {route.step_mm:g} mm dose grid is too coarse for the spots: the optimiser can "
            f"leave too much or too little dose between its points. Use a grid of {FINE_MM:g} mm, "
            "or with the default engine set none."
        )


def check_takes_images(route: Route) -> None:
    if (route.calculation, route.sampling) != (BEAM_TABLES, POINTS):
        raise InputError(
            "Planning on several images needs the default engine and no dose grid. Any other plan "
            "can still be evaluated on them."
        )
