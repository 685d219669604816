"""The paper's spot placement, for phantoms of one slice."""

from typing import Any, ClassVar

import numpy as np
import SimpleITK as sitk
from pyRadPlan.stf import Beam, IonSpot, Ray
from scipy.ndimage import distance_transform_edt

from ...dose.paper.bortfeld import energy_for_peak
from ...dose.paper.profiles import edge_depths
from ..engines.paper import axis_of, slice_grid
from ..stf import make_ray, rotation_of
from .generator import CheckedGenerator

SPOT_REACH_MM = 20.0


#: Stands in for the energy of a beam that crosses the slice, whose dose does not depend on it.
_ANY_ENERGY_MEV = 100.0


class VoxelSpots(CheckedGenerator):
    """A spot on every voxel within 2 cm of the target, from parallel rays."""

    name = "A spot on each voxel near the target"
    short_name = "voxel_spots"
    possible_radiation_modes: ClassVar[list[str]] = ["protons"]

    def _create_rays(self, beam: dict[str, Any]) -> list[Ray]:
        frame, grid = Beam(**beam, rays=[]), slice_grid(self._ct)
        outside = sitk.GetArrayViewFromImage(self._target_mask) == 0
        near = distance_transform_edt(outside, grid.spacing_mm[::-1]) <= SPOT_REACH_MM
        voxels = np.flatnonzero(near)
        axis, heading = axis_of(frame)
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
