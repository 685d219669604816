"""The engine for the toolkit's photon pencil beam."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.core import Grid
from pyRadPlan.dose.engines import PhotonPencilBeamSVDEngine
from pyRadPlan.stf import Beam, FieldShape

from ...dose.operator import DoseSource
from ...dose.tables.kernel import Fineness, Kernel
from ...dose.tables.photons import PhotonKernel
from ...physics.beams.curves import FWHM
from ...physics.beams.patient import Patient
from ...physics.beams.photons import Bixel, PhotonField
from ...physics.beams.tracing import Passage
from ...text.messages import InputError
from ..beamlets import spots_of
from ..density import GIVEN, given_case
from ..machines.plans import machine_behind, stock_machine
from ..machines.stock import StockMachine
from ..stf import frame_of
from .stock_source import StockSource
from .tabled import TableEngine

#: Tables for a sharper penumbra or a wider cut-off than these would be too large.
_SHARPEST_MM, _WIDEST_MM = 1.0, 250.0


class PhotonScenarioEngine(TableEngine, PhotonPencilBeamSVDEngine):
    """The toolkit's photon pencil beam in beam tables. It takes the same settings."""

    short_name = "scenarios_photons"
    name = "SVD pencil beam in tables (scenmargin)"
    possible_radiation_modes: ClassVar[list[str]] = ["photons"]

    def fields(self, stf: SteeringInformation, patient: Patient) -> list[PhotonField]:
        machine = self._stock_machine(stf)
        return [self._field(n, beam, machine, patient) for n, beam in enumerate(stf.beams, start=1)]

    def kernels(self, fineness: Fineness) -> Callable[[Any, float], Kernel]:
        return partial(PhotonKernel, fineness=fineness)

    def spot_by_spot(
        self,
        ct: CT,
        cst: StructureSet,
        stf: SteeringInformation,
        grid: Grid,
        patients: Sequence[Patient],
        fields: Sequence[PhotonField],
    ) -> list[DoseSource]:
        machine, given = self._stock_machine(stf), self._settings | {GIVEN: True}
        stock = partial(StockSource, PhotonPencilBeamSVDEngine, stf=stf, grid=grid, machine=machine)
        further = (stock(given, *given_case(patient)) for patient in patients[1:])
        return [stock(self._settings, ct, cst), *further]

    def _stock_machine(self, stf: SteeringInformation) -> StockMachine:
        return stock_machine(machine_behind(stf, self._pln), "A photon plan")

    def _field(
        self, number: int, beam: Beam, machine: StockMachine, patient: Patient
    ) -> PhotonField:
        spots, frame = spots_of(beam), frame_of(beam)
        if any(isinstance(spot, FieldShape) for spot in spots):
            raise InputError(f"Beam {number} has a field shape, which needs the engine 'stock'.")
        if len(energies := {spot.energy for spot in spots}) > 1:
            raise InputError(f"Beam {number} has several photon energies; it can have only one.")
        if beam.bixel_width < self.int_conv_resolution:
            raise InputError(f"A bixel must be at least {self.int_conv_resolution:g} mm wide.")
        data = machine.data.get_kernel_by_energy(machine.matched(energies.pop()))
        rays_mm = np.array([ray.ray_pos_bev[::2] for ray in beam.rays], dtype=float)
        # As in the toolkit, the ray nearest the axis chooses the kernels for all.
        central_mm = rays_mm[[np.hypot(*rays_mm.T).argmin()]]
        skin_mm = Passage.of(patient, frame, central_mm, self.ssd_density_threshold).skin_mm
        bixel = Bixel(
            beam.bixel_width,
            (self.force_penumbra or data.penumbra) / FWHM,
            data.get_kernels_at_ssd(min(beam.sad + skin_mm, data.kernel_ssds.max())),
            data.kernel_pos,
            data.m,
            data.kernel_betas,
            self.int_conv_resolution,
            self.geometric_lateral_cutoff + beam.bixel_width / np.sqrt(2),
        )
        return PhotonField(frame, rays_mm[beam.bixel_ray_map], bixel)

    def uncovered(self) -> list[str]:
        found = {
            "use_custom_primary_photon_fluence": self.use_custom_primary_photon_fluence,
            "field shapes": self._pln and self._pln.prop_stf.get("field_based"),
            "kernel_cutoff": np.isfinite(self.kernel_cutoff),
            f"a force_penumbra under {_SHARPEST_MM:g}": (self.force_penumbra or np.inf)
            < _SHARPEST_MM,
            f"a geometric_lateral_cutoff over {_WIDEST_MM:g}": self.geometric_lateral_cutoff
            > _WIDEST_MM,
            GIVEN: self.use_given_eq_density_cube,
            "voxel_sub_ix": self.voxel_sub_ix is not None,
        }
        return [name for name, used in found.items() if used]
