"""The paper's spot placement, for phantoms of one slice."""

from typing import Any, ClassVar

import numpy as np
from pyRadPlan import CT, StructureSet
from pyRadPlan.stf import Beam, IonSpot, Ray
from scipy.ndimage import distance_transform_edt

from ...dose.paper.bortfeld import energy_for_peak
from ...dose.paper.profiles import edge_depths
from ...model.region import Region
from ...runtime.arrays import Floats
from ..anatomy import region_of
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

    def prepare(self, ct: CT, cst: StructureSet, targets: list[Any], centre_mm: Floats) -> None:
        self._grid, target = slice_grid(ct), Region.union(map(region_of, targets))
        distances_mm = distance_transform_edt(~target.whole(), self._grid.spacing_mm[::-1])
        self._near = np.flatnonzero(distances_mm <= SPOT_REACH_MM)

    def rays_of(self, beam: Beam) -> list[Ray]:
        grid, voxels = self._grid, self._near
        axis, heading = axis_of(beam)
        if axis == 2:
            energies = [_ANY_ENERGY_MEV] * len(voxels)
        else:
            depths = edge_depths(grid, axis, heading)[grid.cells(voxels)[:, axis]]
            energies = [energy_for_peak(depth) for depth in depths.tolist()]
        lateral = ((grid.positions_mm(voxels) - beam.iso_center) @ rotation_of(beam))[:, ::2]
        spots: dict[tuple[float, float], list[IonSpot]] = {}
        for (x, z), energy in zip(np.round(lateral, 9).tolist(), energies, strict=True):
            spots.setdefault((x, z), []).append(IonSpot(energy=energy))
        return [make_ray(beam, *ray) for ray in spots.items()]
