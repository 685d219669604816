"""The engine for the toolkit's photon pencil beam."""

from functools import partial
from typing import ClassVar

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.dose.engines import PhotonPencilBeamSVDEngine
from pyRadPlan.stf import FieldShape

from ...dose.engine import DoseEngine
from ...dose.pencil_beams import PhotonTables
from ...physics.beams.curves import FWHM
from ...physics.beams.photons import Bixel
from ...physics.machines.base import Machine
from ...text.messages import InputError
from ..machines.plans import stock_machine
from ..machines.stock import StockMachine
from ..setup import GIVEN
from ..spots.convert import beamlets_of
from .base import ScenarioEngine
from .stock_source import StockEngine

#: Tables for a sharper penumbra or a wider cut-off than these would be too large.
_SHARPEST_MM, _WIDEST_MM = 1.0, 250.0


class PhotonScenarioEngine(ScenarioEngine, PhotonPencilBeamSVDEngine):
    """The toolkit's photon pencil beam in beam tables. It takes the same settings."""

    short_name = "scenarios_photons"
    name = "SVD pencil beam in tables (scenmargin)"
    possible_radiation_modes: ClassVar[list[str]] = ["photons"]

    def inner(self, machine: Machine, stf: SteeringInformation | None = None) -> DoseEngine:
        common = self._common(machine)
        if stf and any(isinstance(spot, FieldShape) for spot in beamlets_of(stf)):
            raise InputError("A beam has a field shape, which needs the engine 'stock'.")
        return PhotonTables(
            **common,
            skin_density=self.ssd_density_threshold,
            bixel=partial(self._bixel, stock_machine(machine, "A photon plan")),
            spot_by_spot=StockEngine(
                **common, kind=PhotonPencilBeamSVDEngine, settings=self._settings
            ),
        )

    def _bixel(self, machine: StockMachine, energy: float, width_mm: float, ssd_mm: float) -> Bixel:
        if width_mm < self.int_conv_resolution:
            raise InputError(f"A bixel must be at least {self.int_conv_resolution:g} mm wide.")
        data = machine.data.get_kernel_by_energy(machine.matched(energy))
        return Bixel(
            width_mm,
            (self.force_penumbra or data.penumbra) / FWHM,
            data.get_kernels_at_ssd(min(ssd_mm, data.kernel_ssds.max())),
            data.kernel_pos,
            data.m,
            data.kernel_betas,
            self.int_conv_resolution,
            self.geometric_lateral_cutoff + width_mm / np.sqrt(2),
        )

    def uncovered(self, machine: Machine) -> list[str]:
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
