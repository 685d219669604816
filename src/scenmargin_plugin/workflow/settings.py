"""The settings of a run: ``plan.toml``, the command line's flags, and keyword arguments alike."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_serializer,
    field_validator,
)
from pyRadPlan import IonPlan, PhotonPlan, Plan
from pyRadPlan.scenarios import ScenarioModel

from ..cases.calibration import checked_calibration, read_calibration
from ..cases.entries import ObjectiveEntry
from ..cases.goal_file import with_files_read
from ..cases.load import is_built_in
from ..cases.overrides import checked_choice
from ..core.keys import with_known_keys
from ..core.messages import InputError, explained, match_name
from ..core.text import located, read_toml
from ..core.units import DEGREES, GRAY, MILLIMETRES, PERCENT, parse_quantity
from ..images.image import Series
from ..machines.base import Machine
from ..modes import mode_name
from ..toolkit.case import USUAL_FRACTIONS
from ..toolkit.engines.base import RADIATION_MODES
from ..toolkit.images import with_series
from ..toolkit.machines.plans import machine_from
from ..toolkit.robust_plan import make_robust
from ..toolkit.scenarios.matrad import scenario_model
from ..toolkit.scenarios.models import Blur, Deviations, Directions, Percent, SetupScenarios, Turns

SETUP_KEYS = {"setup_mm", "directions", "range_percent"}

#: Every scenario model takes these.
FURTHER_ERRORS = ("rotation_deg", "random_mm")

#: Any of these asks for simulated courses.
COURSE_KEYS = ("courses", "systematic_mm", "range_sd_percent")

#: These change what is read of a plan, and never the plan.
READING_KEYS = ("let", "alpha_beta_gy", "reference_dose", "gamma")
IMAGE_KEYS = ("images", "phases", "fields", "align_rigidly", "share_errors")

MAX_COURSES = 100_000
USUAL_COVERAGE_PERCENT = 95.0
USUAL_ALPHA_BETA_GY = 2.0


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str | Path) else value


def _as_texts(given: Any) -> Any:
    """Only a bare name in a text may mean a built-in case."""
    listed = _listed(given)
    if not isinstance(listed, list | tuple):
        return listed
    return [str(own.absolute()) if isinstance(own, Path) else own for own in listed]


def _in(units: dict[str, float]) -> BeforeValidator:
    """Take a number also as text, with or without its unit. True is no number."""
    return BeforeValidator(
        lambda given: parse_quantity(str(given), units) if isinstance(given, str | bool) else given
    )


Length = Annotated[float, _in(MILLIMETRES), Field(gt=0)]
Angles = Annotated[
    list[Annotated[float, _in(DEGREES)]], BeforeValidator(_listed), Field(min_length=1)
]
AlphaBeta = Annotated[float, _in(GRAY), Field(ge=0.1, le=100)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class Settings(BaseModel):
    """docs/settings.md explains each field."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    mode: str = "scenario_margin"
    structures: Names | None = None
    #: Checked by the scenario model, which takes one radius or several.
    setup_mm: Any = 5.0
    directions: Directions = "edges"
    range_percent: Annotated[Percent, _in(PERCENT)] = 0.0
    rotation_deg: Annotated[Turns, _in(DEGREES)] = 0.0
    random_mm: Annotated[Blur, _in(MILLIMETRES)] = 0.0
    scenarios: dict[str, Any] | None = None

    radiation: str = "protons"
    #: A `Machine`, which is recorded as its path.
    machine: Any = None
    gantry: Angles = [90.0, 270.0]
    couch: Angles = [0.0]
    isocentre_mm: list[tuple[float, float, float]] | None = None
    #: Checked against the machine.
    range_shifter: Any = None
    air_gap_mm: Annotated[float, _in(MILLIMETRES)] | None = None
    spot_mm: Length = 5.0
    grid_mm: Length | None = None
    eval_mm: Length = 2.0
    engine: str | None = None
    fast: bool = True
    exact: bool = False
    calibration: list[tuple[float, float]] | None = None
    density_overrides: bool | dict[str, Any] = True
    fractions: Annotated[int, _in({})] = Field(default=USUAL_FRACTIONS, ge=1, le=1_000_000)
    rbe: Annotated[float, _in({})] = 1.0
    quantity: str | None = None

    series: str | None = None
    structure_set: str | None = None
    target: str | None = None
    dose_gy: Annotated[float, _in(GRAY), Field(gt=0)] | None = None
    objectives: list[ObjectiveEntry] = []
    goals: Annotated[list[str], BeforeValidator(with_files_read)] = []
    meet_goals: bool = False
    match_coverage: Annotated[float, _in(PERCENT)] | None = None

    courses: Annotated[int, _in({}), Field(ge=1, le=MAX_COURSES)] | None = None
    systematic_mm: Annotated[Deviations, _in(MILLIMETRES)] | None = None
    range_sd_percent: Annotated[Percent, _in(PERCENT)] | None = None
    seed: Annotated[int, _in({}), Field(ge=0)] = 0

    plan: Path | None = None
    reference_dose: Annotated[list[Path], BeforeValidator(_listed)] = []
    gamma: tuple[
        Annotated[float, _in(PERCENT), Field(gt=0, le=20)], Annotated[Length, Field(ge=0.5, le=10)]
    ] = (3.0, 2.0)
    let: bool = False
    alpha_beta_gy: AlphaBeta | dict[str, AlphaBeta] | None = None

    images: Annotated[list[str], BeforeValidator(_as_texts)] = []
    phases: Annotated[
        list[Annotated[str, BeforeValidator(lambda own: str(own))]], BeforeValidator(_listed)
    ] = []
    fields: Annotated[list[Path], BeforeValidator(_listed)] = []
    align_rigidly: bool = False
    share_errors: bool = False

    single_field: bool = False
    limit_hot_spots: bool | None = None
    partial_volumes: bool = False
    apply_overlap: bool = True
    exponent: Annotated[float, _in({})] = 10.0
    solver: str | dict[str, Any] = "scaled_lbfgs"

    #: The images, once they are read and matched.
    _series: Series = PrivateAttr(default_factory=Series)

    _known_mode = field_validator("mode")(mode_name)
    _known_overrides = field_validator("density_overrides", mode="before")(checked_choice)

    @field_validator("images")
    @classmethod
    def _not_twice(cls, given: list[str]) -> list[str]:
        return list(dict.fromkeys(given))

    _as_machine = field_validator("machine")(lambda given: machine_from(given))

    @field_serializer("machine")
    def _machine_as_path(self, machine: Machine | None) -> str | None:
        return (machine and machine.path) or None

    @field_serializer("plan", "reference_dose", "fields")
    def _as_text(self, given: Path | list[Path] | None) -> Any:
        if isinstance(given, list):
            return [str(path.absolute()) for path in given]
        return given and str(given.absolute())

    @field_validator("isocentre_mm", mode="before")
    @classmethod
    def _as_points(cls, given: Any) -> Any:
        return [given] if given is not None and np.ndim(given) == 1 else given

    @field_validator("match_coverage", mode="before")
    @classmethod
    def _as_percent(cls, given: Any) -> Any:
        return (USUAL_COVERAGE_PERCENT if given else None) if isinstance(given, bool) else given

    @field_validator("setup_mm")
    @classmethod
    def _as_radius(cls, given: Any) -> Any:
        return SetupScenarios(
            parse_quantity(str(given), MILLIMETRES) if isinstance(given, str | bool) else given
        ).radius_mm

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
    def _as_rows(cls, given: Any, info: ValidationInfo) -> Any:
        if given is None:
            return None
        if isinstance(given, str | Path):
            return read_calibration(
                located(Path(), given), info.data.get("radiation") == "photons"
            ).tolist()
        return checked_calibration(given, "The calibration table").tolist()

    @property
    def course_settings(self) -> dict[str, Any]:
        return self.model_dump(include={*COURSE_KEYS, "seed"})

    @property
    def searches(self) -> bool:
        return self.meet_goals or self.match_coverage is not None

    def on_images(self, series: Series) -> "Settings":
        made = self.model_copy()
        made._series = series
        return made

    def scenario_model(self) -> ScenarioModel:
        more = {name: size for name in FURTHER_ERRORS if np.any(size := getattr(self, name))}
        if self.scenarios:
            return scenario_model(self.scenarios | more)
        return SetupScenarios(self.setup_mm, self.directions, self.range_percent, **more)

    def toolkit_plan(self, mode: str | None = None) -> Plan:
        pln = (PhotonPlan if self.radiation == "photons" else IonPlan)(
            radiation_mode=self.radiation, num_of_fractions=self.fractions
        )
        couch = self.couch * len(self.gantry) if len(self.couch) == 1 else self.couch
        pln.prop_stf = {
            "gantry_angles": self.gantry,
            "couch_angles": couch,
            "bixel_width": self.spot_mm,
            **({"iso_center": self.isocentre_mm} if self.isocentre_mm else {}),
        }
        dose = {
            "engine": self.engine,
            "dose_grid": self.grid_mm and {"resolution": dict.fromkeys("xyz", self.grid_mm)},
            "hlut": self.calibration and np.array(self.calibration),
        }
        pln.prop_dose_calc = {name: value for name, value in dose.items() if value is not None}
        pln.prop_opt = {"solver": self.solver, "apply_overlap": self.apply_overlap}
        if self._series.images:
            pln = with_series(pln, self._series)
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
            ignore_idle=True,
            machine=self.machine,
            range_shifter=self.range_shifter,
            air_gap_mm=self.air_gap_mm,
            single_field=self.single_field,
        )


