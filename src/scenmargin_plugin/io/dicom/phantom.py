"""A case as a new CT series and RT structure set."""

from collections.abc import Iterable
from datetime import datetime
from itertools import chain
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.uid import UID, CTImageStorage, RTStructureSetStorage, generate_uid

from ...model.case import Case, Structure
from ...model.geometry import VoxelGrid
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
from .structures import properties_of

_COLOURS = {
    "TARGET": (255, 80, 80),
    "OAR": (80, 140, 255),
    "HELPER": (255, 200, 60),
    "EXTERNAL": (100, 220, 100),
}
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
    grid, series, name = case.grid, generate_uid(), case.phase or case.name
    hu = np.rint(case.hu).clip(-32768, 32767).astype("<i2")
    slices = []
    for number, (plane, height) in enumerate(zip(hu, grid.axis_mm(2), strict=True), start=1):
        image = new_dataset(identity, CTImageStorage, "CT", name)
        fill(
            image,
            **pixel_fields(plane.shape, 16, signed=True),
            SeriesInstanceUID=series,
            InstanceNumber=number,
            ImageType=["DERIVED", "SECONDARY", "AXIAL"],
            PatientPosition=case.position,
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
    numbered = list(enumerate(case.structures.values(), start=1))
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
                ROIName=short_text(structure.name, 64),
                ReferencedFrameOfReferenceUID=identity.FrameOfReferenceUID,
                ROIGenerationAlgorithm="AUTOMATIC",
            )
            for number, structure in numbered
        ],
        ROIContourSequence=[
            item(
                ReferencedROINumber=number,
                ROIDisplayColor=list(structure.notes.get("color", _COLOURS[structure.type])),
                ContourSequence=_contours(structure, grid, slices),
            )
            for number, structure in numbered
        ],
        RTROIObservationsSequence=[
            item(
                ObservationNumber=number,
                ReferencedROINumber=number,
                RTROIInterpretedType=_INTERPRETED_TYPES[
                    "EXTERNAL" if structure.name in case.outer else structure.type
                ],
                ROIInterpreter="",
            )
            for number, structure in numbered
        ],
    )
    for name, material in case.density_overrides.items():
        seen = dataset.RTROIObservationsSequence[list(case.structures).index(name)]
        seen.ROIPhysicalPropertiesSequence = properties_of(material)
    return dataset


def _contours(structure: Structure, grid: VoxelGrid, slices: list[str]) -> list[Dataset]:
    contours = []
    for plane, height, uid in zip(structure.region.whole(), grid.axis_mm(2), slices, strict=True):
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
