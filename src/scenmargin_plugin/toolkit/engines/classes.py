"""The dose engines that the plugin registers for its own pencil beams, and for the paper's."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.dose.engines import ParticleHongPencilBeamEngine, PhotonPencilBeamSVDEngine
from pyRadPlan.stf import FieldShape

from ...dose.engine import DoseEngine
from ...dose.paper.engine import PaperEngine
from ...dose.pencil_beams import DirectEngine, IonTables, PhotonTables
from ...physics.beams.curves import AIR, FWHM
from ...physics.beams.photons import Bixel
from ...physics.machines.base import GENERIC, Machine
from ...text.messages import InputError
from ..machines.plans import stock_machine
from ..machines.stock import StockMachine
from ..setup import GIVEN
from ..spots.convert import beamlets_of
from .base import ScenarioEngine
from .stock_source import StockEngine

#: The toolkit's lateral models, from the fastest to the finest, and its names for their data.
_LATERAL_MODELS = {"single": "single", "double": "double", "multi": "multi", "singleXY": "focused"}
#: Tables for a sharper penumbra or a wider cut-off than these would be too large.
_SHARPEST_MM = 1.0
_WIDEST_MM = 250.0


class IonEngine(ScenarioEngine, ParticleHongPencilBeamEngine):
    """The toolkit's Hong pencil beam in compiled loops. It takes the same settings."""

    possible_radiation_modes: ClassVar[list[str]] = ["protons", "helium", "carbon", "oxygen"]

    def uncovered(self, machine: Machine) -> list[str]:
        """Spots are not cut off here, which stands only for cut-offs that take little."""
        lateral = self._lateral_model(machine)
        found = {
            f"lateral_model={lateral!r}": lateral not in ("single", "double"),
            "cut_off_method='relative'": self.cut_off_method != "integral",
            "a dosimetric_lateral_cutoff under 0.99": self.dosimetric_lateral_cutoff < 0.99,
            "a geometric_lateral_cutoff under 30": self.geometric_lateral_cutoff < 30,
            GIVEN: self.use_given_eq_density_cube,
            "voxel_sub_ix": self.voxel_sub_ix is not None,
            "calc_let": self.calc_let is True,
            "calc_bio_dose": self.calc_bio_dose is True,
        }
        return [name for name, used in found.items() if used]

    def _tables(self, machine: Machine) -> IonTables:
        common = self._common(machine)
        if isinstance(machine, StockMachine):
            single = self._lateral_model(machine) == "single"
            air = AIR if self.air_offset_correction else 0.0
            machine = replace(machine, single_gaussian=single, air=air)
        return IonTables(
            **common,
            machine=machine,
            skin_density=self.ssd_density_threshold,
            cutoff_mm=self.geometric_lateral_cutoff,
        )

    def _lateral_model(self, machine: Machine) -> str:
        if not isinstance(machine, StockMachine):
            # A beam model always has its halo, without which its absolute dose would be wrong.
            asked = self._settings.get("lateral_model", "auto")
            if asked not in ("auto", "double") or not self.air_offset_correction:
                stock_machine(machine, "Another lateral_model or air_offset_correction")
            return "double"
        held = [
            model
            for model, data in _LATERAL_MODELS.items()
            if getattr(machine.data, f"has_{data}_gaussian_kernel")
        ]
        model = {"auto": held[-1], "fastest": held[0]}.get(self.lateral_model, self.lateral_model)
        if model not in held:
            raise InputError(f"The machine has no data for the lateral model {model!r}.")
        return model


class FastScenarioEngine(IonEngine):
    short_name = "scenarios_fast"
    name = "Hong pencil beam in tables (scenmargin)"

    def inner(self, machine: Machine, stf: SteeringInformation | None = None) -> DoseEngine:
        return self._tables(machine)


class DirectScenarioEngine(IonEngine):
    short_name = "scenarios_direct"
    name = "Hong pencil beam, spot by spot (scenmargin)"

    def inner(self, machine: Machine, stf: SteeringInformation | None = None) -> DoseEngine:
        return DirectEngine(**self._common(machine), tables=self._tables(machine))


@dataclass(frozen=True)
class _Bixels:
    machine: StockMachine
    penumbra_mm: float | None
    step_mm: float
    cutoff_mm: float

    def __call__(self, energy: float, width_mm: float, ssd_mm: float) -> Bixel:
        if width_mm < self.step_mm:
            raise InputError(f"A bixel must be at least {self.step_mm:g} mm wide.")
        data = self.machine.data.get_kernel_by_energy(self.machine.matched(energy))
        return Bixel(
            width_mm,
            (self.penumbra_mm or data.penumbra) / FWHM,
            data.get_kernels_at_ssd(min(ssd_mm, data.kernel_ssds.max())),
            data.kernel_pos,
            data.m,
            data.kernel_betas,
            self.step_mm,
            self.cutoff_mm + width_mm / np.sqrt(2),
        )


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
            bixel=_Bixels(
                stock_machine(machine, "A photon plan"),
                self.force_penumbra,
                self.int_conv_resolution,
                self.geometric_lateral_cutoff,
            ),
            spot_by_spot=StockEngine(
                **common, kind=PhotonPencilBeamSVDEngine, settings=self._settings
            ),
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


class SliceEngine(ScenarioEngine):
    """Calculates on the CT's own grid, as if it were water."""

    possible_radiation_modes: ClassVar[list[str]] = ["protons"]
    #: The axes that its beams may travel along.
    beam_axes: ClassVar[tuple[int, ...]]

    #: It changes nothing, since all is water.
    ignore_outside_densities: bool = False

    def inner(self, machine: Machine, stf: SteeringInformation | None = None) -> DoseEngine:
        if machine.label != GENERIC:
            raise InputError(f"The dose engine {self.short_name!r} is its own machine; set none.")
        return PaperEngine(**self._common(machine), name=self.short_name, beam_axes=self.beam_axes)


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
