"""What every written DICOM file has."""

from collections.abc import Iterable
from datetime import datetime
from importlib.metadata import version
from typing import Any

from pydicom import Dataset, FileMetaDataset
from pydicom.uid import UID, ExplicitVRLittleEndian, generate_uid

#: What the files that are written for a case share with its CT. All may be empty but the UIDs.
SHARED_KEYWORDS = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "FrameOfReferenceUID",
    "PositionReferenceIndicator",
)


def item(**values: Any) -> Dataset:
    dataset = Dataset()
    fill(dataset, **values)
    return dataset


def fill(dataset: Dataset, **values: Any) -> None:
    for keyword, value in values.items():
        setattr(dataset, keyword, value)


def decimal(value: float) -> str:
    """Format a number to fit the 16 characters of a decimal string."""
    return f"{value + 0.0:.9g}"


def decimals(values: Iterable[float]) -> list[str]:
    return [decimal(value) for value in values]


def short_text(text: str, limit: int) -> str:
    """Fit text into a string of `limit` bytes, without the characters that DICOM reserves."""
    cleaned = "".join(char if char.isprintable() and char != "\\" else "_" for char in text)
    return cleaned.encode()[:limit].decode(errors="ignore")


def reference(sop_class: UID, instance: str) -> Dataset:
    return item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=instance)


def new_dataset(
    identity: Dataset, sop_class: UID, modality: str, description: str, uid: str | None = None
) -> Dataset:
    """Return the first instance of a new series in the study that `identity` describes."""
    now = datetime.now()
    dataset = item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=sop_class,
        SOPInstanceUID=uid or generate_uid(),
        InstanceCreationDate=f"{now:%Y%m%d}",
        InstanceCreationTime=f"{now:%H%M%S}",
        InstanceNumber=1,
        Modality=modality,
        SeriesInstanceUID=generate_uid(),
        SeriesNumber=1,
        SeriesDescription=short_text(description, 64),
        Manufacturer="scenmargin-plugin (research only)",
        SoftwareVersions=version("scenmargin-plugin"),
        OperatorsName="",
        **{keyword: identity.get(keyword, "") for keyword in SHARED_KEYWORDS},
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return dataset


def pixel_fields(shape: tuple[int, ...], bits: int, signed: bool) -> dict[str, Any]:
    """Return the description of axial greyscale planes along the LPS axes."""
    return {
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": shape[-2],
        "Columns": shape[-1],
        "BitsAllocated": bits,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": int(signed),
    }
