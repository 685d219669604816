"""A case as a new CT series and RT structure set."""

from collections.abc import Iterable
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset
from pydicom.uid import UID, CTImageStorage, RTStructureSetStorage, generate_uid

from ...model.geometry import VoxelGrid
from ...toolkit.anatomy import outer_contours, voxel_grid
from ...toolkit.case import Case, position_of
from ...toolkit.density import overrides_of
from .contours import trace
from .datasets import (
    decimal,
    decimals,
    fill,
    item,
    new_dataset,
    pixel_fields,
    reference,
    short_text,
)
from .materials import properties_of

FILE_PATTERNS = ("CT_*.dcm", "RS.dcm", "RS_phase*.dcm")

_INTERPRETED_TYPES = {"TARGET": "CTV", "OAR": "ORGAN", "EXTERNAL": "EXTERNAL", "HELPER": "CONTROL"}

#: The retired Detached Study Management class, by which structure sets still refer to a study.
_STUDY_CLASS = UID("1.2.840.10008.3.1.2.3.1")


def write_phantom(folder: Path, case: Case, later: Iterable[Case] = ()) -> None:
    """Write a case, and as further series of its study any `later` phases of it."""
    now = datetime.now()
    identity = item(
        PatientName="Phantom^" + short_text(case.name, 50).replace("^", "_").replace("=", "_"),
        PatientID=short_text(case.name, 64),
        StudyInstanceUID=generate_uid(),
        StudyDate=f"{now:%Y%m%d}",
        StudyTime=f"{now:%H%M%S}",
        StudyID="1",
        FrameOfReferenceUID=generate_uid(),
    )
    for number, phase in enumerate(chain([case], later)):
        _write_phase(folder, phase, identity, f"_phase{number:02}" if number else "")


def _write_phase(folder: Path, case: Case, identity: Dataset, tag: str) -> None:
    grid, series, name = voxel_grid(case.ct.grid), generate_uid(), case.phase or case.name
    hu = np.rint(sitk.GetArrayViewFromImage(case.ct.cube_hu)).clip(-32768, 32767).astype("<i2")
    slices = []
    for number, (plane, height) in enumerate(zip(hu, grid.axis_mm(2), strict=True), start=1):
        image = new_dataset(identity, CTImageStorage, "CT", name)
        fill(
            image,
            **pixel_fields(plane.shape, 16, signed=True),
            SeriesInstanceUID=series,
            InstanceNumber=number,
            ImageType=["DERIVED", "SECONDARY", "AXIAL"],
            PatientPosition=position_of(case.ct),
            BodyPartExamined="WHOLEBODY",
            ImagePositionPatient=decimals((*grid.origin_mm[:2], height)),
            PixelSpacing=decimals(grid.spacing_mm[1::-1]),
            SliceThickness=decimal(grid.spacing_mm[2]),
            RescaleIntercept="0",
            RescaleSlope="1",
            KVP=None,
            AcquisitionNumber=None,
            PixelData=plane.tobytes(),
        )
        image.save_as(folder / f"CT{tag}_{number:04}.dcm", enforce_file_format=True)
        slices.append(image.SOPInstanceUID)
    _structure_set(case, identity, grid, series, slices).save_as(
        folder / f"RS{tag}.dcm", enforce_file_format=True
    )


def _structure_set(
    case: Case, identity: Dataset, grid: VoxelGrid, series: str, slices: list[str]
) -> Dataset:
    images = item(
        SeriesInstanceUID=series,
        ContourImageSequence=[reference(CTImageStorage, uid) for uid in slices],
    )
    study = reference(_STUDY_CLASS, identity.StudyInstanceUID)
    study.RTReferencedSeriesSequence = [images]
    outer = {voi.name for voi in outer_contours(case.cst)}
    vois = list(enumerate(case.cst.vois, start=1))
    dataset = new_dataset(identity, RTStructureSetStorage, "RTSTRUCT", case.name)
    fill(
        dataset,
        StructureSetLabel=short_text(case.phase or case.name, 16),
        StructureSetDate=identity.StudyDate,
        StructureSetTime=identity.StudyTime,
        ReferencedFrameOfReferenceSequence=[
            item(
                FrameOfReferenceUID=identity.FrameOfReferenceUID, RTReferencedStudySequence=[study]
            )
        ],
        StructureSetROISequence=[
            item(
                ROINumber=number,
                ROIName=short_text(voi.name, 64),
                ReferencedFrameOfReferenceUID=identity.FrameOfReferenceUID,
                ROIGenerationAlgorithm="AUTOMATIC",
            )
            for number, voi in vois
        ],
        ROIContourSequence=[
            item(
                ReferencedROINumber=number,
                ROIDisplayColor=list(voi.color),
                ContourSequence=_contours(voi, grid, slices),
            )
            for number, voi in vois
        ],
        RTROIObservationsSequence=[
            item(
                ObservationNumber=number,
                ReferencedROINumber=number,
                RTROIInterpretedType=_INTERPRETED_TYPES[
                    "EXTERNAL" if voi.name in outer else voi.voi_type
                ],
                ROIInterpreter="",
            )
            for number, voi in vois
        ],
    )
    for name, material in overrides_of(case.ct).items():
        seen = dataset.RTROIObservationsSequence[[voi.name for _, voi in vois].index(name)]
        seen.ROIPhysicalPropertiesSequence = properties_of(material)
    return dataset


def _contours(voi: Any, grid: VoxelGrid, slices: list[str]) -> list[Dataset]:
    contours = []
    for plane, height, uid in zip(
        sitk.GetArrayFromImage(voi.mask) > 0, grid.axis_mm(2), slices, strict=True
    ):
        for pixels in trace(plane):
            points = np.column_stack(
                (pixels * grid.spacing_mm[:2] + grid.origin_mm[:2], np.full(len(pixels), height))
            )
            contours.append(
                item(
                    ContourImageSequence=[reference(CTImageStorage, uid)],
                    ContourGeometricType="CLOSED_PLANAR",
                    NumberOfContourPoints=len(points),
                    ContourData=decimals(points.ravel()),
                )
            )
    return contours
