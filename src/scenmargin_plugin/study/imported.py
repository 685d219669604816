"""A plan from another system, and the settings that follow from it."""

import re
from collections.abc import Collection
from statistics import mode
from typing import Any, TypedDict

from ..io.dicom.plan_reader import ImportedPlan
from ..model.case import Case
from ..physics.beams.shifter import Shifter
from ..physics.hazards import check_paths
from ..physics.spots.spots import Beam
from ..settings.settings import Settings
from ..solver.plan import SpotPlan
from ..text.messages import notify

#: What it is called among a run's plans.
IMPORTED = "imported"
#: Beyond these offsets from its own dose, a verdict would be on our beam model, not on the plan.
MOST_RANGE_MM = 2.0
MOST_OUTPUT_PERCENT = 3.0


class ImportRecord(TypedDict):
    """What a run's settings say of its imported plan."""

    uid: str
    label: str
    beam_numbers: list[int]
    #: Those that it is judged on, since it has no objectives to tell that.
    structures: list[str]


class BeamOffset(TypedDict):
    """How much further a beam goes here than in the plan's own dose, and how much more it gives."""

    number: int
    range_mm: float
    output_percent: float


class OriginalDose(TypedDict):
    """What the planning system's RT Doses say. Only the sum of all beams has indices and DVHs."""

    files: list[str]
    beams: list[BeamOffset]
    indices: dict[str, dict[str, float]]
    dvhs: dict[str, list[float]]


def disagrees(beam: BeamOffset) -> bool:
    return (
        abs(beam["range_mm"]) > MOST_RANGE_MM or abs(beam["output_percent"]) > MOST_OUTPUT_PERCENT
    )


def settings_from(
    plan: ImportedPlan, case: Case, given: Settings, asked: Collection[str]
) -> dict[str, Any]:
    """Return the settings that plan with the same beams. The user has set the `asked` ones."""
    check_paths(case, plan.spots, plan.weights, given.densities)
    beams, machine = plan.spots.beams, plan.spots.machine
    angles = [beam.in_room(case.position) for beam in beams]
    fixed = {
        "radiation": machine.radiation,
        "fractions": plan.fractions,
        "gantry": [gantry for gantry, _ in angles],
        "couch": [couch for _, couch in angles],
        "isocentre_mm": [tuple(beam.iso_mm.tolist()) for beam in beams],
    }
    if unused := [key for key in fixed if key in asked and getattr(given, key) != fixed[key]]:
        notify(f"The imported plan's own values take the place of {', '.join(unused)}.")
    more: dict[str, Any] = {"machine": machine, "quantity": "physical_dose"}
    if "range_shifter" not in asked:
        more["range_shifter"] = list(map(_usual_shifter, beams))
    if "focus" not in asked and machine.n_foci > 1:
        more["focus"] = 1 + mode(plan.spots.array["focus"].tolist())
    if not (given.target or given.levels_gy or given.objectives) and (ctv := _only_ctv(case)):
        more["target"] = ctv
        if not (given.dose_gy or ctv in case.planned) and case.highest_dose_gy:
            more["dose_gy"] = case.highest_dose_gy
    if plan.prescription_gy and not (given.dose_gy or given.objectives or case.objectives):
        notify(
            f"The prescription is the plan's, {plan.prescription_gy:.4g} Gy; dose_gy sets another."
        )
        more["dose_gy"] = plan.prescription_gy
    return fixed | more


def _ctvs(case: Case) -> list[str]:
    """Return the targets that are called so, or else those that are called nothing else."""
    targets = [name for name in case.targets if case.regions[name].count]
    named = [name for name in targets if "ctv" in name.lower() and "ptv" not in name.lower()]
    return named or [name for name in targets if not re.search("[gip]tv", name.lower())]


def _only_ctv(case: Case) -> str | None:
    """A PTV has the errors in it already, so under errors the CTV is judged."""
    return ctvs[0] if len(ctvs := _ctvs(case)) == 1 else None


def mention_margin_twice(case: Case, target: str) -> None:
    if "ptv" in target.lower():
        advice = " or ".join(map(repr, _ctvs(case)))
        advice = f"give the target {advice}" if advice else "write its goals with the word nominal"
        notify(f"{target!r} is judged under errors. If it has their margin already, {advice}.")


def _usual_shifter(beam: Beam) -> Any:
    shifter = Shifter(*mode(beam.spots[["shifter_mm", "shifter_distance_mm"]].tolist()))
    return shifter._asdict() if shifter.wet_mm else "none"


def import_record(plan: ImportedPlan, structures: list[str]) -> ImportRecord:
    return ImportRecord(
        uid=plan.uid, label=plan.label, beam_numbers=plan.beam_numbers, structures=structures
    )


def finished_plans(plan: ImportedPlan | None) -> dict[str, SpotPlan]:
    return {IMPORTED: SpotPlan(plan.spots, plan.weights, uid=plan.uid)} if plan else {}
