"""The paper's spot placement and its two dose models, for phantoms of one slice."""

from typing import Any, ClassVar

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.core import Grid
from pyRadPlan.stf import Beam, IonSpot, Ray
from scipy.ndimage import distance_transform_edt

from ..core.geometry import VoxelGrid
from ..core.messages import InputError
from ..dose.bortfeld import energy_for_peak
from ..dose.operator import DoseSource
from ..dose.separable import Profile, SeparableSource, edge_depths
from .anatomy import dose_grid_for, voxel_grid
from .engines import ScenarioEngine
from .spots import CheckedGenerator, make_ray
from .tracing import beam_layout, rotation_of

SPOT_REACH_MM = 20.0

#: Stands in for the energy of a beam that crosses the slice, whose dose does not depend on it.
_ANY_ENERGY_MEV = 100.0


def _axis_of(beam: Beam) -> tuple[int, int]:
    """Return the axis that a beam travels along, and which way."""
    direction = rotation_of(beam)[:, 1]
    axis = int(np.abs(direction).argmax())
    if abs(direction[axis]) < 1 - 1e-12:
        raise InputError(
            "The paper's dose models need beams along x, y or z, not gantry "
            f"{beam.gantry_angle:g} with couch {beam.couch_angle:g}."
        )
    return axis, round(direction[axis])


def _slice_grid(ct: CT) -> VoxelGrid:
    if ct.size[2] != 1:
        raise InputError(f"The paper's dose models need a CT of one slice, not of {ct.size[2]}.")
    return voxel_grid(ct.grid)


class VoxelSpots(CheckedGenerator):
    """A spot on every voxel within 2 cm of the target, from parallel rays."""

    name = "A spot on each voxel near the target"
    short_name = "voxel_spots"
    possible_radiation_modes: ClassVar[list[str]] = ["protons"]

    def _create_rays(self, beam: dict[str, Any]) -> list[Ray]:
        frame, grid = Beam(**beam, rays=[]), _slice_grid(self._ct)
        outside = sitk.GetArrayViewFromImage(self._target_mask) == 0
        near = distance_transform_edt(outside, grid.spacing_mm[::-1]) <= SPOT_REACH_MM
        voxels = np.flatnonzero(near)
        axis, heading = _axis_of(frame)
        if axis == 2:
            energies = [_ANY_ENERGY_MEV] * len(voxels)
        else:
            depths = edge_depths(grid, axis, heading)[grid.cells(voxels)[:, axis]]
            energies = [energy_for_peak(depth) for depth in depths.tolist()]
        lateral = ((grid.positions_mm(voxels) - frame.iso_center) @ rotation_of(frame))[:, ::2]
        spots: dict[tuple[float, float], list[IonSpot]] = {}
        for (x, z), energy in zip(np.round(lateral, 9).tolist(), energies, strict=True):
            spots.setdefault((x, z), []).append(IonSpot(energy=energy))
        return [make_ray(frame, *ray) for ray in spots.items()]


class SliceEngine(ScenarioEngine):
    """Calculates on the CT's own grid, as if it were water."""

    possible_radiation_modes: ClassVar[list[str]] = ["protons"]
    #: The axes that its beams may travel along.
    beam_axes: ClassVar[tuple[int, ...]]

    def grid_for(self, ct: CT) -> Grid:
        if self.dose_grid is not None and dose_grid_for(ct, self.dose_grid) != ct.grid:
            raise InputError(
                f"The dose engine {self.short_name!r} works on the CT's own grid; set no other."
            )
        return ct.grid

    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, grid: Grid
    ) -> DoseSource:
        return SeparableSource(
            _slice_grid(ct), *beam_layout(stf.beams), [self._profiles(b) for b in stf.beams]
        )

    def _profiles(self, beam: Beam) -> tuple[Profile, Profile]:
        axis, heading = _axis_of(beam)
        if axis not in self.beam_axes:
            raise InputError(
                f"The dose engine {self.short_name!r} takes no beam along {'xyz'[axis]}."
            )
        positions = np.array([ray.ray_pos + beam.iso_center for ray in beam.rays])[
            beam.bixel_ray_map
        ]
        energies = np.array([spot.energy for ray in beam.rays for spot in ray.beamlets])
        x, y = (
            Profile.of(a, energies, heading) if a == axis else Profile.of(a, positions[:, a])
            for a in (0, 1)
        )
        return x, y


class GaussianSpotEngine(SliceEngine):
    """The paper's orthogonal beam: a Gaussian of sigma 3 mm around each spot."""

    short_name = "gaussian_spots"
    name = "Gaussian spots across one slice"
    beam_axes = (2,)


class BortfeldEngine(SliceEngine):
    """The paper's coplanar beams: Bortfeld's depth dose, times a Gaussian of sigma 3 mm."""

    short_name = "bortfeld"
    name = "Bortfeld depth dose within one slice"
    beam_axes = (0, 1)
