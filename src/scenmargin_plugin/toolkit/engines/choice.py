"""Which scenario engine serves a plan."""

from typing import Any

from pyRadPlan import Plan
from pyRadPlan.dose.engines import (
    ParticleHongPencilBeamEngine,
    PhotonPencilBeamSVDEngine,
    get_available_engines,
)

from ...core.messages import match_name
from .base import ScenarioEngine
from .pencil_beam import FastScenarioEngine
from .photons import PhotonScenarioEngine
from .stock import StockScenarioEngine

#: The toolkit's engines that the plugin has beam tables for, and its own engine for each.
_WITH_TABLES = {
    ParticleHongPencilBeamEngine.short_name: FastScenarioEngine.short_name,
    PhotonPencilBeamSVDEngine.short_name: PhotonScenarioEngine.short_name,
}


def scenario_settings(pln: Plan, fast: bool | None = None) -> dict[str, Any]:
    """Return ``prop_dose_calc`` for the scenario engine that matches the plan's engine.

    With `fast` left open, a scenario engine that the plan already names is kept.
    """
    settings = dict(pln.prop_dose_calc)
    engines = get_available_engines(pln.radiation_mode)
    name = match_name(settings.pop("engine", None) or next(iter(engines)), engines, "dose engine")
    if fast is not None:
        name = next((stock for stock, ours in _WITH_TABLES.items() if ours == name), name)
    if fast is not None and name == StockScenarioEngine.short_name:
        name = settings.pop("base_engine", None) or next(iter(engines))
    if issubclass(engines.get(name, object), ScenarioEngine):
        return {"engine": name, **settings}
    if name in _WITH_TABLES and fast is not False:
        return {"engine": _WITH_TABLES[name], **settings}
    return {"engine": StockScenarioEngine.short_name, "base_engine": name, **settings}


def engine_for(pln: Plan, fast: bool | None = None) -> ScenarioEngine:
    """Return the scenario engine for any plan, the stock toolkit's included."""
    settings = scenario_settings(pln, fast)
    engine = get_available_engines(pln.radiation_mode)[settings["engine"]]
    return engine(pln.model_copy(update={"prop_dose_calc": settings}))


def final_engine_for(pln: Plan) -> ScenarioEngine:
    """Return the engine that judges a plan. Only with ``exact`` does the optimiser's matter."""
    return engine_for(pln, None if pln.prop_dose_calc.get("exact") else True)


def table_engine_for(pln: Plan) -> ScenarioEngine:
    """Return the engine for what only beam tables give, whether or not the plan is ``exact``."""
    settings = {key: value for key, value in pln.prop_dose_calc.items() if key != "exact"}
    return final_engine_for(pln.model_copy(update={"prop_dose_calc": settings}))
