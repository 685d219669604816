"""What every engine that calculates scenarios shares."""

from abc import abstractmethod
from typing import Any

import numpy as np
from pyRadPlan import CT, Plan, SteeringInformation, StructureSet, validate_pln
from pyRadPlan.dose.engines import DoseEngineBase
from pyRadPlan.result import PlanResult
from pyRadPlan.scenarios import validate_scenario_model

from ...dose.operator import DoseSource
from ...physics.beams.shifter import Shifter
from ...physics.machines.base import Machine
from ...runtime.arrays import Floats
from ...text.messages import InputError, explained, match_name, notify
from ..anatomy import dose_grid_for
from ..beamlets import spots_of
from ..density_checks import mention_doubtful_densities
from ..images import scenarios_of, series_of, unfolded
from ..problem.formulation import has_objectives
from ..problem.options import PROBLEM
from ..problem.robust import load_rows
from .dij import ScenarioDij
from .route import PAPER, POINTS, Route, check_takes_images, mention_coarse_grid

RADIATION_MODES = ["protons", "helium", "carbon", "oxygen", "photons"]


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
    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> DoseSource:
        """Return what calculates the dose of these spots for the optimiser."""

    def uncovered(self) -> list[str]:
        """Return the settings in use that this engine cannot honour."""
        return []

    def check_covered(self) -> None:
        if uncovered := self.uncovered():
            raise InputError(
                f"The dose engine {self.short_name!r} does not cover {', '.join(uncovered)}. "
                "Give make_robust engine='stock'."
            )

    def route(self, ct: CT) -> Route:
        return Route(dose_grid_for(ct, self.dose_grid))

    def final_route(self, ct: CT, eval_mm: float) -> Route:
        """Return the route of the calculation that plans are judged on."""
        return Route(dose_grid_for(ct, None, eval_mm), sampling=POINTS)

    def spot_sigmas_mm(
        self, machine: Machine, energy: float, shifter: Shifter, focus: int
    ) -> Floats:
        """Return the two sigmas of a spot in air, at the isocentre."""
        return machine.sigmas_mm(energy, shifter, focus=focus)

    def final_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> DoseSource:
        return self.dose_source(ct, cst, stf, route)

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
            w = np.array([spot.weight for beam in stf.beams for spot in spots_of(beam)])
        dij, _, pln = self._empty_dij(ct, cst, stf, scenarios)
        return dij.compute_result_ct_grid(w, None, pln.result_dose_factor, scenarios=True)

    def calc_dose_influence(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, scenarios: Any = None
    ) -> ScenarioDij:
        dij, cst, pln = self._empty_dij(ct, cst, stf, scenarios)
        if pln.prop_opt.get("problem") == PROBLEM and has_objectives(cst):
            if "generator" not in pln.prop_stf and dij.planned.has_errors:
                notify(
                    "prop_stf names no spot generator, so the spots may not cover every scenario. "
                    "Set prop_stf before calling make_robust."
                )
            if dij.route.calculation is not PAPER:
                mention_coarse_grid(dij.route, min(beam.bixel_width for beam in stf.beams))
            load_rows(cst, dij, pln, self)
        return dij

    _calc_dose = calc_dose_influence  # The base class demands this name.

    def _empty_dij(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, scenarios: Any
    ) -> tuple[ScenarioDij, StructureSet, Plan]:
        """Return a `Dij` that holds no rows yet, the first phase's structures, and the plan."""
        pln = self._pln or validate_pln(radiation_mode=stf.beams[0].radiation_mode)
        ct, cst, self._pln = unfolded(ct, cst, pln)
        model = validate_scenario_model(self.mult_scen if scenarios is None else scenarios)
        pln, route = self._pln.model_copy(update={"scenarios": model}), self.route(ct)
        if series_of(pln).images:
            check_takes_images(route)
        if route.calculation is not PAPER:
            mention_doubtful_densities(ct, cst, stf, self._settings)
        source = self.dose_source(ct, cst, stf, route)
        return ScenarioDij.of(source, scenarios_of(pln), stf, ct.grid, route, pln), cst, pln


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
