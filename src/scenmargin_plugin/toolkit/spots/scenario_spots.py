"""The spot generator that covers the target in every scenario."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import SimpleITK as sitk
from pyRadPlan import Plan, validate_pln
from pyRadPlan.stf import Beam, IonSpot, PhotonBixel, Ray

from ...beams.placement import Covered, Placement, spaced
from ...beams.tracing import depths_at
from ...core.arrays import Floats, Mask
from ...core.geometry import interpolate
from ...core.memory import require_memory
from ...core.messages import InputError, notify
from ...core.region import Region
from ...core.scenarios import Scenario
from ..anatomy import voxel_grid
from ..density import density_on, patient_of
from ..engines.base import RADIATION_MODES
from ..engines.choice import engine_for
from ..engines.tracer import Tracer
from ..problem.formulation import check_objectives, has_objectives
from ..problem.options import PROBLEM, RobustOptions
from ..scenarios.models import scenario_set
from ..stf import frame_of, make_ray, outline, turned
from .generator import CheckedGenerator

MAX_SPOTS = 1_000_000

#: What a pair of a ray and an energy takes while spots are placed, and a spot in the toolkit.
_BYTES_PER_PLACE, _BYTES_PER_SPOT = 40, 3000


class ScenarioSpots(CheckedGenerator):
    """Places spots wherever the target is in any scenario, with a spot spacing to spare all round.

    Depths come from the densities that the dose engine uses, so the two agree on every range.
    """

    name = "Spots for every scenario"
    short_name = "scenario_spots"
    possible_radiation_modes: ClassVar[list[str]] = RADIATION_MODES
    settings = (
        *CheckedGenerator.settings,
        "lateral_spot_spacing",
        "longitudinal_spot_spacing",
        "energy",
    )

    def __init__(self, pln: Plan) -> None:
        self.energy, self.longitudinal_spot_spacing = 6.0, 0.0
        pln = validate_pln(pln)
        if "lateral_spot_spacing" in pln.prop_stf:
            pln.prop_stf["bixel_width"] = pln.prop_stf["lateral_spot_spacing"]
        super().__init__(pln)
        if not 0 <= self.longitudinal_spot_spacing < np.inf:
            raise InputError(
                f"The layers' spacing must be 0 mm or more, not {self.longitudinal_spot_spacing}."
            )
        unused = "longitudinal_spot_spacing" if pln.radiation_mode == "photons" else "energy"
        if unused in pln.prop_stf:
            notify(f"The setting {unused!r} in prop_stf has no effect on {pln.radiation_mode}.")

    def _initialize_patient_geometry(self) -> None:
        super()._initialize_patient_geometry()
        self._route, dose = engine_for(self._pln).route(self._ct), self._pln.prop_dose_calc
        extra_mm = self._pln.prop_opt.get("extra_margin_mm", 0.0)
        if self._pln.prop_opt.get("problem") == PROBLEM and has_objectives(self._cst):
            check_objectives(self._cst, self._route, RobustOptions.of(self._pln))
        target = Region.of(voxel_grid(self._ct.grid), sitk.GetArrayViewFromImage(self._target_mask))
        centre_mm = np.reshape(self.iso_center, (-1, 3)).mean(axis=0)
        self._covered = Covered.of(target, scenario_set(self._pln.mult_scen), centre_mm, extra_mm)
        self._volume_mm3 = 1000 * target.volume_cc
        self._patient = patient_of(self._ct, self._cst, dose, self.radiation_mode)
        self._density = None if self._route.tables else density_on(self._patient, self._route.grid)
        self._spots_left = MAX_SPOTS

    def _create_rays(self, beam: dict[str, Any]) -> list[Ray]:
        frame = Beam(**beam, rays=[])
        self._check_count(self._fewest_spots())
        placement = Placement(frame_of(frame), self._covered, self.bixel_width)
        require_memory(
            _BYTES_PER_PLACE * np.prod(placement.size, dtype=float) * len(self.machine.energies),
            f"Placing spots {self.bixel_width:g} mm apart",
            "Use a wider spacing.",
        )
        if self.radiation_mode == "photons":
            energies = self.machine.energies[[self.machine.get_closest_energy_index(self.energy)]]
            spot, wanted = PhotonBixel, placement.one_layer()
        else:
            used = spaced(self.machine.peak_positions, self.longitudinal_spot_spacing)
            spot, energies = IonSpot, self.machine.energies[used]
            wanted = self._layers(frame, placement, self.machine.peak_positions[used])
        self._spots_left -= self._check_count(wanted.sum())
        return [
            make_ray(
                frame,
                placement.position_mm(cell),
                [spot(energy=e) for e in energies[wanted[tuple(cell)]]],
            )
            for cell in np.argwhere(wanted.any(axis=2))
        ]

    def _fewest_spots(self) -> float:
        """Return about how many spots of one beam fill the target itself."""
        if self.radiation_mode == "photons":
            return self._volume_mm3 ** (2 / 3) / self.bixel_width / self.bixel_width
        layers_mm = max(np.diff(self.machine.peak_positions).mean(), self.longitudinal_spot_spacing)
        return self._volume_mm3 / layers_mm / self.bixel_width / self.bixel_width

    def _layers(self, frame: Beam, placement: Placement, peaks: Floats) -> Mask:
        wanted, missed = placement.layers(partial(self._depths, frame, placement), peaks)
        if missed:
            notify(
                f"From gantry {frame.gantry_angle:g}, up to {100 * missed:.2g} % of the target "
                f"lies outside the Bragg peak depths, {peaks[0]:.0f} to {peaks[-1]:.0f} mm."
            )
        if not wanted.any():
            raise InputError("The target lies outside the dose grid.")
        return wanted

    def _depths(
        self, frame: Beam, placement: Placement, points: Floats, scenario: Scenario
    ) -> Floats:
        centre_mm = self._covered.motions.centre
        if self._route.tables:
            own = frame_of(frame).turned(scenario.turn, centre_mm)
            return depths_at(self._patient, own, own.seen(points))
        grid = voxel_grid(self._route.grid)
        centres = placement.position_mm(np.argwhere(placement.occupied()) + 0.5)
        rays = [make_ray(frame, centre, []) for centre in centres]
        beam = outline(frame.model_copy(update={"rays": rays}))
        cube = Tracer(self._density).depths(turned(beam, scenario.rotation_deg, centre_mm))
        return interpolate(cube, grid.steps(points - grid.origin_mm), True)

    def _check_count(self, count: float) -> int:
        if count > self._spots_left:
            raise InputError(
                f"A spot spacing of {self.bixel_width:g} mm gives more than the limit of "
                f"{MAX_SPOTS:,} spots; use a wider one."
            )
        require_memory(_BYTES_PER_SPOT * count, f"{count:,.0f} spots", "Use a wider spacing.")
        return int(count)
