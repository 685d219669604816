"""The engine that runs any of the toolkit's, once for each scenario."""

from typing import Any, ClassVar

from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.dose.engines import get_available_engines

from ...text.messages import InputError, match_name
from ..anatomy import dose_grid_for
from ..machines.plans import machine_behind, machine_of, stock_machine
from .base import RADIATION_MODES, ScenarioEngine, check_settings
from .route import FINE_MM, Route
from .stock_source import StockSource

_ALONE = "The toolkit's own engine"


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

    def route(self, ct: CT) -> Route:
        """This is the toolkit as it is, grid and all; but photons get a finer default grid."""
        if self._pln:
            stock_machine(machine_of(self._pln), _ALONE)
        if self._pln and self._pln.radiation_mode == "photons":
            return Route(dose_grid_for(ct, self.dose_grid, FINE_MM))
        return super().route(ct)

    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> StockSource:
        engines = {
            name: engine
            for name, engine in get_available_engines(stf.beams[0].radiation_mode).items()
            if not issubclass(engine, ScenarioEngine)
        }
        engine = engines[
            match_name(self.base_engine or next(iter(engines)), engines, "dose engine")
        ]
        if "geometric_lateral_cutoff" not in engine.config_model().model_fields:
            raise InputError(f"The dose engine {engine.short_name!r} cannot calculate scenarios.")
        check_settings(engine, self._settings)
        machine = stock_machine(machine_behind(stf, self._pln), _ALONE)
        return StockSource(engine, self._settings, ct, cst, stf, route.grid, machine)
