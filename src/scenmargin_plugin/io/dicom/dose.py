"""RT Dose."""

from collections.abc import Mapping

import numpy as np
from pydicom import Dataset
from pydicom.tag import Tag
from pydicom.uid import RTDoseStorage, RTIonPlanStorage, RTStructureSetStorage

from ...model.geometry import VoxelGrid
from ...model.goals.indices import DVH_VOLUMES
from ...runtime.arrays import Floats
from ...text.messages import InputError
from .datasets import decimal, decimals, fill, item, new_dataset, pixel_fields, reference

#: Sixteen bits resolve 1.5e-5 of the highest dose, and every reader takes them.
_HIGHEST_PIXEL = 65_000


_DVH_BINS = 200


def dose_dataset(
    identity: Dataset,
    dose_gy: Floats,
    grid: VoxelGrid,
    dvhs: Mapping[str, tuple[Floats, float]],
    plan_uid: str,
    title: str,
    rbe: float,
    uid: str | None = None,
) -> Dataset:
    """Return the dose of the whole course, with the DVHs of the structure set's structures.

    A DVH is given as the dose at each of `DVH_VOLUMES`, and the structure's volume in cc.
    """
    dose_type = "PHYSICAL" if rbe == 1 else "EFFECTIVE"
    if not (np.isfinite(dose_gy).all() and dose_gy.min() >= 0):
        raise InputError(
            "The dose is not finite, or is negative, in some voxel; it is not written."
        )
    scaling = decimal(float(dose_gy.max()) / _HIGHEST_PIXEL or 1.0)
    dataset = new_dataset(identity, RTDoseStorage, "RTDOSE", title, uid)
    fill(
        dataset,
        **pixel_fields(grid.shape, 16, signed=False),
        ImagePositionPatient=decimals(grid.origin_mm),
        PixelSpacing=decimals(grid.spacing_mm[1::-1]),
        SliceThickness=decimal(grid.spacing_mm[2]),
        DoseUnits="GY",
        DoseType=dose_type,
        DoseComment=f"{title}, RBE {rbe:g}",
        DoseSummationType="PLAN",
        DoseGridScaling=scaling,
        ReferencedRTPlanSequence=[reference(RTIonPlanStorage, plan_uid)],
        PixelData=np.rint(dose_gy.astype(np.float64) / float(scaling)).astype("<u2").tobytes(),
    )
    if grid.size[2] > 1:
        fill(
            dataset,
            NumberOfFrames=grid.size[2],
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=decimals(grid.axis_mm(2) - grid.origin_mm[2]),
        )
    names = [roi.ROIName for roi in identity.StructureSetROISequence]
    items = [
        _dvh(roi.ROINumber, *dvhs[name], dose_type)
        for name, roi in zip(names, identity.StructureSetROISequence, strict=True)
        if name in dvhs and names.count(name) == 1
    ]
    if items:  # A dose can name its structure set only beside DVHs.
        structure_set = reference(RTStructureSetStorage, identity.ReferencedSOPInstanceUID)
        fill(dataset, ReferencedStructureSetSequence=[structure_set], DVHSequence=items)
    return dataset


def mark_as_extreme(dataset: Dataset, which: str) -> None:
    """Keep importers from taking a voxelwise minimum or maximum for the dose of its plan."""
    dataset.DoseSummationType = f"VOXELWISE_{which[:3].upper()}"
    (plan,) = dataset.ReferencedRTPlanSequence
    del dataset.ReferencedRTPlanSequence
    purpose = item(CodeValue="RTPLAN", CodingSchemeDesignator="DCM", CodeMeaning="RT Plan")
    plan.PurposeOfReferenceCodeSequence = [purpose]
    dataset.ReferencedInstanceSequence = [plan]


def _dvh(roi_number: int, doses_gy: Floats, volume_cc: float, dose_type: str) -> Dataset:
    width = (float(doses_gy.max()) or 1.0) / (_DVH_BINS - 1)
    percents = np.interp(width * np.arange(_DVH_BINS), doses_gy[::-1], DVH_VOLUMES[::-1])
    percents[0] = 100
    return item(
        DVHReferencedROISequence=[
            item(ReferencedROINumber=roi_number, DVHROIContributionType="INCLUDED")
        ],
        DVHType="CUMULATIVE",
        DoseUnits="GY",
        DoseType=dose_type,
        DVHDoseScaling="1",
        DVHVolumeUnits="CM3",
        DVHNumberOfBins=_DVH_BINS,
        DVHData=decimals(
            value for percent in percents for value in (width, percent / 100 * volume_cc)
        ),
    )
