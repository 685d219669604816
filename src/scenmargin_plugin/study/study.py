"""All that a command works on."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import SimpleITK as sitk
from pyRadPlan import Plan, StructureSet

from ..evaluation.readings import LEAST_DOSE
from ..evaluation.results import RunKind
from ..model.goals.goal import Goal, of_let
from ..model.images import FurtherImages
from ..objectives.modes import MODES
from ..settings.settings import TOOLKIT_WORST_CASE, Settings, formulated_as
from ..toolkit.case import Case
from ..toolkit.engines.choice import engine_for
from ..toolkit.engines.route import Route
from ..toolkit.objectives.classes import objectives_of
from ..toolkit.objectives.quantities import (
    USUAL_ALPHA_BETA_GY,
    alpha_beta_table,
    constant_rbe,
    reads_let,
)
from ..toolkit.stf import with_directions
from .anatomy import Anatomy
from .beam_choice import BeamChoice, directions_of
from .imported import ImportRecord
from .objectives import objective_entries, planned_structures
from .plan import SpotPlan
from .prescription import Prescription
from .scenarios import Judging
from .tissue import Tissue


@dataclass(frozen=True)
class Study:
    """A case, the plans to make for it or those that exist, and what they are judged on."""

    kind: RunKind
    #: Where there are modes to optimise, its structure set carries the objectives.
    case: Case
    settings: Settings
    #: The machine, the dose engine, and the scenarios and images that the plans are made for.
    pln: Plan
    prescription: Prescription
    #: The structures that the plans aim at or spare.
    planned: list[str]
    judging: Judging
    #: The further images that the plans are judged on. Those of `pln` come first.
    images: FurtherImages = field(default_factory=FurtherImages)
    modes: list[str] = field(default_factory=list)
    plans: dict[str, SpotPlan] = field(default_factory=dict)
    imported: ImportRecord | None = None
    #: What ``result.json`` says under "settings", where that is not what `settings` says.
    recorded: dict[str, Any] = field(default_factory=dict)
    #: The settings file.
    config: Path | None = None
    #: The stored run that the plans come from.
    folder: Path | None = None
    #: True if the user has named only targets and their doses.
    has_default_objectives: bool = False
    #: How the beams were chosen, once they have been.
    beam_choice: BeamChoice | None = None

    @cached_property
    def anatomy(self) -> Anatomy:
        return Anatomy(self.case.cst, self.planned)

    @cached_property
    def route(self) -> Route:
        """How the optimiser calculates doses."""
        return engine_for(self.pln).route(self.case.ct)

    @cached_property
    def goals(self) -> list[Goal]:
        return self.prescription.goals(self.settings.goals)

    @property
    def rbe(self) -> float:
        return constant_rbe(self.pln)

    @property
    def fractions_in_dose(self) -> int:
        """How many fractions the weights and the doses are of: all, in the plugin's own plans."""
        return int(self.pln.result_dose_factor)

    @property
    def searched_modes(self) -> list[str]:
        """The modes that the plugin optimises itself."""
        return [mode for mode in self.modes if mode != TOOLKIT_WORST_CASE]

    @property
    def leading_mode(self) -> str:
        """The first of the modes that reads the doses under errors, if any does."""
        return max(map(formulated_as, self.modes), key=lambda mode: MODES[mode].reads_scenarios)

    @property
    def optimises_let(self) -> bool:
        objectives = (one for voi in self.case.cst.vois for one in objectives_of(voi))
        return bool(self.modes) and any(map(reads_let, objectives))

    @property
    def reports_let(self) -> bool:
        asked = self.settings.let or self.alpha_beta_gy or of_let(self.goals)
        return bool(asked) or self.optimises_let

    @property
    def judges_variable_rbe(self) -> bool:
        return any(goal.index.quantity == "variable_rbe" for goal in self.goals)

    @property
    def alpha_beta_gy(self) -> float | dict[str, float] | None:
        """None if the variable RBE is not wanted."""
        usual = USUAL_ALPHA_BETA_GY if self.judges_variable_rbe else None
        return self.settings.alpha_beta_gy or usual

    @cached_property
    def tissue(self) -> Tissue:
        ratios = alpha_beta_table(self.alpha_beta_gy or {}, self.prescription.structures)
        least_gy = LEAST_DOSE * (self.prescription.dose_gy or 0)
        return Tissue(ratios, self.fractions_in_dose, self.rbe, least_gy)

    @cached_property
    def record(self) -> dict[str, Any]:
        """The settings as plain data, with the objectives that are in force."""
        record = self.settings.model_dump() | {"objectives": objective_entries(self.case.cst)}
        record["mode" if self.kind == "comparison" else "modes"] = None
        record |= {"imported": self.imported} if self.imported else {}
        return dict(json.loads(as_json(record | self.recorded)))

    def toolkit_plan(self, **options: Any) -> Plan:
        """Return `pln` with other ``prop_opt``, such as another mode."""
        options = self.pln.prop_opt | options
        options["mode"] = formulated_as(options["mode"])
        return self.pln.model_copy(update={"prop_opt": options})

    def with_settings(self, **settings: Any) -> Self:
        return replace(self, settings=self.settings.model_copy(update=settings))

    def with_beams(self, choice: BeamChoice) -> Self:
        """Return the study as if the chosen angles had been given."""
        pln = with_directions(self.pln, directions_of(choice.chosen))
        angles = {key: pln.prop_stf[f"{key}_angles"] for key in ("gantry", "couch")}
        return replace(self, pln=pln, beam_choice=choice).with_settings(**angles)

    def finished(self, plans: dict[str, SpotPlan]) -> Self:
        """Return the study with all its plans. A single plan records the objectives found."""
        found = plans[self.modes[0]].solve.get("search", {}) if self.modes else {}
        more = {key: found[key] for key in found.keys() & {"objectives"} if self.kind == "plan"}
        return replace(self, plans=plans, modes=[], recorded=self.recorded | more)

    def with_objectives(self, cst: StructureSet) -> Self:
        return replace(self, case=replace(self.case, cst=cst), planned=planned_structures(cst))


def as_json(facts: Any) -> str:
    """Write an image or an array as a digest, which changes whenever it does."""

    def stand_in(value: Any) -> str:
        if isinstance(value, sitk.Image):
            layout = value.GetSize(), value.GetSpacing(), value.GetOrigin(), value.GetDirection()
            return f"image {hashlib.sha1(sitk.GetArrayViewFromImage(value)).hexdigest()} {layout}"
        if hasattr(value, "tobytes"):
            return f"array {hashlib.sha1(value.tobytes()).hexdigest()}"
        return repr(value)

    return json.dumps(facts, default=stand_in)
