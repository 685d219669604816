"""A CT and its structures, with what the source said besides."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset
from pyRadPlan import CT, StructureSet
from pyRadPlan.cst import validate_voi
from pyRadPlan.ct import DicomInfo

from ..runtime.memory import require_memory
from ..text.messages import InputError, notify

USUAL_FRACTIONS = 30

MAX_CT_VOXELS = 1024 * 1024 * 1024
MAX_STRUCTURES = 500
MAX_EXTENT_MM, MIN_VOXEL_MM = 3000.0, 0.01


@dataclass(frozen=True)
class Case:
    name: str
    ct: CT
    cst: StructureSet
    #: For a DICOM case: the patient, study, frame of reference, slices and structure set.
    identity: Dataset | None = None
    #: The DICOM registration objects that lie beside it, with their files' names.
    registrations: tuple[tuple[str, Dataset], ...] = ()
    #: Plan settings that a phantom suggests.
    defaults: dict[str, Any] = field(default_factory=dict)
    #: Where the files that those settings name are sought.
    folder: Path = Path()
    #: True if the case, and so its objectives, came with the plugin.
    built_in: bool = False
    #: For a phantom or a matRad file of several phases: the names of all, and its own.
    phases: tuple[str, ...] = ()
    phase: str = ""


def check_size(shape: tuple[int, ...], n_structures: int) -> None:
    """Refuse a case beyond the limits, before its voxels are read."""
    voxels = np.prod(shape, dtype=float)
    size = " x ".join(map(str, shape[::-1]))
    if voxels > MAX_CT_VOXELS:
        raise InputError(f"A CT of {size} voxels is beyond the limit of {MAX_CT_VOXELS:,}.")
    if n_structures > MAX_STRUCTURES:
        raise InputError(f"{n_structures} structures are beyond the limit of {MAX_STRUCTURES}.")
    # A byte a voxel for each mask, and the CT with the toolkit's copies of it in double precision.
    require_memory(
        voxels * (n_structures + 32),
        f"A CT of {size} voxels with {n_structures} structures",
        "Crop the CT, or remove structures.",
    )


def check_extent(ct: CT) -> None:
    spacing = np.array(ct.cube_hu.GetSpacing()[:3])
    if spacing.min() < MIN_VOXEL_MM or (spacing * ct.size).max() > MAX_EXTENT_MM:
        raise InputError(
            f"A CT with voxels of {' x '.join(f'{mm:g}' for mm in spacing)} mm is beyond the "
            f"limits of {MIN_VOXEL_MM:g} mm a voxel and {MAX_EXTENT_MM:g} mm a side. Is that in mm?"
        )


def make_voi(name: str, voi_type: str, mask: np.ndarray, ct: CT, **fields: Any) -> Any:
    """Return a toolkit structure for a mask on the CT's grid."""
    image = sitk.GetImageFromArray(mask.astype(np.uint8, copy=False))
    return validate_voi(name=name, voi_type=voi_type, mask=image, grid=ct.grid, **fields)


def distinct_name(name: str, earlier: Sequence[Any]) -> str:
    """Return a name that none of the earlier structures has."""
    taken, distinct, copies = {voi.name for voi in earlier}, name, 1
    while distinct in taken:
        copies += 1
        distinct = f"{name} ({copies})"
    if distinct != name:
        notify(f"Two structures are named {name!r}; the later one is read as {distinct!r}.")
    return distinct


def positioned(image: sitk.Image, position: str) -> CT:
    """Return a CT that knows its Patient Position, such as "FFS"."""
    return CT(cube_hu=image, dicom_info=DicomInfo(patient_position=position))


def position_of(ct: CT) -> str:
    return str((ct.dicom_info and ct.dicom_info.patient_position) or "HFS").strip()
