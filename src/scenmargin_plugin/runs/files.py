"""Which files a plan, a comparison and an evaluation consist of."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import SteeringInformation

from ..cases.text import check_version
from ..core.arrays import Floats
from ..core.messages import InputError, notify
from ..core.parallel import meanwhile
from ..dicom.dose import dose_dataset, nominal_dose_uid
from ..dicom.ion_plan import ion_plan_dataset
from ..evaluation.results import PlanResult, Results
from ..report import figures
from ..report.page import report_html
from ..toolkit.anatomy import as_image
from ..toolkit.case import Case
from . import archive
from .folder import SEAL as RESULT
from .folder import files_in
from .numbers import result_record, write_csv

CASE, SPOTS, WEIGHTS = "case.npz", "spots.npz", "weights.npy"

_SHARED = (RESULT, "report.html", "metrics.csv")
_DOSES = ("dose.nii.gz", "minimum.nii.gz", "maximum.nii.gz", "dicom/RD_*.dcm", "dicom/RN.dcm")
_PLAN = (WEIGHTS, "dose.png", "dvh.png")


def planned_names(kind: str, plans: Sequence[str]) -> list[str]:
    """Return patterns for the files that a run will write."""
    own = _DOSES if kind == "evaluation" else (*_DOSES, *_PLAN)
    names = [(plan_folder(Path(), kind, plan) / name).as_posix() for plan in plans for name in own]
    return [*_SHARED, *names, *(() if kind == "evaluation" else (CASE, SPOTS))]


def plan_folder(folder: Path, kind: str, plan: str) -> Path:
    """Return where one plan's files are. Its name is a user's text, which must not make a path."""
    if kind == "plan":
        return folder
    return folder / re.sub(r"[^A-Za-z0-9_]", lambda found: f"-{ord(found[0]):x}-", plan or " ")


def write_plans(
    folder: Path, kind: str, results: Results, case: Case, stf: SteeringInformation
) -> None:
    with meanwhile() as start:
        start(archive.write_case, folder / CASE, case)
        archive.write_spots(folder / SPOTS, stf)
        for name, plan in results.plans.items():
            (own := plan_folder(folder, kind, name)).mkdir(exist_ok=True)
            start(_write_images, own, results, name)
            _write_dicom(own / "dicom", results, name, case, stf, with_plan=True)
            np.save(own / WEIGHTS, plan.weights)
            figures.save(figures.doses(results, [name]), own / "dose.png")
            figures.save(figures.dvh_of_plan(results, name), own / "dvh.png")
        _write_tables(folder, kind, results)
    _seal(folder, kind, results, stf)


def write_evaluation(folder: Path, results: Results, case: Case, stf: SteeringInformation) -> None:
    # Scaling makes a new plan, which the doses must be able to refer to.
    with_plan = results.settings["equal_coverage"] is not None
    with meanwhile() as start:
        for name in results.plans:
            (own := plan_folder(folder, "evaluation", name)).mkdir()
            start(_write_images, own, results, name)
            _write_dicom(own / "dicom", results, name, case, stf, with_plan)
        _write_tables(folder, "evaluation", results)
    _seal(folder, "evaluation", results, stf)


def _cubes(plan: PlanResult) -> dict[str, Floats]:
    return {"dose": plan.dose, "minimum": plan.minimum, "maximum": plan.maximum}


def _write_images(folder: Path, results: Results, name: str) -> None:
    for label, cube in _cubes(results.plans[name]).items():
        try:
            sitk.WriteImage(as_image(cube, results.grid), folder / f"{label}.nii.gz")
        except RuntimeError as error:
            raise OSError(f"{label}.nii.gz cannot be written in {folder}") from error


def _write_dicom(
    folder: Path, results: Results, name: str, case: Case, stf: SteeringInformation, with_plan: bool
) -> None:
    if case.identity is None:
        return
    if stf.beams[0].radiation_mode == "photons":
        notify("Photon fluences are no deliverable plan, so no DICOM is written.")
        return
    folder.mkdir()
    plan, count = results.plans[name], len(results.scenarios)
    plan_file = ion_plan_dataset(case, stf, plan.weights, name, results.settings["fractions"])
    uid = plan_file.SOPInstanceUID
    files = {"RN": plan_file} if with_plan else {}
    for n, (label, cube) in enumerate(_cubes(plan).items()):
        dvhs = {
            structure: ((own[0], *plan.extreme_dvhs[structure])[n], results.volumes_cc[structure])
            for structure, own in plan.dvhs.items()
        }
        nominal = label == "dose"
        title = "Nominal dose" if nominal else f"Voxelwise {label} of {count} scenarios"
        own_uid = nominal_dose_uid(uid) if nominal and with_plan else None
        files[f"RD_{label}"] = dose_dataset(
            case.identity, cube, results.grid, dvhs, uid, title, results.rbe, own_uid
        )
    for stem, dataset in files.items():
        dataset.save_as(folder / f"{stem}.dcm", enforce_file_format=True)


def _write_tables(folder: Path, kind: str, results: Results) -> None:
    write_csv(folder / "metrics.csv", results)
    (folder / "report.html").write_text(report_html(results, kind), "utf-8")


def _seal(folder: Path, kind: str, results: Results, stf: SteeringInformation) -> None:
    record = {
        **result_record(results, kind),
        "n_spots": stf.total_number_of_bixels,
        "files": files_in(folder),
    }
    (folder / RESULT).write_text(json.dumps(record, indent=1, allow_nan=False) + "\n", "utf-8")


def read_result(folder: Path) -> dict[str, Any]:
    path = folder / RESULT
    if not path.is_file():
        raise InputError(f"{folder} holds no finished run: it has no {RESULT}.")
    try:
        result = dict(json.loads(path.read_text("utf-8")))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    check_version(result.get("format_version"), path)
    if missing := {"kind", "settings", "plans", "prescriptions_gy"} - result.keys():
        raise InputError(f"{path} is damaged: it has no {min(missing)!r}.")
    return result
