"""Which files a plan, a comparison and an evaluation consist of."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..evaluation.results import CUBES
from ..study.study import RunKind
from .folder import RESULT as RESULT

CASE = "case.npz"
SPOTS = "spots.npz"
WEIGHTS = "weights.npy"
CONFIG = "plan.toml"
MACHINE = "machine.npz"
IMAGES = "images.npz"
MEASURED = "results.npz"
BEAMS = "beams.png"

_SHARED = (RESULT, MEASURED, "report.html", "metrics.csv", "reference_[0-9]*_[dg]*.*")
_DOSES = (*(f"{name}.nii.gz" for name in CUBES), "dicom/RD_*.dcm", "dicom/RN.dcm")
_PLAN = (WEIGHTS, "dose.png", "dvh.png")


def file_patterns(kind: RunKind, plans: Iterable[str]) -> list[str]:
    """Return patterns for the files that a run will write."""
    each = _DOSES if kind == "evaluation" else (*_DOSES, *_PLAN)
    names = [(plan_folder(Path(), kind, plan) / name).as_posix() for plan in plans for name in each]
    return [*_SHARED, *names, *(() if kind == "evaluation" else (CASE, SPOTS, MACHINE, IMAGES))]


def plan_folder(folder: Path, kind: RunKind, plan: str) -> Path:
    """Return where one plan's files are. Its name is a user's text, which must not make a path."""
    if kind == "plan":
        return folder
    return folder / re.sub(r"[^A-Za-z0-9_]", lambda found: f"-{ord(found[0]):x}-", plan or " ")
