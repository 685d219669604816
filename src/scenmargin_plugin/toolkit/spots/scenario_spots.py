"""The spot generator that covers the target in every scenario."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import SimpleITK as sitk
from pyRadPlan import Plan, validate_pln
from pyRadPlan.stf import Beam, IonSpot, PhotonBixel, Ray

from ...beams.placement import Placement, thinned
from ...beams.tracing import depths_at
from ...core.arrays import Floats, Mask
from ...core.geometry import interpolate
from ...core.messages import InputError, notify
from ...core.region import Region
from ..anatomy import density_on, patient_of, voxel_grid
from ..engines.base import RADIATION_MODES
from ..engines.choice import engine_for
from ..engines.tracer import Tracer
from ..problem.formulation import check_objectives, has_objectives
from ..problem.options import PROBLEM, RobustOptions
from ..scenarios.models import scenario_set
from ..stf import frame_of, make_ray, outline
from .generator import CheckedGenerator

MAX_SPOTS = 1_000_000


class ScenarioSpots(CheckedGenerator):
    """Places spots wherever the target is in any scenario, with a spot spacing to spare all round.

    Depths come from the densities that the dose engine uses, so the two agree on every range.
    """

    name = "Spots for every scenario"
    short_name = "scenario_spots"
    possible_radiation_modes: ClassVar[list[str]] = RADIATION_MODES
    # The toolkit's GUI sets longitudinal_spot_spacing, which no generator of the toolkit reads.
    settings = (
        *CheckedGenerator.settings,
        "lateral_spot_spacing",
        "longitudinal_spot_spacing",
        "energy",
    )

    def __init__(self, pln: Plan) -> None:
        self.energy = 6.0
        pln = validate_pln(pln)
        if "lateral_spot_spacing" in pln.prop_stf:
            pln.prop_stf["bixel_width"] = pln.prop_stf["lateral_spot_spacing"]
        super().__init__(pln)

    def _initialize_patient_geometry(self) -> None:
        super()._initialize_patient_geometry()
        self._route, dose = engine_for(self._pln).route(self._ct), self._pln.prop_dose_calc
        if self._pln.prop_opt.get("problem") == PROBLEM and has_objectives(self._cst):
            check_objectives(self._cst, self._route, RobustOptions.of(self._pln))
        self._scenarios = scenario_set(self._pln.mult_scen)
        mask = sitk.GetArrayViewFromImage(self._target_mask)
        self._points = thinned(Region.of(voxel_grid(self._ct.grid), mask).centres_mm())
        self._patient = patient_of(
            self._ct, self._cst, dose.get("hlut"), dose.get("ignore_outside_densities", True)
        )
        self._density = None if self._route.tables else density_on(self._patient, self._route.grid)
        self._spots_left = MAX_SPOTS

    def _create_rays(self, beam: dict[str, Any]) -> list[Ray]:
        frame = Beam(**beam, rays=[])
        placement = Placement(frame_of(frame), self._points, self._scenarios, self.bixel_width)
        self._check_count(np.prod(placement.size, dtype=float) / 4)
        if self.radiation_mode == "photons":
            energies = self.machine.energies[[self.machine.get_closest_energy_index(self.energy)]]
            spot, wanted = PhotonBixel, placement.one_layer()
        else:
            spot, energies, wanted = IonSpot, self.machine.energies, self._layers(frame, placement)
        self._spots_left -= self._check_count(wanted.sum())
        return [
            make_ray(
                frame,
                placement.position_mm(cell),
                [spot(energy=e) for e in energies[wanted[tuple(cell)]]],
            )
            for cell in np.argwhere(wanted.any(axis=2))
        ]

    def _layers(self, frame: Beam, placement: Placement) -> Mask:
        peaks = self.machine.peak_positions
        wanted, missed = placement.layers(partial(self._depths, frame, placement), peaks)
        if missed:
            notify(
                f"From gantry {frame.gantry_angle:g}, up to {100 * missed:.2g} % of the target "
                f"lies outside the Bragg peak depths, {peaks[0]:.0f} to {peaks[-1]:.0f} mm."
            )
        if not wanted.any():
            raise InputError("The target lies outside the dose grid.")
        return wanted

    def _depths(self, frame: Beam, placement: Placement, points: Floats) -> Floats:
        if self._route.tables:
            own = frame_of(frame)
            return depths_at(self._patient, own, own.seen(points))
        grid = voxel_grid(self._route.grid)
        centres = placement.position_mm(np.argwhere(placement.occupied()) + 0.5)
        rays = [make_ray(frame, centre, []) for centre in centres]
        cube = Tracer(self._density).depths(outline(frame.model_copy(update={"rays": rays})))
        return interpolate(cube, grid.steps(points - grid.origin_mm), True)

    def _check_count(self, count: float) -> int:
        if count > self._spots_left:
            raise InputError(
                f"A spot spacing of {self.bixel_width:g} mm gives more than the limit of "
                f"{MAX_SPOTS:,} spots; use a wider one."
            )
        return int(count)
