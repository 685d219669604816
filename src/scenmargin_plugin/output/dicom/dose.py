"""RT Dose."""

import numpy as np
from pydicom import Dataset
from pydicom.tag import Tag
from pydicom.uid import RTDoseStorage, RTIonPlanStorage, RTStructureSetStorage

from ...core.arrays import Floats
from ...core.geometry import VoxelGrid
from ...core.messages import InputError
from .common import decimal, decimals, fill, new_dataset, pixel_fields, reference

#: Sixteen bits resolve 1.5e-5 of the highest dose, and every reader takes them.
_HIGHEST_PIXEL = 65_000


def dose_dataset(
    identity: Dataset, dose_gy: Floats, grid: VoxelGrid, plan_uid: str, title: str, rbe: float
) -> Dataset:
    """Return the dose of the whole course."""
    if not (np.isfinite(dose_gy).all() and dose_gy.min() >= 0):
        raise InputError(
            "The dose is not finite, or is negative, in some voxel; it is not written."
        )
    scaling = decimal(float(dose_gy.max()) / _HIGHEST_PIXEL or 1.0)
    dataset = new_dataset(identity, RTDoseStorage, "RTDOSE", title)
    fill(
        dataset,
        **pixel_fields(grid.shape, 16, signed=False),
        ImagePositionPatient=decimals(grid.origin_mm),
        PixelSpacing=decimals(grid.spacing_mm[1::-1]),
        SliceThickness=decimal(grid.spacing_mm[2]),
        DoseUnits="GY",
        DoseType="PHYSICAL" if rbe == 1 else "EFFECTIVE",
        DoseComment=f"{title}, RBE {rbe:g}",
        DoseSummationType="PLAN",
        DoseGridScaling=scaling,
        ReferencedRTPlanSequence=[reference(RTIonPlanStorage, plan_uid)],
        ReferencedStructureSetSequence=[
            reference(RTStructureSetStorage, identity.ReferencedSOPInstanceUID)
        ],
        PixelData=np.rint(dose_gy.astype(np.float64) / float(scaling)).astype("<u2").tobytes(),
    )
    if grid.size[2] > 1:
        fill(
            dataset,
            NumberOfFrames=grid.size[2],
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=decimals(grid.axis_mm(2) - grid.origin_mm[2]),
        )
    return dataset
