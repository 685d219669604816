"""Which files a plan, a comparison and an evaluation consist of."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyRadPlan import SteeringInformation

from ..core.images import as_image, write_image
from ..core.messages import InputError
from ..core.parallel import meanwhile
from ..core.text import check_version
from ..evaluation.results import Results
from ..report import figures
from ..report.page import report_html
from . import archive
from .export import Sources, write_dicom
from .folder import SEAL as RESULT
from .folder import files_in
from .image_archive import write_series
from .numbers import result_record, write_csv

CASE, SPOTS, WEIGHTS, CONFIG = "case.npz", "spots.npz", "weights.npy", "plan.toml"
MACHINE, IMAGES = "machine.npz", "images.npz"

_SHARED = (RESULT, "report.html", "metrics.csv", "reference_[0-9]*_[dg]*.*")
_CUBES = ("dose", "minimum", "maximum", "let", "variable_rbe_dose", "accumulated")
_DOSES = (*(f"{name}.nii.gz" for name in _CUBES), "dicom/RD_*.dcm", "dicom/RN.dcm")
_PLAN = (WEIGHTS, "dose.png", "dvh.png")


def planned_names(kind: str, plans: Sequence[str]) -> list[str]:
    """Return patterns for the files that a run will write."""
    own = _DOSES if kind == "evaluation" else (*_DOSES, *_PLAN)
    names = [(plan_folder(Path(), kind, plan) / name).as_posix() for plan in plans for name in own]
    return [*_SHARED, *names, *(() if kind == "evaluation" else (CASE, SPOTS, MACHINE, IMAGES))]


def plan_folder(folder: Path, kind: str, plan: str) -> Path:
    """Return where one plan's files are. Its name is a user's text, which must not make a path."""
    if kind == "plan":
        return folder
    return folder / re.sub(r"[^A-Za-z0-9_]", lambda found: f"-{ord(found[0]):x}-", plan or " ")


def write_plans(folder: Path, kind: str, results: Results, sources: Sources) -> None:
    with meanwhile() as start:
        start(archive.write_case, folder / CASE, sources.case)
        archive.write_spots(folder / SPOTS, sources.stf, sources.machine)
        if sources.series.images:
            start(write_series, folder / IMAGES, sources.series)
        if sources.machine.digest:
            archive.write_machine(folder / MACHINE, sources.machine)
        for name, plan in results.plans.items():
            (own := plan_folder(folder, kind, name)).mkdir(exist_ok=True)
            start(_write_images, own, results, name)
            write_dicom(own / "dicom", results, name, sources)
            np.save(own / WEIGHTS, plan.weights)
            figures.save(figures.doses(results, [name]), own / "dose.png")
            figures.save(figures.dvh_of_plan(results, name), own / "dvh.png")
        _write_tables(folder, kind, results)
    _seal(folder, kind, results, sources.stf)


def write_evaluation(folder: Path, results: Results, sources: Sources) -> None:
    with meanwhile() as start:
        for name in results.plans:
            (own := plan_folder(folder, "evaluation", name)).mkdir()
            start(_write_images, own, results, name)
            write_dicom(own / "dicom", results, name, sources)
        _write_tables(folder, "evaluation", results)
    _seal(folder, "evaluation", results, sources.stf)


def _write_images(folder: Path, results: Results, name: str) -> None:
    for label in _CUBES:
        if (cube := getattr(results.plans[name], label)) is not None:
            write_image(as_image(cube, results.grid), folder / f"{label}.nii.gz")


def _write_tables(folder: Path, kind: str, results: Results) -> None:
    write_csv(folder / "metrics.csv", results)
    for number, own in enumerate(results.references, start=1):
        for label in ("difference", "gamma"):
            image = as_image(getattr(own, label), own.grid)
            write_image(image, folder / f"reference_{number}_{label}.nii.gz")
        figures.save(figures.agreement(results, own), folder / f"reference_{number}_gamma.png")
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
        raise InputError(
            f"{folder} holds no finished run: it has no {RESULT}. For a case, give --plan too."
        )
    with archive.reading(path):
        result = dict(json.loads(path.read_text("utf-8")))
    check_version(result.get("format_version"), path)
    if missing := {"kind", "settings", "plans", "prescriptions_gy"} - result.keys():
        raise InputError(f"{path} is damaged: it has no {min(missing)!r}.")
    return result