def read_config(path: Path) -> dict[str, Any]:
    return as_layer(read_toml(path), path.parent)


def as_layer(table: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Return settings under their proper keys, with the files that they name found in `folder`."""
    layer = with_known_keys(table, Settings.model_fields)
    for key in ("calibration", "plan"):
        if isinstance(layer.get(key), str):
            layer[key] = located(folder, layer[key])
    for key in ("reference_dose", "images", "fields"):
        if isinstance(files := _listed(layer.get(key)), list):
            layer[key] = [
                located(folder, own) if isinstance(own, str) and not is_built_in(own) else own
                for own in files
            ]
    # The generic machine is None, which must still override another.
    layer["machine"] = machine_from(layer.get("machine"), folder) or layer.get("machine")
    if "goals" in layer:
        layer["goals"] = with_files_read(layer["goals"], folder)
    return {key: value for key, value in layer.items() if value is not None}


def merge(*layers: Mapping[str, Any]) -> Settings:
    """Return the settings in which each layer overrides those before it."""
    merged: dict[str, Any] = {}
    for layer in layers:
        given = {
            match_name(k, Settings.model_fields, "setting"): v
            for k, v in with_known_keys(layer, Settings.model_fields).items()
            if v is not None
        }
        if SETUP_KEYS & given.keys():
            if "scenarios" in given:
                raise InputError(
                    f"Give either scenarios or {min(SETUP_KEYS & given.keys())}, not both."
                )
            merged.pop("scenarios", None)
        merged |= given
    if isinstance(merged.get("machine"), Machine):
        merged.setdefault("radiation", merged["machine"].radiation)
    with explained("Settings"):
        return Settings(**merged)
