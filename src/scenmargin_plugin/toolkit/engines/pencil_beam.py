"""The engine for the toolkit's Hong pencil beam."""

from typing import ClassVar

from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.core import Grid
from pyRadPlan.dose.engines import (
    ParticleHongPencilBeamEngine,
)

from ...core.messages import InputError, notify
from ...dose.exact.source import ExactSource
from ...dose.operator import DoseSource
from .base import ScenarioEngine
from .grid_tracing import GridTracing
from .machine import read_machine
from .stock_source import StockSource


class FastScenarioEngine(ScenarioEngine, ParticleHongPencilBeamEngine):
    """The toolkit's Hong pencil beam in compiled loops. It takes the same settings."""

    short_name = "scenarios_fast"
    name = "Scenarios by the Hong pencil beam, compiled"
    possible_radiation_modes: ClassVar[list[str]] = ["protons", "helium", "carbon", "oxygen"]

    calc_let: bool = False

    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, grid: Grid
    ) -> DoseSource:
        machines = {(beam.radiation_mode, beam.machine) for beam in stf.beams}
        if len(machines) != 1:
            raise InputError(f"All beams must come from one machine, not from {sorted(machines)}.")
        self._machine = self.load_machine(*machines.pop())
        asked = self.lateral_model
        self._choose_lateral_model()
        if asked not in ("auto", "fastest", self.lateral_model):
            raise InputError(f"The machine has no data for the lateral model {asked!r}.")
        if uncovered := self._uncovered(stf):
            notify(
                f"The compiled engine does not cover {uncovered}; the slower stock engine is used."
            )
            settings = {"calc_let": self.calc_let, **getattr(self, "_settings", {})}
            return StockSource(ParticleHongPencilBeamEngine, settings, ct, cst, stf, grid)
        return ExactSource(
            *read_machine(self, stf.beams), GridTracing(self, ct, cst, stf.beams, grid)
        )

    def _uncovered(self, stf: SteeringInformation) -> str:
        spots = (spot for beam in stf.beams for ray in beam.rays for spot in ray.beamlets)
        found = {
            "calc_let": self.calc_let,
            "calc_bio_dose": self.calc_bio_dose,
            f"lateral_model={self.lateral_model!r}": self.lateral_model not in ("single", "double"),
            "cut_off_method='relative'": self.cut_off_method != "integral",
            "dosimetric_lateral_cutoff=1": self.dosimetric_lateral_cutoff == 1,
            "trace_on_dose_grid=False": not self.trace_on_dose_grid,
            "use_given_eq_density_cube": self.use_given_eq_density_cube,
            "voxel_sub_ix": self.voxel_sub_ix is not None,
            "range shifters": any(spot.range_shifter.eq_thickness for spot in spots),
            f"the array backend {self.xp.__name__}": "numpy" not in self.xp.__name__,
        }
        return ", ".join(name for name, used in found.items() if used)
