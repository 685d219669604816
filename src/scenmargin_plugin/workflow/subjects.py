"""The finished plans that `evaluate` takes: a stored run, toolkit objects, or an imported plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyRadPlan import (
    Plan,
    SteeringInformation,
    validate_cst,
    validate_ct,
    validate_pln,
    validate_stf,
)

from ..core.arrays import Floats
from ..core.messages import InputError, explained, notify
from ..runs import archive
from ..runs.export import exported_plan_uid
from ..runs.files import (
    CASE,
    IMAGES,
    MACHINE,
    RESULT,
    SPOTS,
    WEIGHTS,
    plan_folder,
    read_result,
)
from ..runs.image_archive import read_series
from ..toolkit.case import Case
from ..toolkit.engines.choice import final_engine_for
from ..toolkit.engines.dij import checked_weights
from ..toolkit.images import unfolded
from .assessment import Finished
from .imported import IMPORTED, account_of
from .prescription import organs, planned_structures, prescriptions, to_judge
from .settings import IMAGE_KEYS, Settings, merge
from .setup import CaseLike, set_up
from .slips import mention_physical_doses

#: Settings whose files may be gone, or that a stored run holds in another way.
_NOT_READ_AGAIN = {
    "objectives",
    "scenarios",
    "calibration",
    "machine",
    "plan",
    "reference_dose",
    *IMAGE_KEYS,
}

#: The settings that say what an imported plan is judged on.
IMPORT_KEYS = (
    "plan",
    "machine",
    "target",
    "rbe",
    "calibration",
    "density_overrides",
    "series",
    "structure_set",
)


class StoredRun(NamedTuple):
    """The folder of a plan or a comparison, its ``result.json``, and its settings."""

    folder: Path
    result: dict[str, Any]
    #: Without the objectives.
    settings: Settings

    @classmethod
    def open(cls, folder: Path) -> "StoredRun":
        result = read_result(folder)
        if result["kind"] == "evaluation":
            raise InputError(
                f"{folder} holds an evaluation; give the folder of the plan or comparison."
            )
        with archive.reading(folder / RESULT):
            stored = result["settings"]
            names = stored.keys() & Settings.model_fields.keys()
            known = {n: stored[n] for n in names - _NOT_READ_AGAIN}
            machine = archive.read_machine(folder / MACHINE) if stored.get("machine") else None
            settings = merge(known, {"scenarios": stored["scenarios"], "machine": machine})
            if IMAGES in result.get("files", ()):
                settings = settings.on_images(read_series(folder / IMAGES))
        # The table that the run was planned with stands, even if a new run would refuse it.
        return cls(
            folder, result, settings.model_copy(update={"calibration": stored.get("calibration")})
        )


@dataclass(frozen=True)
class Subject:
    """Finished plans, with all that their evaluation needs."""

    case: Case
    stf: SteeringInformation
    pln: Plan
    plans: dict[str, Finished]
    prescriptions_gy: dict[str, float | None]
    planned: list[str]
    record: dict[str, Any]
    plan_uids: dict[str, str | None] = field(default_factory=dict)


def from_folder(run: StoredRun) -> Subject:
    folder, result, pln = run.folder, run.result, run.settings.toolkit_plan()
    case, stf = (
        archive.read_case(folder / CASE),
        archive.read_spots(folder / SPOTS, run.settings.machine),
    )
    if "eval_mm" not in result["settings"] and final_engine_for(pln).route(case.ct).free:
        notify(
            "The run's own figures were read on the optimiser's grid, which flatters a plan. These "
            "are read finely, and replace them."
        )
    plans, uids = {}, {}
    with archive.reading(folder / RESULT):
        for name, stored in result["plans"].items():
            own = plan_folder(folder, result["kind"], name)
            weights = _checked(archive.read_array(own / WEIGHTS), stf)
            solve = {key: value for key, value in stored["solve"].items() if key != "history"}
            plans[name] = Finished(
                weights, solve, np.array(stored["solve"]["history"]), stored["scale"]
            )
            uids[name] = exported_plan_uid(own / "dicom")
        planned = list(dict.fromkeys(own["structure"] for own in result["settings"]["objectives"]))
        if imported := result["settings"].get("imported"):
            planned = imported["structures"]
            uids[IMPORTED] = uids[IMPORTED] or imported["uid"]
    if read_result(folder) != result:
        raise InputError(f"Another run has just replaced the one in {folder}. Evaluate again.")
    return Subject(
        case, stf, pln, plans, result["prescriptions_gy"], planned, result["settings"], uids
    )


def from_objects(ct: Any, cst: Any, stf: Any, pln: Any, weights: Any) -> Subject:
    with explained("The plan's objects"):
        ct, stf, pln = validate_ct(ct), validate_stf(stf), validate_pln(pln)
        ct, cst, pln = unfolded(ct, validate_cst(cst, ct), pln)
    named = weights if isinstance(weights, Mapping) else {pln.prop_opt.get("mode", "plan"): weights}
    plans = {str(name): Finished(_checked(own, stf)) for name, own in named.items()}
    planned = planned_structures(cst)
    record = {"radiation": pln.radiation_mode, "fractions": pln.num_of_fractions}
    return Subject(
        Case("case", ct, cst), stf, pln, plans, prescriptions(cst, None, None), planned, record
    )


def from_import(case: CaseLike, settings: Mapping[str, Any]) -> Subject:
    """Read a case, and the RT Ion Plan that the settings name."""
    no_errors = {"mode": "nominal", "setup_mm": 0, "quantity": "physical_dose"}
    setup = set_up(case, None, {**settings, **no_errors}, optimised=False)
    plan, own = setup.imported, setup.settings
    assert plan is not None
    case_ = replace(setup.case, cst=to_judge(setup.case.cst, own.target))
    doses_gy = prescriptions(case_.cst, own.dose_gy, own.target)
    mention_physical_doses(own)
    shown = [next(iter(doses_gy)), *(planned_structures(case_.cst) or organs(case_.cst))]
    account = account_of(plan, dict.fromkeys(shown))
    record = setup.record | {"objectives": [], "imported": account}
    plans = {IMPORTED: Finished(plan.weights)}
    return Subject(
        case_,
        plan.stf,
        setup.pln,
        plans,
        doses_gy,
        account["structures"],
        record,
        {IMPORTED: plan.uid},
    )


def _checked(weights: Any, stf: SteeringInformation) -> Floats:
    weights = checked_weights(weights, stf.total_number_of_bixels)
    # IPOPT may end a hair below its bound.
    if weights.min() < -1e-6 * weights.max():
        raise InputError(f"A spot weight is negative: {weights.min():g}.")
    return np.maximum(weights, 0)
