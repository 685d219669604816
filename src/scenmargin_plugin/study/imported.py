"""A plan from another system, and the settings that follow from it."""

from collections.abc import Collection
from statistics import mode
from typing import Any, TypedDict

from ..io.dicom.plan_reader import ImportedPlan
from ..model.case import Case
from ..physics.beams.shifter import Shifter
from ..physics.spots.spots import Beam
from ..settings.settings import Settings
from ..solver.plan import SpotPlan
from ..text.messages import notify

#: What it is called among a run's plans.
IMPORTED = "imported"


class ImportRecord(TypedDict):
    """What a run's settings say of its imported plan."""

    uid: str
    label: str
    beam_numbers: list[int]
    #: Those that it is judged on, since it has no objectives to tell that.
    structures: list[str]


def settings_from(
    plan: ImportedPlan, case: Case, given: Settings, asked: Collection[str]
) -> dict[str, Any]:
    """Return the settings that plan with the same beams. The user has set the `asked` ones."""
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
    if plan.prescription_gy and not (given.dose_gy or given.objectives or case.objectives):
        notify(
            f"The prescription is the plan's, {plan.prescription_gy:.4g} Gy; dose_gy sets another."
        )
        more["dose_gy"] = plan.prescription_gy
    return fixed | more


def _usual_shifter(beam: Beam) -> Any:
    shifter = Shifter(*mode(beam.spots[["shifter_mm", "shifter_distance_mm"]].tolist()))
    return shifter._asdict() if shifter.wet_mm else "none"


def import_record(plan: ImportedPlan, structures: list[str]) -> ImportRecord:
    return ImportRecord(
        uid=plan.uid, label=plan.label, beam_numbers=plan.beam_numbers, structures=structures
    )


def finished_plans(plan: ImportedPlan | None) -> dict[str, SpotPlan]:
    return {IMPORTED: SpotPlan(plan.spots, plan.weights, uid=plan.uid)} if plan else {}
