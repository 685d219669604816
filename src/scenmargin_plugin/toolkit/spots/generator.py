"""What both spot generators share."""

from abc import abstractmethod
from itertools import cycle
from typing import Any, ClassVar

import numpy as np
from pyRadPlan import (
    CT,
    Plan,
    SteeringInformation,
    StructureSet,
    validate_cst,
    validate_ct,
    validate_pln,
)
from pyRadPlan.geometry.lps import get_beam_rotation_matrix
from pyRadPlan.stf import Beam, Ray
from pyRadPlan.stf.generators import StfGeneratorExternalBeamRayBixel

from ...physics.beams.position import from_room
from ...runtime.arrays import Floats
from ...text.messages import InputError, match_name
from ..anatomy import in_play, region_of
from ..case import position_of
from ..density import GIVEN, counts_outside
from ..images import unfolded
from ..machines.plans import machine_of

MAX_BEAMS = 72
MAX_SPOT_MM, MAX_DEGREES = 100.0, 3600.0


class CheckedGenerator(StfGeneratorExternalBeamRayBixel):
    """Checks its settings and the case, and reads the angles as the treatment room's."""

    settings: ClassVar[tuple[str, ...]] = (
        "generator",
        "gantry_angles",
        "couch_angles",
        "iso_center",
        "bixel_width",
    )

    iso_center: Any

    def __init__(self, pln: Plan) -> None:
        self._pln = validate_pln(pln)
        for name in self._pln.prop_stf:
            match_name(name, self.settings, "setting in prop_stf:")
        super().__init__(pln)
        self._machine_used = machine_of(self._pln)
        given = self._pln.prop_stf
        gantry = np.array(given.get("gantry_angles", 0), dtype=np.float64, ndmin=1)
        couch = np.array(given.get("couch_angles", 0 * gantry), dtype=np.float64, ndmin=1)
        if not (0 < len(gantry) == len(couch) <= MAX_BEAMS and np.isfinite(gantry + couch).all()):
            raise InputError(
                f"Each of 1 to {MAX_BEAMS} beams needs a gantry and a couch angle; got gantry "
                f"{gantry.tolist()} and couch {couch.tolist()}."
            )
        if np.abs([gantry, couch]).max() > MAX_DEGREES:
            raise InputError(f"A beam's angle is beyond the limit of {MAX_DEGREES:g} degrees.")
        if not 0 < self.bixel_width <= MAX_SPOT_MM:
            raise InputError(
                f"The spot spacing must be above 0 and at most {MAX_SPOT_MM:g} mm, not "
                f"{self.bixel_width}."
            )
        if self.iso_center is not None and np.size(self.iso_center) not in (3, 3 * len(gantry)):
            raise InputError(f"Give one isocentre, or one for each of the {len(gantry)} beams.")
        self._room_angles = list(zip(gantry.tolist(), couch.tolist(), strict=True))

    def generate(self, ct: Any, cst: Any) -> SteeringInformation:
        ct, cst, self._pln = unfolded(validate_ct(ct), validate_cst(cst), self._pln)
        playing = in_play(cst, self._pln.prop_opt.get("ignore_idle", False))
        if not (targets := [voi for voi in playing.vois if voi.voi_type == "TARGET"]):
            raise InputError("No structure is a target, so there is nowhere to place spots.")
        if not any(region_of(voi).count for voi in targets):
            raise InputError(f"The target {targets[0].name!r} is empty.")
        given = playing.target_center_of_mass() if self.iso_center is None else self.iso_center
        centres_mm = np.array(given, dtype=np.float64).reshape(-1, 3)
        self.prepare(ct, cst, targets, centres_mm.mean(axis=0))
        beams, machine = [], self._machine_used
        for angles, centre_mm in zip(self._room_angles, cycle(centres_mm)):
            gantry, couch = from_room(position_of(ct), *angles)
            source_mm = np.array([0.0, -machine.sad_mm, 0.0])
            beam = Beam(
                gantry_angle=gantry,
                couch_angle=couch,
                bixel_width=self.bixel_width,
                radiation_mode=self.radiation_mode,
                machine=machine.label,
                sad=machine.sad_mm,
                iso_center=centre_mm.copy(),
                source_point_bev=source_mm,
                source_point=get_beam_rotation_matrix(gantry, couch) @ source_mm,
                rays=[],
                use_given_eq_density_cube=bool(self._pln.prop_dose_calc.get(GIVEN)),
                ignore_outside_densities=not counts_outside(self._pln.prop_dose_calc),
            )
            beams.append(beam.model_copy(update={"rays": self.rays_of(beam)}))
        return SteeringInformation(beams=beams)

    @abstractmethod
    def prepare(self, ct: CT, cst: StructureSet, targets: list[Any], centre_mm: Floats) -> None:
        """Find what all beams need. The patient turns about `centre_mm`."""

    @abstractmethod
    def rays_of(self, beam: Beam) -> list[Ray]:
        """Place the spots of a beam that has none yet."""
