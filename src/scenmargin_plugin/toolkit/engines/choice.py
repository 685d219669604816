"""Which scenario engine serves a plan."""

from typing import Any

from pyRadPlan import Plan
from pyRadPlan.dose.engines import (
    ParticleHongPencilBeamEngine,
    PhotonPencilBeamSVDEngine,
    get_available_engines,
)

from ...text.messages import InputError, match_name, notify
from .base import ScenarioEngine
from .pencil_beam import DirectScenarioEngine, FastScenarioEngine
from .photons import PhotonScenarioEngine
from .stock import StockScenarioEngine

#: What the setting `engine` takes, beside the name of any registered engine.
TABLES, DIRECT, STOCK = "tables", "direct", "stock"

_IONS, _PHOTONS = ParticleHongPencilBeamEngine.short_name, PhotonPencilBeamSVDEngine.short_name

#: For each of the toolkit's pencil beams, the plugin's engines that calculate it.
_COMPILED = {
    _IONS: {TABLES: FastScenarioEngine.short_name, DIRECT: DirectScenarioEngine.short_name},
    _PHOTONS: {TABLES: PhotonScenarioEngine.short_name},
}

#: Settings that add matrices to a `Dij`, and change no dose.
_FURTHER_MATRICES = ("calc_let", "calc_bio_dose")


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
    if engine is None and (uncovered := _engine(pln, compiled).uncovered()):
        notify(f"Beam tables do not cover {', '.join(uncovered)}; the slower stock engine is used.")
        return stock
    return compiled


def engine_for(pln: Plan, engine: str | None = None) -> ScenarioEngine:
    """Return the scenario engine for any plan, the stock toolkit's included."""
    return _engine(pln, scenario_settings(pln, engine))


def final_engine_for(pln: Plan) -> ScenarioEngine:
    """Return the engine that judges a plan."""
    return engine_for(pln) if is_direct(pln) else table_engine_for(pln)


def table_engine_for(pln: Plan) -> ScenarioEngine:
    return _engine(pln, table_settings(pln))


def table_settings(pln: Plan) -> dict[str, Any]:
    """Return those of the beam tables that can stand for a plan's engine, or else that engine's."""
    settings = {k: v for k, v in pln.prop_dose_calc.items() if k not in _FURTHER_MATRICES}
    if is_direct(pln) or settings.get("engine") == StockScenarioEngine.short_name:
        settings["engine"] = settings.pop("base_engine", None)
    return scenario_settings(pln.model_copy(update={"prop_dose_calc": settings}))


def is_direct(pln: Plan) -> bool:
    return bool(pln.prop_dose_calc.get("engine") == DirectScenarioEngine.short_name)


def _toolkit_engine(name: str, engines: dict[str, Any]) -> str:
    """Return the toolkit's engine that a registered one is, or by default stands for."""
    return next(iter(engines)) if issubclass(engines[name], ScenarioEngine) else name


def _engine(pln: Plan, settings: dict[str, Any]) -> ScenarioEngine:
    kind = get_available_engines(pln.radiation_mode)[settings["engine"]]
    return kind(pln.model_copy(update={"prop_dose_calc": settings}))
