"""All that a command works on."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import SimpleITK as sitk

from ..model.case import Case
from ..model.goals.goal import Goal, of_let
from ..model.images import FurtherImages
from ..model.scenarios import ScenarioSet
from ..objectives.modes import MODES
from ..objectives.setup import USUAL_ALPHA_BETA_GY, PlanSetup
from ..settings.settings import TOOLKIT_WORST_CASE, Settings, formulated_as
from ..solver.plan import SpotPlan
from .anatomy import Anatomy
from .beam_choice import BeamChoice
from .imported import ImportRecord, OriginalDose
from .prescription import Prescription
from .scenarios import Judging

RunKind = Literal["plan", "comparison", "evaluation"]


@dataclass(frozen=True)
class Study:
    """A case, the plans to make for it or those that exist, and what they are judged on."""

    kind: RunKind
    #: Where there are modes to optimise, it has the objectives.
    case: Case
    settings: Settings
    setup: PlanSetup
    prescription: Prescription
    #: The structures that the plans aim at or spare.
    planned: list[str]
    judging: Judging
    #: The further images that the plans are judged on. The case's come first.
    images: FurtherImages = field(default_factory=FurtherImages)
    modes: list[str] = field(default_factory=list)
    plans: dict[str, SpotPlan] = field(default_factory=dict)
    #: The plans of a run that is planned again, from which the modes start.
    earlier: dict[str, SpotPlan] = field(default_factory=dict)
    imported: ImportRecord | None = None
    #: What ``result.json`` says under "settings", where that is not what `settings` says.
    recorded: dict[str, Any] = field(default_factory=dict)
    #: The settings file.
    config: Path | None = None
    #: The stored run that the plans come from.
    folder: Path | None = None
    #: True if the user has named only targets and their doses.
    has_default_objectives: bool = False
    #: What a stored run has found of the imported plan's own dose.
    original_dose: OriginalDose | None = None
    #: How the beams were chosen, once they have been.
    beam_choice: BeamChoice | None = None

    @cached_property
    def anatomy(self) -> Anatomy:
        return Anatomy(self.case, self.planned, self.setup.engine)

    @cached_property
    def scenarios(self) -> ScenarioSet:
        """Those that the plans are made for."""
        return self.setup.errors.on(self.case.further)

    @cached_property
    def goals(self) -> list[Goal]:
        return self.prescription.goals(self.settings.goals)

    @property
    def rbe(self) -> float:
        return self.setup.rbe

    @cached_property
    def by_monte_carlo(self) -> bool:
        """By default it is taken wherever it can be."""
        if self.settings.monte_carlo is not None:
            return self.settings.monte_carlo
        is_protons = self.setup.machine.radiation == "protons"
        return is_protons and self.setup.engine.on_tables().reads_any_point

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
        return bool(self.modes) and any(one.reads_let for one in self.case.objectives)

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
    def record(self) -> dict[str, Any]:
        """The settings as plain data, with the objectives that are in force."""
        record = self.settings.model_dump() | {
            "objectives": [one.table() for one in self.case.objectives],
            "monte_carlo": self.by_monte_carlo,
        }
        record["mode" if self.kind == "comparison" else "modes"] = None
        record |= {"imported": self.imported} if self.imported else {}
        return dict(json.loads(as_json(record | self.recorded)))

    def setup_for(self, mode: str, **options: Any) -> PlanSetup:
        return self.setup.with_options(mode=formulated_as(mode), **options)

    def with_settings(self, **settings: Any) -> Self:
        return replace(self, settings=self.settings.model_copy(update=settings))

    def with_beams(self, choice: BeamChoice) -> Self:
        """Return the study as if the chosen angles had been given."""
        angles = {"gantry": choice.chosen["gantry"], "couch": choice.chosen["couch"]}
        return replace(self, beam_choice=choice).with_settings(**angles)

    def finished(self, plans: dict[str, SpotPlan]) -> Self:
        """Return the study with all its plans. A single plan records the objectives found."""
        found = plans[self.modes[0]].solve.get("search", {}) if self.modes else {}
        more = {key: found[key] for key in found.keys() & {"objectives"} if self.kind == "plan"}
        return replace(self, plans=plans, modes=[], recorded=self.recorded | more)

    def with_case(self, case: Case) -> Self:
        return replace(self, case=case, planned=case.planned)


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
