"""The spot generators that the plugin registers."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from pyRadPlan import Plan, SteeringInformation, validate_cst, validate_ct, validate_pln
from pyRadPlan.stf.generators import StfGeneratorExternalBeamRayBixel

from ...dose.engine import DoseEngine
from ...dose.paper.engine import voxel_spots
from ...model.case import Case
from ...objectives.formulator import check_objectives
from ...objectives.setup import ProblemOptions
from ...physics.machines.base import RADIATION_MODES
from ...physics.spots.placing import SpotPlacer
from ...physics.spots.setup import BeamSetup, Coverage
from ...physics.spots.spots import Spots
from ...text.messages import match_name, notify
from ..engines.choice import engine_for
from ..machines.plans import machine_of
from ..problem.options import PROBLEM, RobustOptions
from ..setup import case_for, setup_from, with_quantities
from .convert import toolkit_stf

_FOR_IONS = ("longitudinal_spot_spacing", "range_shifter", "air_gap_mm")


class CheckedGenerator(StfGeneratorExternalBeamRayBixel):
    """Refuses an unknown setting, and reads the angles as the treatment room's."""

    settings: ClassVar[tuple[str, ...]] = (
        "generator",
        "gantry_angles",
        "couch_angles",
        "iso_center",
        "bixel_width",
    )

    def __init__(self, pln: Plan) -> None:
        self._pln = validate_pln(pln)
        given = self._pln.prop_stf
        for name in given:
            match_name(name, self.settings, "setting in prop_stf:")
        super().__init__(pln)
        gantry = np.array(given.get("gantry_angles", 0), dtype=float, ndmin=1)
        couch = np.array(given.get("couch_angles", 0 * gantry), dtype=float, ndmin=1)
        self._beams = BeamSetup(
            machine_of(self._pln),
            gantry.tolist(),
            couch.tolist(),
            given.get("lateral_spot_spacing", self.bixel_width),
            given.get("iso_center"),
            given.get("longitudinal_spot_spacing", BeamSetup.layer_spacing_mm),
            given.get("energy", BeamSetup.photon_energy_mv),
            given.get("range_shifter"),
            given.get("air_gap_mm"),
            given.get("focus"),
        )
        radiation = self._pln.radiation_mode
        for name in sorted(given.keys() & (_FOR_IONS if radiation == "photons" else {"energy"})):
            notify(f"The setting {name!r} in prop_stf has no effect on {radiation}.")

    def generate(self, ct: Any, cst: Any) -> SteeringInformation:
        pln, machine = self._pln, self._beams.machine
        case = case_for(validate_ct(ct), validate_cst(cst), pln)
        engine = engine_for(pln).inner(machine)
        is_robust = pln.prop_opt.get("problem") == PROBLEM
        setup = setup_from(
            pln, machine, engine, RobustOptions.of(pln) if is_robust else ProblemOptions()
        )
        if is_robust and case.objectives:
            check_objectives(with_quantities(case, pln), setup)
        if case.further.images:
            engine.check_takes_images()
        return toolkit_stf(self.place(case, setup.coverage(case), engine), engine.densities)

    @abstractmethod
    def place(self, case: Case, coverage: Coverage, engine: DoseEngine) -> Spots: ...


class ScenarioSpots(CheckedGenerator):
    """Places spots wherever the target is in any scenario, with a spot spacing to spare."""

    name = "Spots for every scenario"
    short_name = "scenario_spots"
    possible_radiation_modes: ClassVar[list[str]] = RADIATION_MODES
    settings = (*CheckedGenerator.settings, *_FOR_IONS, "lateral_spot_spacing", "energy", "focus")

    def place(self, case: Case, coverage: Coverage, engine: DoseEngine) -> Spots:
        return SpotPlacer(case, self._beams, coverage, engine.densities).spots()


class VoxelSpots(CheckedGenerator):
    """The paper's: a spot on every voxel within 2 cm of the target, from parallel rays."""

    name = "A spot on each voxel near the target"
    short_name = "voxel_spots"
    possible_radiation_modes: ClassVar[list[str]] = ["protons"]

    def place(self, case: Case, coverage: Coverage, engine: DoseEngine) -> Spots:
        return voxel_spots(case, self._beams, coverage.targets)
