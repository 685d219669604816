"""What every engine that calculates scenarios shares."""

from abc import abstractmethod
from typing import Any

import numpy as np
from pyRadPlan import CT, Plan, SteeringInformation, StructureSet, validate_pln
from pyRadPlan.dose.engines import DoseEngineBase
from pyRadPlan.result import PlanResult
from pyRadPlan.scenarios import validate_scenario_model

from ...dose.engine import DoseEngine, SpotDoses
from ...model.case import Case
from ...objectives.formulator import load_doses
from ...physics.machines.base import Machine
from ...runtime.arrays import Floats
from ...text.messages import InputError, explained, match_name, notify
from ..grids import asked_grid, toolkit_grid
from ..problem.options import PROBLEM, RobustOptions
from ..progress import reported
from ..scenarios.models import error_model
from ..setup import case_for, densities_from, setup_from, with_quantities
from ..spots.convert import beamlets_of, spots_from
from .dij import ScenarioDij


class ScenarioEngine(DoseEngineBase):
    """An engine whose `Dij` covers every scenario of the plan."""

    def __init__(self, pln: Plan | None = None) -> None:
        self._settings: dict[str, Any] = {}
        self._pln = None if pln is None else validate_pln(pln)
        super().__init__(pln)

    def apply_config(self, values: Any, **kwargs: Any) -> None:
        """Take settings, refusing the unknown and the invalid where the toolkit only warns."""
        self._settings = dict(values)
        check_settings(type(self), self._settings)
        super().apply_config(values, strict=True)

    @abstractmethod
    def inner(self, machine: Machine, stf: SteeringInformation | None = None) -> DoseEngine:
        """Return the engine that does the work. `stf` is the user's own, if there is one."""

    def uncovered(self, machine: Machine) -> list[str]:
        """Return the settings in use that this engine cannot honour."""
        return []

    def _common(self, machine: Machine) -> dict[str, Any]:
        """Return the fields that every `DoseEngine` has."""
        if uncovered := self.uncovered(machine):
            raise InputError(
                f"The dose engine {self.short_name!r} does not cover {', '.join(uncovered)}. "
                "Give make_robust engine='stock'."
            )
        densities = densities_from(self._settings, machine.radiation)
        return {"densities": densities, "grid": asked_grid(self.dose_grid)}

    def calc_dose_forward(
        self,
        ct: CT,
        cst: StructureSet,
        stf: SteeringInformation,
        w: Floats | None,
        scenarios: Any = None,
    ) -> PlanResult:
        """Return the doses of the weights, or of those stored in `stf`, in every scenario."""
        if w is None:
            w = np.array([spot.weight for spot in beamlets_of(stf)])
        dij, _, pln = self._empty_dij(ct, cst, stf, scenarios)
        return dij.compute_result_ct_grid(w, None, pln.result_dose_factor, scenarios=True)

    def calc_dose_influence(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, scenarios: Any = None
    ) -> ScenarioDij:
        dij, case, pln = self._empty_dij(ct, cst, stf, scenarios)
        if pln.prop_opt.get("problem") == PROBLEM and case.objectives:
            if "generator" not in pln.prop_stf and dij.planned.has_errors:
                notify(
                    "prop_stf names no spot generator, so the spots may not cover every scenario. "
                    "Set prop_stf before calling make_robust."
                )
            doses = dij.spot_doses
            doses.engine.mention_coarse_grid(case, doses.spots)
            setup = setup_from(pln, doses.spots.machine, doses.engine, RobustOptions.of(pln))
            with reported(self, "Scenario doses") as progress:
                load_doses(with_quantities(case, pln), setup, doses, progress)
        return dij

    _calc_dose = calc_dose_influence  # The base class demands this name.

    def _empty_dij(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, scenarios: Any
    ) -> tuple[ScenarioDij, Case, Plan]:
        """Return a `Dij` that holds no rows yet, its case, and its plan."""
        pln = self._pln or validate_pln(radiation_mode=stf.beams[0].radiation_mode)
        model = validate_scenario_model(self.mult_scen if scenarios is None else scenarios)
        pln = pln.model_copy(update={"scenarios": model})
        case = case_for(ct, cst, pln)
        spots = spots_from(stf, pln)
        doses = SpotDoses.of(self.inner(spots.machine, stf), case, spots, error_model(model))
        return ScenarioDij.of(doses, case.further, stf, toolkit_grid(case.grid), pln), case, pln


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
