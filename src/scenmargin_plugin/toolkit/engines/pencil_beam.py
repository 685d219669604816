"""The engines for the toolkit's Hong pencil beam."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.core import Grid
from pyRadPlan.dose.engines import ParticleHongPencilBeamEngine

from ...dose.direct import DirectSource
from ...dose.operator import DoseSource
from ...dose.tables.ions import IonKernel
from ...dose.tables.kernel import Fineness, Kernel
from ...physics.beams.curves import AIR
from ...physics.beams.patient import Patient
from ...physics.beams.pencil import Field
from ...physics.machines.base import Machine
from ...text.messages import InputError
from ..anatomy import dose_grid_for, voxel_grid, voxels_with_dose
from ..density import GIVEN, patient_of
from ..machines.plans import machine_behind, machine_of, stock_machine
from ..machines.stock import StockMachine, built_in
from .base import ScenarioEngine
from .fields import field_of
from .route import FINE_MM, Route
from .tabled import TableEngine

#: The toolkit's lateral models, from the fastest to the finest, and its names for their data.
_LATERAL_MODELS = {"single": "single", "double": "double", "multi": "multi", "singleXY": "focused"}


class IonEngine(ScenarioEngine, ParticleHongPencilBeamEngine):
    """The toolkit's Hong pencil beam in compiled loops. It takes the same settings."""

    possible_radiation_modes: ClassVar[list[str]] = ["protons", "helium", "carbon", "oxygen"]

    def uncovered(self) -> list[str]:
        """Spots are not cut off here, which stands only for cut-offs that take little."""
        lateral = self._lateral_model(machine_of(self._pln) if self._pln else built_in("protons"))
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

    def fields(self, stf: SteeringInformation, patient: Patient) -> list[Field]:
        machine = machine_behind(stf, self._pln)
        lateral = self._lateral_model(machine)
        if isinstance(machine, StockMachine):
            air = AIR if self.air_offset_correction else 0.0
            machine = replace(machine, single_gaussian=lateral == "single", air=air)
        return [
            field_of(number, beam, machine, patient, self.ssd_density_threshold)
            for number, beam in enumerate(stf.beams, start=1)
        ]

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


class FastScenarioEngine(TableEngine, IonEngine):
    short_name = "scenarios_fast"
    name = "Hong pencil beam in tables (scenmargin)"

    fields = IonEngine.fields

    def kernels(self, fineness: Fineness) -> Callable[[Any, float], Kernel]:
        return partial(IonKernel, fineness=fineness, cutoff_mm=self.geometric_lateral_cutoff)

    def spot_by_spot(
        self,
        ct: CT,
        cst: StructureSet,
        stf: SteeringInformation,
        grid: Grid,
        patients: Sequence[Patient],
        fields: Sequence[Field],
    ) -> list[DoseSource]:
        return [_direct(patient, fields, grid) for patient in patients]


class DirectScenarioEngine(IonEngine):
    short_name = "scenarios_direct"
    name = "Hong pencil beam, spot by spot (scenmargin)"

    def route(self, ct: CT) -> Route:
        self.check_covered()
        return Route(dose_grid_for(ct, self.dose_grid, FINE_MM))

    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> DoseSource:
        patient = patient_of(ct, cst, self._settings, stf.beams[0].radiation_mode)
        return _direct(patient, self.fields(stf, patient), route.grid)


def _direct(patient: Patient, fields: Sequence[Field], grid: Grid) -> DoseSource:
    with_dose = partial(voxels_with_dose, patient.inside, grid)
    return DirectSource(patient, fields, voxel_grid(grid), with_dose)
