"""A DICOM case: a CT series and the RT structure set drawn on it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pydicom import Dataset
from pydicom.datadict import dictionary_VR
from pydicom.valuerep import VALIDATORS

from ...model.case import Case
from .datasets import SHARED_KEYWORDS, decimal, item, short_text
from .image import CtVolume, read_image
from .scan import DicomFile, choose, frame_of, registrations_in, scanned
from .structures import read_structures
from .values import number, text
from .without_ct import drawn_image


@contextmanager
def tolerant() -> Iterator[None]:
    """Overlong and oddly spelt values are everyday DICOM, and change no anatomy."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The value length|Invalid value for VR")
        yield


@tolerant()
def read_dicom(path: Path, series: str | None, structure_set: str | None) -> Case:
    with scanned(path) as files:
        image, headers, structures = _drawn(files) or _scanned(files, series, structure_set)
    first = headers[0]

    identity = Dataset()
    for keyword in SHARED_KEYWORDS:
        setattr(identity, keyword, _conforming(keyword, str(first.get(keyword) or "")))
    identity.ReferencedSOPInstanceUID = structures.SOPInstanceUID
    identity.KVP = decimal(number(first, "KVP", 0))
    identity.ReferencedImageSequence = [
        item(ReferencedSOPInstanceUID=text(header, "SOPInstanceUID")) for header in headers
    ]
    identity.StructureSetROISequence = [Dataset() for _ in structures.StructureSetROISequence]
    for kept, roi in zip(
        identity.StructureSetROISequence, structures.StructureSetROISequence, strict=True
    ):
        kept.ROINumber, kept.ROIName = roi.get("ROINumber"), short_text(text(roi, "ROIName"), 64)
    named, overrides = read_structures(structures, image, first.get("FrameOfReferenceUID"))
    return Case(
        path.resolve().name.removesuffix(".zip"),
        image.grid,
        image.hu,
        named,
        position=image.position or "HFS",
        density_overrides=overrides,
        identity=identity,
        registrations=registrations_in(files),
    )


def _scanned(
    files: list[DicomFile], series: str | None, structure_set: str | None
) -> tuple[CtVolume, list[Dataset], Dataset]:
    """Return the image, the headers that identify it, and its structure set."""
    slices, contoured = choose(files, series, structure_set)
    structures = contoured.read()
    return read_image(slices, structures), [file.header for file in slices], structures


def _drawn(files: list[DicomFile]) -> tuple[CtVolume, list[Dataset], Dataset] | None:
    """Do the same for one structure set that needs no CT, and has none."""
    found = [file for file in files if file.header.Modality in ("CT", "RTSTRUCT")]
    if len(found) != 1 or not (image := drawn_image(structures := found[0].read())):
        return None
    structures.FrameOfReferenceUID = frame_of(structures.StructureSetROISequence[0], structures)
    return image, [structures], structures


def _conforming(keyword: str, value: str) -> str:
    """Mend a value that would make a written file invalid. What identifies the patient stays."""
    kind = dictionary_VR(keyword)
    if keyword == "PatientSex":
        return value if value in ("M", "F", "O") else ""
    if kind in ("DA", "TM"):
        return value if VALIDATORS[kind](kind, value)[0] else ""
    return value.encode()[:16].decode(errors="ignore") if kind == "SH" else value
