"""The engine for the toolkit's Hong pencil beam."""

from typing import Any, ClassVar

from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.dose.engines import (
    ParticleHongPencilBeamEngine,
)
from pyRadPlan.machines import validate_machine

from ...core.messages import InputError, notify
from ...dose.exact.source import ExactSource
from ...dose.operator import DoseSource
from ...dose.tables.kernel import FINAL, PLANNING, Fineness
from ...dose.tables.source import TableSource
from ...dose.tables.tables import Tables
from ..anatomy import dose_grid_for
from ..density import GIVEN, patient_of
from ..stf import refuse_range_shifters
from .base import ScenarioEngine
from .grid_tracing import GridTracing
from .machine import read_machine
from .route import FINE_MM, STORED_FROM_MM, Route
from .stock_source import StockSource


class FastScenarioEngine(ScenarioEngine, ParticleHongPencilBeamEngine):
    """The toolkit's Hong pencil beam in compiled loops. It takes the same settings."""

    short_name = "scenarios_fast"
    name = "Scenarios by the Hong pencil beam, compiled"
    possible_radiation_modes: ClassVar[list[str]] = ["protons", "helium", "carbon", "oxygen"]

    calc_let: bool = False

    def route(self, ct: CT) -> Route:
        if self._beyond_exact():
            return super().route(ct)
        route = Route(dose_grid_for(ct, self.dose_grid, FINE_MM))
        if self.exact or route.step_mm >= STORED_FROM_MM or self._beyond_tables():
            return route
        return route._replace(tables=True, scattered=self.dose_grid is None)

    def final_route(self, ct: CT, eval_mm: float) -> Route:
        tables = not (self.exact or self._beyond_tables())
        return super().final_route(ct, eval_mm)._replace(tables=tables)

    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> DoseSource:
        return self._source(ct, cst, stf, route, PLANNING)

    def final_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> DoseSource:
        return self._source(ct, cst, stf, route, FINAL)

    def _source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route, fineness: Fineness
    ) -> DoseSource:
        machines = {(beam.radiation_mode, beam.machine) for beam in stf.beams}
        if len(machines) != 1:
            raise InputError(f"All beams must come from one machine, not from {sorted(machines)}.")
        self._load(*machines.pop())
        refuse_range_shifters(stf)
        if not route.tables and (uncovered := self._beyond_exact()):
            notify(
                f"The compiled engine does not cover {', '.join(uncovered)}; the slower stock "
                "engine is used."
            )
            settings = {"calc_let": self.calc_let, **self._settings}
            settings.pop("exact", None)
            return StockSource(ParticleHongPencilBeamEngine, settings, ct, cst, stf, route.grid)

        patient = patient_of(ct, cst, self._density_settings(), stf.beams[0].radiation_mode)
        data, beams = read_machine(self, stf.beams)
        exact = ExactSource(data, beams, GridTracing(self, patient, stf.beams, route.grid))
        if not route.tables:
            if not self.exact and (beyond := self._beyond_tables()):
                notify(
                    f"Beam tables do not cover {', '.join(beyond)}; the slower exact engine "
                    "is used."
                )
            return exact
        limits = self.ssd_density_threshold, self.geometric_lateral_cutoff
        return TableSource(Tables(patient, data, beams, *limits, fineness), exact)

    def _density_settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("hlut", "ignore_outside_densities", GIVEN)}

    def _load(self, radiation: str, machine: str) -> None:
        """Load the machine, which settles the lateral model."""
        self._machine, asked = self.load_machine(radiation, machine), self.lateral_model
        self._choose_lateral_model()
        if asked not in ("auto", "fastest", self.lateral_model):
            raise InputError(f"The machine has no data for the lateral model {asked!r}.")

    def _beyond_both(self) -> dict[str, bool]:
        if self._pln and self._machine is None:
            machine = self._pln.machine
            name = machine if isinstance(machine, str) else validate_machine(machine).name
            self._load(self._pln.radiation_mode, name)
        return {
            f"lateral_model={self.lateral_model!r}": self.lateral_model not in ("single", "double"),
            "cut_off_method='relative'": self.cut_off_method != "integral",
            GIVEN: self.use_given_eq_density_cube,
            "voxel_sub_ix": self.voxel_sub_ix is not None,
        }

    def _beyond_exact(self) -> list[str]:
        found = self._beyond_both() | {
            "calc_let": self.calc_let,
            "calc_bio_dose": self.calc_bio_dose,
            "dosimetric_lateral_cutoff=1": self.dosimetric_lateral_cutoff == 1,
            "trace_on_dose_grid=False": not self.trace_on_dose_grid,
            f"the array backend {self.xp.__name__}": "numpy" not in self.xp.__name__,
        }
        return [name for name, used in found.items() if used]

    def _beyond_tables(self) -> list[str]:
        """A table does not cut its spots off, so it stands only for cut-offs that take little."""
        found = self._beyond_both() | {
            "a dosimetric_lateral_cutoff under 0.99": self.dosimetric_lateral_cutoff < 0.99,
            "a geometric_lateral_cutoff under 30": self.geometric_lateral_cutoff < 30,
        }
        return [name for name, used in found.items() if used]
