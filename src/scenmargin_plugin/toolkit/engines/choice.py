"""Which engine serves a plan: one of the plugin's, or one of the toolkit's for each scenario."""

import copy
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pyRadPlan import Plan, SteeringInformation, validate_pln
from pyRadPlan.dose.engines import (
    ParticleHongPencilBeamEngine,
    PhotonPencilBeamSVDEngine,
    get_available_engines,
)

from ...dose.engine import FINE_MM, DoseEngine
from ...physics.densities import USUAL_CALIBRATION, Densities
from ...physics.machines.base import RADIATION_MODES, Machine
from ...text.messages import InputError, match_name, notify
from ..machines.plans import carried, machine_of, stock_machine
from .base import ScenarioEngine, check_settings
from .classes import DirectScenarioEngine, FastScenarioEngine, PhotonScenarioEngine
from .stock_source import StockEngine

#: What the setting `engine` takes, beside the name of any registered engine.
TABLES = "tables"
DIRECT = "direct"
STOCK = "stock"

_IONS = ParticleHongPencilBeamEngine.short_name
_PHOTONS = PhotonPencilBeamSVDEngine.short_name

#: For each of the toolkit's pencil beams, the plugin's engines that calculate it.
_COMPILED = {
    _IONS: {TABLES: FastScenarioEngine.short_name, DIRECT: DirectScenarioEngine.short_name},
    _PHOTONS: {TABLES: PhotonScenarioEngine.short_name},
}


_TOOLKITS_GRID_MM = 5.0
#: Settings that add matrices to a `Dij`, and change no dose.
_FURTHER_MATRICES = ("calc_let", "calc_bio_dose")


class StockScenarioEngine(ScenarioEngine):
    """Runs one of the toolkit's engines, unmodified, once for each scenario.

    `base_engine` names it; the default is the toolkit's own choice for the radiation. Every other
    setting is handed on to it.
    """

    short_name = "scenarios_stock"
    name = "A stock engine, with rotations (scenmargin)"
    possible_radiation_modes: ClassVar[list[str]] = RADIATION_MODES

    base_engine: str | None = None

    def apply_config(self, values: Any, **kwargs: Any) -> None:
        ours = values.keys() & {"base_engine", "dose_grid"}
        super().apply_config({name: values[name] for name in ours})
        self._settings = {name: value for name, value in values.items() if name not in ours}

    def inner(self, machine: Machine, stf: SteeringInformation | None = None) -> DoseEngine:
        stock_machine(machine, "The toolkit's own engine")
        engines = {
            name: engine
            for name, engine in get_available_engines(machine.radiation).items()
            if not issubclass(engine, ScenarioEngine)
        }
        kind = engines[match_name(self.base_engine or next(iter(engines)), engines, "dose engine")]
        if "geometric_lateral_cutoff" not in kind.config_model().model_fields:
            raise InputError(f"The dose engine {kind.short_name!r} cannot calculate scenarios.")
        check_settings(kind, self._settings)
        # Later changes to the caller's beams must not reach rows that are calculated later.
        stf = copy.deepcopy(stf)
        settings = {k: value for k, value in self._settings.items() if k not in _FURTHER_MATRICES}
        return StockEngine(
            **self._common(machine),
            usual_spacing_mm=FINE_MM if machine.radiation == "photons" else _TOOLKITS_GRID_MM,
            kind=kind,
            settings=self._settings,
            stf=stf,
            tables=partial(_on_tables, settings | {"engine": kind.short_name}, machine, stf),
        )


def _on_tables(
    settings: dict[str, Any], machine: Machine, stf: SteeringInformation | None
) -> DoseEngine:
    return engine_for(_plan_for(machine, settings)).inner(machine, stf)


def _plan_for(machine: Machine, settings: dict[str, Any]) -> Plan:
    pln = validate_pln(radiation_mode=machine.radiation, machine=carried(machine))
    pln.prop_dose_calc = settings
    return pln


def scenario_settings(pln: Plan, engine: str | None = None) -> dict[str, Any]:
    """Return ``prop_dose_calc`` for a scenario engine.

    Without `engine`, one that the plan already names is kept. The toolkit's pencil beams become
    beam tables, if those cover their settings.
    """
    settings, engines = dict(pln.prop_dose_calc), get_available_engines(pln.radiation_mode)
    if engine is not None:
        engine = match_name(engine, [TABLES, DIRECT, STOCK, *engines], "dose engine")
    if engine in engines:
        settings["engine"], engine = engine, None
    name = match_name(settings.pop("engine", None) or next(iter(engines)), engines, "dose engine")
    if engine is None and issubclass(engines[name], ScenarioEngine):
        return {"engine": name, **settings}

    base = settings.pop("base_engine", None) or _toolkit_engine(name, engines)
    stock = {"engine": StockScenarioEngine.short_name, "base_engine": base, **settings}
    if engine == STOCK or (engine is None and base not in _COMPILED):
        return stock
    if (chosen := _COMPILED.get(base, {}).get(engine or TABLES)) is None:
        raise InputError(f"The engine {engine!r} cannot stand for {base!r}. Take {STOCK!r}.")
    compiled = {"engine": chosen, **settings}
    if engine is None and (uncovered := _engine(pln, compiled).uncovered(machine_of(pln))):
        notify(f"Beam tables do not cover {', '.join(uncovered)}; the slower stock engine is used.")
        return stock
    return compiled


def engine_for(pln: Plan, engine: str | None = None) -> ScenarioEngine:
    """Return the scenario engine for any plan, the stock toolkit's included."""
    return _engine(pln, scenario_settings(pln, engine))


def _toolkit_engine(name: str, engines: dict[str, Any]) -> str:
    """Return the toolkit's engine that a registered one is, or by default stands for."""
    return next(iter(engines)) if issubclass(engines[name], ScenarioEngine) else name


def _engine(pln: Plan, settings: dict[str, Any]) -> ScenarioEngine:
    kind = get_available_engines(pln.radiation_mode)[settings["engine"]]
    return kind(pln.model_copy(update={"prop_dose_calc": settings}))


def named_engine(
    name: str | None, machine: Machine, densities: Densities, spacing_mm: Any
) -> DoseEngine:
    """Return what the setting `engine` stands for, which may be any that the toolkit knows."""
    pln = _plan_for(machine, dose_settings(densities, spacing_mm))
    return engine_for(pln, name).inner(machine)


def dose_settings(densities: Densities, spacing_mm: Any) -> dict[str, Any]:
    """Return ``prop_dose_calc``. Without a spacing, it has no dose grid."""
    settings: dict[str, Any] = {"ignore_outside_densities": not densities.counts_outside}
    if not np.array_equal(densities.calibration, USUAL_CALIBRATION):
        settings["hlut"] = densities.calibration
    if spacing_mm:
        settings["dose_grid"] = {"resolution": dict.fromkeys("xyz", spacing_mm)}
    return settings
