"""The spot generator that covers the target in every scenario."""

from typing import Any, ClassVar

import numpy as np
import SimpleITK as sitk
from pyRadPlan import Plan, SteeringInformation, validate_pln
from pyRadPlan.stf import Beam, IonSpot, PhotonBixel, Ray
from pyRadPlan.stf.generators import StfGeneratorExternalBeamRayBixel
from scipy.ndimage import binary_dilation

from ..core.arrays import Floats, Mask
from ..core.geometry import VoxelGrid, interpolate
from ..core.messages import InputError, match_name, notify
from .anatomy import density_on, dose_grid_for, union_mask, voxel_grid
from .engines import RADIATION_MODES
from .formulation import PROBLEM, RobustOptions, collect, has_objectives
from .position import convert_angles, position_of
from .scenarios import scenario_set
from .tracing import Tracer, outline, rotation_of

MAX_SPOTS = 1_000_000
MAX_BEAMS = 72

#: The target is sampled no finer than this.
_SAMPLE_MM = 2.0

# A point in lateral cell c lies between rays c and c + 1. These mark rays c - 1 to c + 2.
_AROUND = np.pad(np.ones((2, 2), dtype=bool), 1)
_WITH_SPARE = binary_dilation(_AROUND)


class CheckedGenerator(StfGeneratorExternalBeamRayBixel):
    """Checks its settings and the case, and reads the angles as the treatment room's."""

    settings: ClassVar[tuple[str, ...]] = (
        "generator",
        "gantry_angles",
        "couch_angles",
        "iso_center",
        "bixel_width",
    )

    def __init__(self, pln: Plan) -> None:
        self._pln = validate_pln(pln)
        for name in self._pln.prop_stf:
            match_name(name, self.settings, "setting in prop_stf:")
        super().__init__(pln)
        given = self._pln.prop_stf
        gantry = np.array(given.get("gantry_angles", 0), dtype=np.float64, ndmin=1)
        couch = np.array(given.get("couch_angles", 0 * gantry), dtype=np.float64, ndmin=1)
        if not (0 < len(gantry) == len(couch) <= MAX_BEAMS and np.isfinite(gantry + couch).all()):
            raise InputError(
                f"Each of 1 to {MAX_BEAMS} beams needs a gantry and a couch angle; got gantry "
                f"{gantry.tolist()} and couch {couch.tolist()}."
            )
        if not 0 < self.bixel_width < np.inf:
            raise InputError(f"The spot spacing must be above 0 mm, not {self.bixel_width}.")
        self._room_angles = list(zip(gantry.tolist(), couch.tolist(), strict=True))

    def _initialize_patient_geometry(self) -> None:
        angles = [convert_angles(position_of(self._ct), *pair) for pair in self._room_angles]
        self.gantry_angles, self.couch_angles = map(list, zip(*angles, strict=True))
        targets = [voi for voi in self._cst.vois if voi.voi_type == "TARGET"]
        if not targets:
            raise InputError("No structure is a target, so there is nowhere to place spots.")
        self._target_mask = union_mask(targets)
        if not sitk.GetArrayViewFromImage(self._target_mask).any():
            raise InputError(f"The target {targets[0].name!r} is empty.")

    def _generate_source_geometry(self) -> Any:
        self.console_progress = False
        return {"beams": super()._generate_source_geometry()}


