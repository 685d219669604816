"""Reading a run's folder."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..model.case import Case
from ..model.images import FurtherImages
from ..physics.machines.base import Machine
from ..physics.spots.spots import checked_weights
from ..settings.settings import KEYS, ImageSettings, OutputSettings, Settings, keys_of
from ..settings.sources import merge
from ..settings.upgrades import upgraded_record
from ..solver.plan import SpotPlan, valid_weights
from ..study.beam_choice import BeamChoice
from ..study.imported import IMPORTED
from ..study.levels import DoseLevels
from ..study.prescription import Prescription
from ..study.scenarios import Judging
from ..study.study import Study
from ..text.files import check_version
from ..text.messages import InputError
from . import archive, files
from .export import exported_plan_uid
from .image_archive import read_images

#: Settings whose files may be gone, or that a stored run holds in another way.
_NOT_READ_AGAIN = {"objectives", "calibration", "plan", *keys_of(ImageSettings, OutputSettings)}


def read_result(folder: Path) -> dict[str, Any]:
    path = folder / files.RESULT
    if not path.is_file():
        raise InputError(
            f"{folder} holds no finished run: it has no {path.name}. For a case, give --plan too."
        )
    with archive.reading(path):
        result = dict(json.loads(path.read_text("utf-8")))
    check_version(result.get("format_version"), path, archive.NEWEST)
    if missing := {"kind", "settings", "plans", "prescriptions_gy"} - result.keys():
        raise InputError(f"{path} is damaged: it has no {min(missing)!r}.")
    with archive.reading(path):
        return result | {"settings": upgraded_record(result["settings"])}


def read_study(folder: Path) -> Study:
    """Open the plans of a plan's or a comparison's folder, to be evaluated."""
    if (result := read_result(folder))["kind"] == "evaluation":
        raise InputError(
            f"{folder} holds an evaluation; give the folder of the plan or comparison."
        )
    case = archive.read_case(folder / files.CASE)
    with archive.reading(folder / files.RESULT):
        record, imported = result["settings"], result["settings"].get("imported")
        settings = _settings(record, folder)
        has_images = files.IMAGES in result.get("files", ())
        images = read_images(folder / files.IMAGES) if has_images else FurtherImages()
        setup = settings.plan_setup()
        plans = _plans(result, folder, setup.machine)
        planned = list(dict.fromkeys(table["structure"] for table in record["objectives"]))
        prescription = _prescription(result, case)
        study = Study(
            "evaluation",
            case if list(plans) == [IMPORTED] else replace(case, further=images),
            settings,
            setup,
            prescription,
            [*imported["structures"], *prescription.levels.targets_gy] if imported else planned,
            Judging(setup.errors.judged_sizes),
            images,
            plans=plans,
            imported=imported,
            recorded={key: record[key] for key in record if key not in keys_of(OutputSettings)},
            folder=folder,
            original_dose=result["plans"].get(IMPORTED, {}).get("original_dose"),
            beam_choice=BeamChoice(**choice) if (choice := result.get("beam_choice")) else None,
        )
        if study.judges_variable_rbe:
            study = study.with_settings(alpha_beta_gy=record["alpha_beta_gy"])
    if read_result(folder) != result:
        raise InputError(f"Another run has just replaced the one in {folder}. Evaluate again.")
    return study


def _settings(record: dict[str, Any], folder: Path) -> Settings:
    known = {key: record[key] for key in (record.keys() & KEYS) - _NOT_READ_AGAIN}
    known["machine"] = record.get("machine") and archive.read_machine(folder / files.MACHINE)
    settings = merge(known | {"scenarios": None}, {"scenarios": known["scenarios"]})
    # The table that the run was planned with stands, even if a new run would refuse it.
    return settings.model_copy(update={"calibration": record.get("calibration")})


def _prescription(result: dict[str, Any], case: Case) -> Prescription:
    """A target has a dose of its own if it was planned for one, and else the main target's."""
    doses_gy, target = result["prescriptions_gy"], next(iter(result["prescriptions_gy"]))
    ceilings = result.get("dose_levels", {})
    aimed = {table["structure"] for table in result["settings"]["objectives"] if table["priority"]}
    aimed &= set(case.targets)
    named = {
        name: dose_gy
        for name, dose_gy in doses_gy.items()
        if name in (target, *aimed, *ceilings, *ceilings.values()) or dose_gy != doses_gy[target]
    }
    levels = DoseLevels(
        {name: doses_gy[name] for name in ceilings}, result.get("fall_mm", 0), ceilings
    )
    return Prescription(target, named, list(case.structures), levels)


def _plans(result: dict[str, Any], folder: Path, machine: Machine) -> dict[str, SpotPlan]:
    spot_sets, plans = archive.read_spots(folder / files.SPOTS, machine, len(result["plans"])), {}
    for (name, stored), (spots, among) in zip(result["plans"].items(), spot_sets, strict=True):
        inner, solve = files.plan_folder(folder, result["kind"], name), stored["solve"].copy()
        weights = checked_weights(archive.read_array(inner / files.WEIGHTS), len(among))
        uid = exported_plan_uid(inner / "dicom")
        if name == IMPORTED and not uid:
            uid = result["settings"]["imported"]["uid"]
        history = np.array(solve.pop("history"))
        weights = valid_weights(weights[among], spots)
        plans[name] = SpotPlan(spots, weights, solve, history, stored["scale"], uid)
    return plans
