"""What both spot generators share."""

from typing import Any, ClassVar

import numpy as np
import SimpleITK as sitk
from pyRadPlan import Plan, validate_pln
from pyRadPlan.stf.generators import StfGeneratorExternalBeamRayBixel

from ...beams.position import from_room
from ...core.messages import InputError, match_name
from ..anatomy import in_play, union_mask
from ..case import position_of
from ..images import unfolded
from ..machines.plans import machine_of
from ..machines.stock import StockMachine, built_in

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
        self._own_machine = own = machine_of(self._pln)
        # All that the toolkit's generator takes from a machine is its name and its source.
        stock = own if isinstance(own, StockMachine) else built_in(own.radiation)
        self.machine = stock.data.model_copy(update={"name": own.label, "sad": own.sad_mm})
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
        if (iso_mm := given.get("iso_center")) is not None and np.size(iso_mm) not in (
            3,
            3 * len(gantry),
        ):
            raise InputError(f"Give one isocentre, or one for each of the {len(gantry)} beams.")
        self._room_angles = list(zip(gantry.tolist(), couch.tolist(), strict=True))

    def generate(self, ct: Any, cst: Any) -> Any:
        ct, cst, self._pln = unfolded(ct, cst, self._pln)
        return super().generate(ct, cst)

    def _initialize_patient_geometry(self) -> None:
        angles = [from_room(position_of(self._ct), *pair) for pair in self._room_angles]
        self.gantry_angles, self.couch_angles = map(list, zip(*angles, strict=True))
        cst = in_play(self._cst, self._pln.prop_opt.get("ignore_idle", False))
        if not (targets := [voi for voi in cst.vois if voi.voi_type == "TARGET"]):
            raise InputError("No structure is a target, so there is nowhere to place spots.")
        self._target_mask, self._target_names = union_mask(targets), [voi.name for voi in targets]
        if not sitk.GetArrayViewFromImage(self._target_mask).any():
            raise InputError(f"The target {targets[0].name!r} is empty.")
        if self.iso_center is None:
            self.iso_center = cst.target_center_of_mass()

    def _generate_source_geometry(self) -> Any:
        self.console_progress = False
        return {"beams": super()._generate_source_geometry()}
