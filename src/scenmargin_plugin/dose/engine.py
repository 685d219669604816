"""What makes the dose source of a case and its spots, and says what that source can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from ..model.case import Case
from ..model.dose_grid import check_dose_grid, dose_grid_over
from ..model.errors import ErrorModel
from ..model.geometry import VoxelGrid
from ..model.scenarios import ScenarioSet, Vector
from ..physics.densities import Densities
from ..physics.machines.base import Machine
from ..physics.paths import mention_doubtful_densities
from ..physics.spots.placing import SpotPlacer
from ..physics.spots.setup import BeamSetup, Coverage
from ..physics.spots.spots import Spots, Tuning
from ..runtime.arrays import Floats
from ..text.messages import InputError, notify
from .operator import DoseSource

#: The step of the default sampling, and of the dose grid that goes with it.
FINE_MM = 2.5
#: The spacing of a machine's Bragg peaks in depth.
_LAYERS_MM = 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class DoseEngine(ABC):
    """It knows what its sources can do before there is one, so the rest is refused at once."""

    #: True if the dose at any point, in any scenario and on any image, takes little time. Else it
    #: is known in the voxels of a grid.
    reads_any_point: ClassVar[bool] = False
    #: False if it takes all for water, and has no machine.
    models_patient: ClassVar[bool] = True

    densities: Densities
    #: The dose grid that the user has asked for, or only its spacing in mm.
    grid: VoxelGrid | Vector | None = None
    #: The spacing without that.
    usual_spacing_mm: float = FINE_MM
    #: True if plans are judged on it, and False if they are optimised on it.
    is_final: bool = False

    @abstractmethod
    def source(self, case: Case, spots: Spots) -> DoseSource: ...

    @property
    def gives_let(self) -> bool:
        return False

    @property
    def scatters_points(self) -> bool:
        """True if structures are read at scattered points, and False for the grid's voxels."""
        return self.is_final or (self.reads_any_point and self.grid is None)

    def grid_for(self, case: Case) -> VoxelGrid:
        grid = self.grid or (self.usual_spacing_mm,) * 3
        if not isinstance(grid, VoxelGrid):
            grid = dose_grid_over(case.grid, grid)
        check_dose_grid(grid)
        return grid

    def on_tables(self) -> "DoseEngine":
        """Return the beam tables that can stand for it, or else itself."""
        return self

    def final(self, eval_mm: float) -> "DoseEngine":
        """Return the engine that judges its plans, with cubes of this spacing."""
        return replace(self, grid=(eval_mm,) * 3, is_final=True)

    def place_spots(self, case: Case, setup: BeamSetup, coverage: Coverage) -> Spots:
        return SpotPlacer(case, setup, coverage, self.densities).spots()

    def spot_sigmas_mm(self, machine: Machine, tuning: Tuning) -> Floats:
        """Return the two sigmas of a spot in air, at the isocentre."""
        return machine.sigmas_mm(tuning.energy_mev, tuning.shifter, focus=tuning.focus)

    def check_takes_images(self) -> None:
        if not (self.reads_any_point and self.scatters_points):
            raise InputError(
                "Planning on several images needs the default engine and no dose grid. Any other "
                "plan can still be evaluated on them."
            )

    def mention_doubts(self, case: Case, spots: Spots) -> None:
        """Say where the densities are probably not what the user takes them for."""
        mention_doubtful_densities(case, spots, self.densities)

    def mention_coarse_grid(self, case: Case, spots: Spots) -> None:
        """Warn where a grid has under two points for each spot, or under one for each layer."""
        step_mm = max(self.grid_for(case).spacing_mm)
        spot_mm = min(beam.spacing_mm for beam in spots.beams)
        if self.models_patient and step_mm > min(max(spot_mm / 2, FINE_MM), _LAYERS_MM):
            notify(
                f"The {step_mm:g} mm dose grid is too coarse for the spots: the optimiser can "
                f"leave too much or too little dose between its points. Use a grid of {FINE_MM:g} "
                "mm, or with the default engine set none."
            )


class SpotDoses(NamedTuple):
    """The doses of some spots, in the scenarios that a plan is to be made for."""

    engine: DoseEngine
    spots: Spots
    scenarios: ScenarioSet
    source: DoseSource

    @classmethod
    def of(cls, engine: DoseEngine, case: Case, spots: Spots, errors: ErrorModel) -> "SpotDoses":
        if case.further.images:
            engine.check_takes_images()
        engine.mention_doubts(case, spots)
        return cls(engine, spots, errors.on(case.further), engine.source(case, spots))
