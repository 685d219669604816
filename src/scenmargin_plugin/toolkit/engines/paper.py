"""The paper's two dose models, for phantoms of one slice."""

from typing import ClassVar

import numpy as np
from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.stf import Beam

from ...dose.operator import DoseSource
from ...dose.paper.profiles import SPOT_SIGMA_MM, Profile
from ...dose.paper.separable import SeparableSource
from ...model.geometry import VoxelGrid
from ...physics.beams.shifter import Shifter
from ...physics.machines.base import Machine
from ...runtime.arrays import Floats
from ...text.messages import InputError
from ..anatomy import dose_grid_for, voxel_grid
from ..beamlets import has_shifters, spots_of
from ..density import overrides_of
from ..machines.plans import machine_of
from ..machines.stock import GENERIC
from ..stf import layout_of, rotation_of
from .base import ScenarioEngine
from .route import PAPER, Route


def axis_of(beam: Beam) -> tuple[int, int]:
    """Return the axis that a beam travels along, and which way."""
    direction = rotation_of(beam)[:, 1]
    axis = int(np.abs(direction).argmax())
    if abs(direction[axis]) < 1 - 1e-12:
        raise InputError(
            "The paper's dose models need beams along x, y or z, not gantry "
            f"{beam.gantry_angle:g} with couch {beam.couch_angle:g}."
        )
    return axis, round(direction[axis])


def slice_grid(ct: CT) -> VoxelGrid:
    if ct.size[2] != 1:
        raise InputError(f"The paper's dose models need a CT of one slice, not of {ct.size[2]}.")
    return voxel_grid(ct.grid)


class SliceEngine(ScenarioEngine):
    """Calculates on the CT's own grid, as if it were water."""

    possible_radiation_modes: ClassVar[list[str]] = ["protons"]
    #: The axes that its beams may travel along.
    beam_axes: ClassVar[tuple[int, ...]]

    #: It changes nothing, since all is water.
    ignore_outside_densities: bool = False

    def route(self, ct: CT) -> Route:
        if self._pln and machine_of(self._pln).label != GENERIC:
            raise InputError(f"The dose engine {self.short_name!r} is its own machine; set none.")
        if self.dose_grid is not None and dose_grid_for(ct, self.dose_grid) != ct.grid:
            raise InputError(
                f"The dose engine {self.short_name!r} works on the CT's own grid; set no other."
            )
        return Route(ct.grid, PAPER)

    def final_route(self, ct: CT, eval_mm: float) -> Route:
        return self.route(ct)

    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> DoseSource:
        if has_shifters(stf):
            raise InputError(f"The dose engine {self.short_name!r} takes no range shifter.")
        if overrides_of(ct):
            raise InputError(
                f"The dose engine {self.short_name!r} takes all for water. Set density_overrides "
                "to false."
            )
        return SeparableSource(
            slice_grid(ct), *layout_of(stf.beams), [self._profiles(b) for b in stf.beams]
        )

    def spot_sigmas_mm(
        self, machine: Machine, energy: float, shifter: Shifter, focus: int
    ) -> Floats:
        return np.full(2, SPOT_SIGMA_MM)

    def _profiles(self, beam: Beam) -> tuple[Profile, Profile]:
        axis, heading = axis_of(beam)
        if axis not in self.beam_axes:
            raise InputError(
                f"The dose engine {self.short_name!r} takes no beam along {'xyz'[axis]}."
            )
        positions = np.array([ray.ray_pos + beam.iso_center for ray in beam.rays])[
            beam.bixel_ray_map
        ]
        energies = np.array([spot.energy for spot in spots_of(beam)])
        x, y = (
            Profile.of(a, energies, heading) if a == axis else Profile.of(a, positions[:, a])
            for a in (0, 1)
        )
        return x, y


class GaussianSpotEngine(SliceEngine):
    """The paper's orthogonal beam: a Gaussian of sigma 3 mm around each spot."""

    short_name = "gaussian_spots"
    name = "Gaussian spots across one slice (scenmargin)"
    beam_axes = (2,)


class BortfeldEngine(SliceEngine):
    """The paper's coplanar beams: Bortfeld's depth dose, times a Gaussian of sigma 3 mm."""

    short_name = "bortfeld"
    name = "Bortfeld depth dose within one slice (scenmargin)"
    beam_axes = (0, 1)
