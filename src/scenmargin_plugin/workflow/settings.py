"""The settings of a run: ``plan.toml``, the command line's flags, and keyword arguments alike."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator
from pyRadPlan import IonPlan, PhotonPlan, Plan
from pyRadPlan.scenarios import ScenarioModel

from ..cases.calibration import checked_calibration, read_calibration
from ..cases.entries import ObjectiveEntry
from ..cases.text import read_toml
from ..core.messages import InputError, explained, match_name
from ..modes import mode_name
from ..toolkit.engines.base import RADIATION_MODES
from ..toolkit.robust_plan import make_robust
from ..toolkit.scenarios.matrad import scenario_model
from ..toolkit.scenarios.models import Directions, Percent, SetupScenarios

_SETUP_KEYS = {"setup_mm", "directions", "range_percent"}


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str) else value


Angles = Annotated[list[float], BeforeValidator(_listed), Field(min_length=1)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class Settings(BaseModel):
    """docs/settings.md explains each field."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    mode: str = "scenario_margin"
    structures: Names | None = None
    #: Checked by the scenario model, which takes one radius or several.
    setup_mm: Any = 5.0
    directions: Directions = "edges"
    range_percent: Percent = 0.0
    scenarios: dict[str, Any] | None = None

    radiation: str = "protons"
    gantry: Angles = [90.0, 270.0]
    couch: Angles = [0.0]
    spot_mm: float = Field(default=5.0, gt=0)
    grid_mm: float | None = Field(default=None, gt=0)
    eval_mm: float = Field(default=2.0, gt=0)
    engine: str | None = None
    fast: bool = True
    exact: bool = False
    calibration: list[tuple[float, float]] | None = None
    fractions: int = Field(default=30, ge=1)
    rbe: float = 1.0
    quantity: str | None = None

    series: str | None = None
    structure_set: str | None = None
    target: str | None = None
    dose_gy: float | None = Field(default=None, gt=0)
    objectives: list[ObjectiveEntry] = []
    goals: Names = []

    limit_hot_spots: bool | None = None
    partial_volumes: bool = False
    apply_overlap: bool = True
    exponent: float = 10.0
    solver: str | dict[str, Any] = "scaled_lbfgs"

    _known_mode = field_validator("mode")(mode_name)

    @field_validator("setup_mm")
    @classmethod
    def _as_radius(cls, given: Any) -> Any:
        return SetupScenarios(given).radius_mm

    @field_validator("radiation")
    @classmethod
    def _known_radiation(cls, name: str) -> str:
        return match_name(name, RADIATION_MODES, "radiation")

    @field_validator("scenarios", mode="before")
    @classmethod
    def _as_table(cls, given: Any) -> Any:
        if isinstance(given, ScenarioModel):
            fields = {name: getattr(given, name) for name in sorted(given.model_fields_set)}
            return {**fields, "model": given.short_name}
        return {"model": given} if isinstance(given, str) else given

    @field_validator("calibration", mode="before")
    @classmethod
    def _as_rows(cls, given: Any) -> Any:
        if given is None:
            return None
        if isinstance(given, str | Path):
            return read_calibration(Path(given)).tolist()
        return checked_calibration(given, "The calibration table").tolist()

    def scenario_model(self) -> ScenarioModel:
        if self.scenarios:
            return scenario_model(self.scenarios)
        return SetupScenarios(self.setup_mm, self.directions, self.range_percent)

    def toolkit_plan(self, mode: str | None = None) -> Plan:
        pln = (PhotonPlan if self.radiation == "photons" else IonPlan)(
            radiation_mode=self.radiation, num_of_fractions=self.fractions
        )
        couch = self.couch * len(self.gantry) if len(self.couch) == 1 else self.couch
        pln.prop_stf = {
            "gantry_angles": self.gantry,
            "couch_angles": couch,
            "bixel_width": self.spot_mm,
        }
        dose = {
            "engine": self.engine,
            "dose_grid": self.grid_mm and {"resolution": dict.fromkeys("xyz", self.grid_mm)},
            "hlut": self.calibration and np.array(self.calibration),
        }
        pln.prop_dose_calc = {name: value for name, value in dose.items() if value is not None}
        pln.prop_opt = {"solver": self.solver, "apply_overlap": self.apply_overlap}
        return make_robust(
            pln,
            mode or self.mode,
            self.scenario_model(),
            self.structures,
            partial_volumes=self.partial_volumes,
            exponent=self.exponent,
            rbe=self.rbe,
            quantity=self.quantity,
            fast=self.fast,
            limit_hot_spots=self.limit_hot_spots,
            exact=self.exact or None,
        )


def read_config(path: Path) -> dict[str, Any]:
    """Return a settings file's contents, with its calibration table's path made absolute."""
    contents = read_toml(path)
    if isinstance(contents.get("calibration"), str):
        contents["calibration"] = path.parent / contents["calibration"]
    return contents


def merge(*layers: Mapping[str, Any]) -> Settings:
    """Return the settings in which each layer overrides those before it."""
    merged: dict[str, Any] = {}
    for layer in layers:
        given = {
            match_name(k, Settings.model_fields, "setting"): v
            for k, v in layer.items()
            if v is not None
        }
        if _SETUP_KEYS & given.keys():
            if "scenarios" in given:
                raise InputError(
                    f"Give either scenarios or {min(_SETUP_KEYS & given.keys())}, not both."
                )
            merged.pop("scenarios", None)
        merged |= given
    with explained("Settings"):
        return Settings(**merged)
