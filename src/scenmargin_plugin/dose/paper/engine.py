"""The paper's two dose models and its spots, for phantoms of one slice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from ...model.case import Case
from ...model.geometry import VoxelGrid
from ...physics.machines.base import Machine
from ...physics.spots.setup import BeamSetup, Coverage
from ...physics.spots.spots import Beam, Spots, Tuning, spot_array
from ...runtime.arrays import Floats
from ...text.messages import InputError
from ..engine import DoseEngine
from .bortfeld import energy_for_peak
from .profiles import SPOT_SIGMA_MM, Profile, edge_depths
from .separable import SeparableSource

SPOT_REACH_MM = 20.0
#: Stands in for the energy of a beam that crosses the slice, whose dose does not depend on it.
_ANY_ENERGY_MEV = 100.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperEngine(DoseEngine):
    """Calculates on the CT's own grid, as if it were water."""

    models_patient = False

    name: str
    #: The axes that its beams may travel along.
    beam_axes: tuple[int, ...]

    def grid_for(self, case: Case) -> VoxelGrid:
        if self.grid is not None and super().grid_for(case) != case.grid:
            raise InputError(
                f"The dose engine {self.name!r} works on the CT's own grid; set no other."
            )
        return case.grid

    def final(self, eval_mm: float) -> DoseEngine:
        return self

    def place_spots(self, case: Case, setup: BeamSetup, coverage: Coverage) -> Spots:
        return voxel_spots(case, setup, coverage.targets)

    def spot_sigmas_mm(self, machine: Machine, tuning: Tuning) -> Floats:
        return np.full(2, SPOT_SIGMA_MM)

    def mention_doubts(self, case: Case, spots: Spots) -> None:
        """All is water."""

    def source(self, case: Case, spots: Spots) -> SeparableSource:
        if spots.has_shifters:
            raise InputError(f"The dose engine {self.name!r} takes no range shifter.")
        if case.density_overrides:
            raise InputError(
                f"The dose engine {self.name!r} takes all for water. Set density_overrides to "
                "false."
            )
        _check_one_slice(case.grid)
        profiles = list(map(self._profiles, spots.beams))
        return SeparableSource(self.grid_for(case), *spots.layout, profiles)

    def _profiles(self, beam: Beam) -> tuple[Profile, Profile]:
        axis, heading = _axis_of(beam)
        if axis not in self.beam_axes:
            raise InputError(f"The dose engine {self.name!r} takes no beam along {'xyz'[axis]}.")
        positions = beam.positions_mm @ beam.frame.rotation[:, ::2].T + beam.iso_mm
        x, y = (
            Profile.of(a, beam.spots["energy_mev"], heading)
            if a == axis
            else Profile.of(a, positions[:, a])
            for a in (0, 1)
        )
        return x, y


def voxel_spots(case: Case, setup: BeamSetup, targets: Sequence[str]) -> Spots:
    """Put a spot on every voxel within 2 cm of the targets, from parallel rays."""
    grid = case.grid
    beams = setup.beams(case.position, setup.centres_mm(case, targets))
    _check_one_slice(grid)
    distances_mm = distance_transform_edt(~case.union(targets).whole(), grid.spacing_mm[::-1])
    voxels = np.flatnonzero(distances_mm <= SPOT_REACH_MM)

    def with_spots(beam: Beam) -> Beam:
        axis, heading = _axis_of(beam)
        energies = [_ANY_ENERGY_MEV]
        if axis != 2:
            energies = list(map(energy_for_peak, edge_depths(grid, axis, heading).tolist()))
        positions_mm = np.round(beam.frame.seen(grid.positions_mm(voxels))[:, ::2], 9)
        _, first, ray = np.unique(positions_mm, axis=0, return_index=True, return_inverse=True)
        by_ray = np.argsort(first[ray.ravel()], kind="stable")
        layers = grid.cells(voxels)[:, axis]
        spots = spot_array(setup.machine, positions_mm, list(map(Tuning, energies)), layers)
        return replace(beam, spots=spots[by_ray])

    return Spots(setup.machine, tuple(map(with_spots, beams)))


def _axis_of(beam: Beam) -> tuple[int, int]:
    """Return the axis that a beam travels along, and which way."""
    direction = beam.frame.rotation[:, 1]
    axis = int(np.abs(direction).argmax())
    if abs(direction[axis]) < 1 - 1e-12:
        raise InputError(
            "The paper's dose models need beams along x, y or z, not gantry "
            f"{beam.gantry_deg:g} with couch {beam.couch_deg:g}."
        )
    return axis, round(direction[axis])


def _check_one_slice(grid: VoxelGrid) -> None:
    if grid.size[2] != 1:
        raise InputError(f"The paper's dose models need a CT of one slice, not of {grid.size[2]}.")
