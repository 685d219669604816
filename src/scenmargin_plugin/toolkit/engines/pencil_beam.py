"""The engines for the toolkit's Hong pencil beam."""

from dataclasses import replace
from typing import ClassVar

from pyRadPlan import SteeringInformation
from pyRadPlan.dose.engines import ParticleHongPencilBeamEngine

from ...dose.engine import DoseEngine
from ...dose.pencil_beams import DirectEngine, IonTables
from ...physics.beams.curves import AIR
from ...physics.machines.base import Machine
from ...text.messages import InputError
from ..machines.plans import stock_machine
from ..machines.stock import StockMachine
from ..setup import GIVEN
from .base import ScenarioEngine

#: The toolkit's lateral models, from the fastest to the finest, and its names for their data.
_LATERAL_MODELS = {"single": "single", "double": "double", "multi": "multi", "singleXY": "focused"}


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
