"""A CT and its structures, with what the source said besides."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset
from pyRadPlan import CT, StructureSet
from pyRadPlan.cst import validate_voi

from ..core.messages import InputError, require_memory

MAX_CT_VOXELS = 1024 * 1024 * 1024
MAX_STRUCTURES = 500

#: The key of Patient Position in a SimpleITK image's metadata.
POSITION_KEY = "0018|5100"


@dataclass(frozen=True)
class Case:
    name: str
    ct: CT
    cst: StructureSet
    #: For a DICOM case: the patient, study, frame of reference and structure set.
    identity: Dataset | None = None
    #: Plan settings that a phantom suggests.
    defaults: dict[str, Any] = field(default_factory=dict)
    #: True if the case, and so its objectives, came with the plugin.
    built_in: bool = False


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


def make_voi(name: str, voi_type: str, mask: np.ndarray, ct: CT, **fields: Any) -> Any:
    """Return a toolkit structure for a mask on the CT's grid."""
    image = sitk.GetImageFromArray(mask.astype(np.uint8, copy=False))
    return validate_voi(name=name, voi_type=voi_type, mask=image, grid=ct.grid, **fields)


def position_of(ct: CT) -> str:
    image = ct.cube_hu
    return image.GetMetaData(POSITION_KEY).strip() if image.HasMetaDataKey(POSITION_KEY) else "HFS"