def make_ray(beam: Beam, lateral: tuple[float, float], spots: list[Any]) -> Ray:
    """Return the ray through a point of the isocentre plane, given in the beam's (x, z)."""
    in_beam = np.array([lateral[0], 0.0, lateral[1]])
    in_patient = rotation_of(beam) @ in_beam
    return Ray.model_construct(
        beamlets=spots,
        ray_pos_bev=in_beam,
        ray_pos=in_patient,
        target_point=2 * in_patient - beam.source_point,
        target_point_bev=2 * in_beam - beam.source_point_bev,
    )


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
        dose = self._pln.prop_dose_calc
        grid = dose_grid_for(self._ct, dose.get("dose_grid"))
        if self._pln.prop_opt.get("problem") == PROBLEM and has_objectives(self._cst):
            collect(self._cst, grid, RobustOptions.of(self._pln))  # Faults show before the work.
        self._grid = voxel_grid(grid)
        self._scenarios = scenario_set(self._pln.mult_scen)
        self._points = _sample(self._target_mask, voxel_grid(self._ct.grid))
        self._density = density_on(
            self._ct, self._cst, grid, dose.get("hlut"), dose.get("ignore_outside_densities", True)
        )
        self._spots_left = MAX_SPOTS

    def _create_rays(self, beam: dict[str, Any]) -> list[Ray]:
        frame = Beam(**beam, rays=[])
        moved = [self._points + shift for shift in self._scenarios.displacements_mm]
        cells = [
            np.floor(self._lateral(frame, points) / self.bixel_width).astype(int)
            for points in moved
        ]
        # Two cells of room: the one on the far side of each point, and the one to spare.
        low = np.min([own.min(axis=0) for own in cells], axis=0) - 2
        size = np.max([own.max(axis=0) for own in cells], axis=0) + 3 - low
        self._check_count(np.prod(size, dtype=float) / 4)
        cells = [own - low for own in cells]
        if self.radiation_mode == "photons":
            energies = self.machine.energies[[self.machine.get_closest_energy_index(self.energy)]]
            spot, wanted = PhotonBixel, np.zeros((*size, 1), dtype=bool)
            wanted[tuple(np.concatenate(cells).T)] = True
            wanted = _spread(wanted, _WITH_SPARE)
        else:
            energies, spot = self.machine.energies, IonSpot
            wanted = self._layers(frame, moved, cells, low, size)
        self._spots_left -= self._check_count(wanted.sum())
        return [
            make_ray(
                frame,
                (cell + low) * self.bixel_width,
                [spot(energy=e) for e in energies[wanted[tuple(cell)]]],
            )
            for cell in np.argwhere(wanted.any(axis=2))
        ]

    def _layers(
        self, frame: Beam, moved: list[Floats], cells: list[Any], low: Any, size: Any
    ) -> Mask:
        """Mark, for each ray, the energies that bracket the target's depths around it."""
        occupied = np.unique(np.concatenate(cells), axis=0)
        rays = [make_ray(frame, (cell + low + 0.5) * self.bixel_width, []) for cell in occupied]
        cube = Tracer(self._density).depths(outline(frame.model_copy(update={"rays": rays})))

        def depths(points: Floats) -> Floats:
            return interpolate(cube, self._grid.steps(points - self._grid.origin_mm), True)

        peaks = self.machine.peak_positions
        # Where runs of energies begin and end: without the spare depth, and with it.
        changes = np.zeros((2, *size, len(peaks) + 1), dtype=int)
        own_depths, missed = depths(self._points), 0.0
        for scenario, points, own in zip(self._scenarios.scenarios, moved, cells, strict=True):
            real = scenario.depth(own_depths)
            missed = max(missed, np.mean(~((peaks[0] <= real) & (real <= peaks[-1]))))
            # The second set of depths is the PTV's, which a geometric margin plans on.
            for depth in (real, depths(points)):
                known = np.isfinite(depth)
                for runs, spare in zip(changes, (0, self.bixel_width), strict=True):
                    first = (np.searchsorted(peaks, depth[known] - spare, "right") - 1).clip(min=0)
                    last = np.searchsorted(peaks, depth[known] + spare).clip(max=len(peaks) - 1)
                    np.add.at(runs, (*own[known].T, first), 1)
                    np.add.at(runs, (*own[known].T, last + 1), -1)
        if missed:
            notify(
                f"From gantry {frame.gantry_angle:g}, up to {100 * missed:.2g} % of the target "
                f"lies outside the Bragg peak depths, {peaks[0]:.0f} to {peaks[-1]:.0f} mm."
            )
        if not changes.any():
            raise InputError("The target lies outside the dose grid.")
        tight, deeper = np.cumsum(changes, axis=3)[..., :-1] > 0
        return _spread(tight, _WITH_SPARE) | _spread(deeper, _AROUND)

    @staticmethod
    def _lateral(frame: Beam, points: Floats) -> Floats:
        """Project points from the source onto the isocentre plane."""
        seen = (points - frame.iso_center) @ rotation_of(frame)
        return seen[:, ::2] * frame.sad / (frame.sad + seen[:, 1:2])

    def _check_count(self, count: float) -> int:
        if count > self._spots_left:
            raise InputError(
                f"A spot spacing of {self.bixel_width:g} mm gives more than the limit of "
                f"{MAX_SPOTS:,} spots; use a wider one."
            )
        return int(count)


def _spread(cells: Mask, rays: Mask) -> Mask:
    return binary_dilation(cells, rays[:, :, None], origin=(-1, -1, 0))


def _sample(mask: sitk.Image, grid: VoxelGrid) -> Floats:
    """Return a mask's voxel centres: one in each small cube, where the voxels are smaller."""
    points = grid.positions_mm(np.flatnonzero(sitk.GetArrayViewFromImage(mask)))
    cubes = ((points - points.min(axis=0)) // _SAMPLE_MM).astype(int)
    keys = np.ravel_multi_index(tuple(cubes.T), cubes.max(axis=0) + 1)
    # The first and the last of each cube, so that both sides of the surface are kept.
    ends = [np.unique(order, return_index=True)[1] for order in (keys, keys[::-1])]
    return points[np.union1d(ends[0], len(keys) - 1 - ends[1])]


def spot_table(stf: SteeringInformation) -> np.ndarray:
    """Return a row for each spot: its beam, its two positions at the isocentre, and its energy."""
    return np.array(
        [
            (number, *ray.ray_pos_bev[::2], spot.energy)
            for number, beam in enumerate(stf.beams)
            for ray in beam.rays
            for spot in ray.beamlets
        ]
    )
