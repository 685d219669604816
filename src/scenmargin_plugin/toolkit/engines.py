"""The dose engines that calculate scenarios."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from pyRadPlan import CT, Plan, SteeringInformation, StructureSet, validate_pln
from pyRadPlan.core import Grid
from pyRadPlan.dose.engines import (
    DoseEngineBase,
    ParticleHongPencilBeamEngine,
    get_available_engines,
)
from pyRadPlan.scenarios import validate_scenario_model

from ..core.arrays import Floats
from ..core.messages import InputError, explained, match_name, notify
from ..core.scenarios import NOMINAL, ScenarioSet
from ..dose.operator import DoseSource
from .anatomy import dose_grid_for
from .dij import ScenarioDij
from .fast_source import FastSource
from .formulation import PROBLEM, has_objectives
from .problem import load_rows
from .scenarios import scenario_set
from .stock_source import StockSource

RADIATION_MODES = ["protons", "helium", "carbon", "oxygen", "photons"]


class ScenarioEngine(DoseEngineBase):
    """An engine whose `Dij` covers every scenario of the plan."""

    def __init__(self, pln: Plan | None = None) -> None:
        self._pln = None if pln is None else validate_pln(pln)
        super().__init__(pln)

    def apply_config(self, values: Any, **kwargs: Any) -> None:
        """Take settings, refusing the unknown and the invalid where the toolkit only warns."""
        self._settings = dict(values)
        check_settings(type(self), self._settings)
        super().apply_config(values, strict=True)

    @abstractmethod
    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, grid: Grid
    ) -> DoseSource:
        """Return what calculates the dose of these spots."""

    def grid_for(self, ct: CT) -> Grid:
        return dose_grid_for(ct, self.dose_grid)

    def calc_dose_forward(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, w: Floats | None
    ) -> dict[str, Any]:
        """Return the nominal dose of the weights, or of those stored in `stf`."""
        if w is None:
            w = np.array(
                [spot.weight for beam in stf.beams for ray in beam.rays for spot in ray.beamlets]
            )
        dij = self._empty_dij(ct, cst, stf, ScenarioSet((NOMINAL,), np.ones(1)))
        return dij.compute_result_ct_grid(w)

    def _calc_dose(self, ct: CT, cst: StructureSet, stf: SteeringInformation) -> ScenarioDij:
        scenarios = scenario_set(validate_scenario_model(self.mult_scen))
        dij = self._empty_dij(ct, cst, stf, scenarios)
        if self._pln and self._pln.prop_opt.get("problem") == PROBLEM and has_objectives(cst):
            if "generator" not in self._pln.prop_stf and len(scenarios) > 1:
                notify(
                    "prop_stf names no spot generator, so the spots may not cover every scenario. "
                    "Set prop_stf before calling make_robust."
                )
            load_rows(cst, dij, self._pln, self)
        return dij

    def _empty_dij(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, scenarios: ScenarioSet
    ) -> ScenarioDij:
        grid = self.grid_for(ct)
        return ScenarioDij.of(self.dose_source(ct, cst, stf, grid), scenarios, stf, ct.grid, grid)


def check_settings(engine: type[DoseEngineBase], settings: dict[str, Any]) -> None:
    model = engine.config_model()
    for name in settings:
        if name not in model.model_fields:
            match_name(
                name, model.model_fields, f"setting of the dose engine {engine.short_name!r}:"
            )
            raise InputError(f"Write the dose engine's setting {name!r} in lower case.")
    with explained(f"The dose engine {engine.short_name!r}"):
        model.model_validate(settings)


class StockScenarioEngine(ScenarioEngine):
    """Runs one of the toolkit's engines, unmodified, once for each scenario.

    `base_engine` names it; the default is the toolkit's own choice for the radiation. Every other
    setting is handed on to it.
    """

    short_name = "scenarios_stock"
    name = "Scenarios by a stock engine"
    possible_radiation_modes: ClassVar[list[str]] = RADIATION_MODES

    base_engine: str | None = None

    def apply_config(self, values: Any, **kwargs: Any) -> None:
        own = {
            name: value for name, value in values.items() if name in ("base_engine", "dose_grid")
        }
        super().apply_config(own)
        self._settings = {name: value for name, value in values.items() if name not in own}

    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, grid: Grid
    ) -> DoseSource:
        engines = {
            name: engine
            for name, engine in get_available_engines(stf.beams[0].radiation_mode).items()
            if not issubclass(engine, ScenarioEngine)
        }
        engine = engines[
            match_name(self.base_engine or next(iter(engines)), engines, "dose engine")
        ]
        if not hasattr(engine, "_extract_single_scenario_ray"):
            raise InputError(f"The dose engine {engine.short_name!r} cannot calculate scenarios.")
        settings = getattr(self, "_settings", {})
        check_settings(engine, settings)
        return StockSource(engine, settings, ct, cst, stf, grid)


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
        return FastSource(self, ct, cst, stf.beams, grid)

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


def scenario_settings(pln: Plan, fast: bool | None = None) -> dict[str, Any]:
    """Return ``prop_dose_calc`` for the scenario engine that matches the plan's engine.

    With `fast` left open, a scenario engine that the plan already names is kept.
    """
    settings = dict(pln.prop_dose_calc)
    engines = get_available_engines(pln.radiation_mode)
    name = match_name(settings.pop("engine", None) or next(iter(engines)), engines, "dose engine")
    hong = ParticleHongPencilBeamEngine.short_name
    if fast is not None and name == FastScenarioEngine.short_name:
        name = hong
    if fast is not None and name == StockScenarioEngine.short_name:
        name = settings.pop("base_engine", None) or next(iter(engines))
    if issubclass(engines.get(name, object), ScenarioEngine):
        return {"engine": name, **settings}
    if name == hong and fast is not False:
        return {"engine": FastScenarioEngine.short_name, **settings}
    return {"engine": StockScenarioEngine.short_name, "base_engine": name, **settings}


def engine_for(pln: Plan) -> ScenarioEngine:
    """Return the scenario engine for any plan, the stock toolkit's included."""
    settings = scenario_settings(pln)
    engine = get_available_engines(pln.radiation_mode)[settings["engine"]]
    return engine(pln.model_copy(update={"prop_dose_calc": settings}))


def source_for(ct: CT, cst: StructureSet, stf: SteeringInformation, pln: Plan) -> DoseSource:
    engine = engine_for(pln)
    return engine.dose_source(ct, cst, stf, engine.grid_for(ct))
