"""A CT slice's pixels as CT numbers, and what else its header says of their meaning."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset
from scipy.ndimage import binary_dilation

from ...model.itk import scratch
from ...physics.images.scan import LEAST_SCANNED_HU, blank_beyond, from_the_border
from ...runtime.arrays import Floats, Mask
from ...text.messages import InputError, gist, notify
from .scan import DicomFile
from .values import floats, number, numbers, text

#: Values of ImageType for what is calculated from a scan at several energies.
_SPECTRAL = ("VMI", "MAT_", "EFF_ATOMIC_NUM", "ELECTRON_DENSITY", "VNC")

#: A padding value in this span is also that of scanned air, so one slice cannot tell them apart.
_AIR_HU = (-1100, -900)

_NO_AGENT = ("", "NONE", "NO", "N/A")


def ct_numbers(file: DicomFile) -> Floats:
    """Return a slice in HU. Its padding is NaN."""
    header = file.header
    kind = text(header, "RescaleType").upper()
    if kind not in ("", "HU") and "HOUNSFIELD" not in kind:
        raise InputError(
            f"The CT slice {file.name} holds values of the type {kind!r} (RescaleType), "
            "not CT numbers. Export the series in HU."
        )
    if "ModalityLUTSequence" in header:
        raise InputError(f"The CT slice {file.name} is scaled by a table. Export the series in HU.")
    try:
        dataset = file.read()
        compressed = dataset.file_meta.TransferSyntaxUID.is_compressed
        stored = _decoded(dataset) if compressed else dataset.pixel_array
        hu = stored * number(header, "RescaleSlope", 1) + number(header, "RescaleIntercept", 0)
        ends = _padding_values(header)
        declared = (ends.min() <= stored) & (stored <= ends.max()) if ends.size else False
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"The CT slice {file.name} is truncated, or cannot be decoded: {gist(error)}."
        ) from error
    padded = (hu < LEAST_SCANNED_HU) | (declared & ~((hu >= _AIR_HU[0]) & (hu <= _AIR_HU[1])))
    hu[from_the_border(padded[None])[0]] = np.nan
    return np.asarray(hu)


def _decoded(dataset: Dataset) -> np.ndarray:
    """Return the stored values, by SimpleITK, which has the JPEG family and needs a file."""
    for keyword, value in (("RescaleSlope", 1), ("RescaleIntercept", 0)):
        dataset.add_new(keyword, "DS", value)
    with scratch() as folder:
        dataset.save_as(path := Path(folder, "slice.dcm"))
        return sitk.GetArrayFromImage(sitk.ReadImage(path))[0]


def _padding_values(header: Dataset) -> np.ndarray:
    """Return the stored value of padding, the two ends of its range, or nothing."""
    ends = [header.get(keyword) for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    # Exporters mix up signed and unsigned here, so the bits are read as the pixels' are.
    bits = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends]
    values = np.array([end for end in bits if end is not None], int)
    return values.astype(np.int16 if header.PixelRepresentation else np.uint16).astype(int)


def beyond_the_field_of_view(planes: Floats, header: Dataset) -> Mask:
    """Mark the pixels that are blank in all slices, in a value that passes for air."""
    return _outside_the_circle(planes, header) | _padded_with_air(planes, header)


def _padded_with_air(planes: Floats, header: Dataset) -> Mask:
    blank = np.zeros(planes.shape[1:], dtype=bool)
    if (stored := _padding_values(header)).size:
        hu = stored * number(header, "RescaleSlope", 1) + number(header, "RescaleIntercept", 0)
        blank = from_the_border(((planes >= hu.min()) & (planes <= hu.max())).all(axis=0)[None])[0]
        # The same attribute may blank all the air around the patient. Then no other air adjoins.
        rim = planes[:, binary_dilation(blank) & ~blank]
        blank = blank & bool(rim.size and np.mean((rim > hu.max()) & (rim < _AIR_HU[1])) > 0.1)
    return blank


def _outside_the_circle(planes: Floats, header: Dataset) -> Mask:
    spacing = numbers(header, "PixelSpacing")
    if not (diameter_mm := number(header, "ReconstructionDiameter", 0)) > 0:
        return np.zeros(planes.shape[1:], dtype=bool)
    centre = (np.array(planes.shape[1:]) - 1) / 2 * spacing
    if len(stated := floats(header, "ReconstructionTargetCenterPatient")) == 3:
        axes = numbers(header, "ImageOrientationPatient").reshape(2, 3)[::-1]
        centre = axes @ (stated - numbers(header, "ImagePositionPatient"))
    y, x = np.ogrid[: planes.shape[1], : planes.shape[2]]
    radii_mm = np.hypot(y * spacing[0] - centre[0], x * spacing[1] - centre[1])
    return blank_beyond(planes, (radii_mm - diameter_mm / 2) / spacing.max())


def mention_unusual_numbers(header: Dataset) -> None:
    """Say what makes a series' CT numbers differ from those that a calibration table is for."""
    subject, kinds = f"The CT {text(header, 'SeriesDescription')!r}", text(header, "ImageType")
    subject = subject.removesuffix(" ''")
    spectral = next((kind for kind in kinds.split("\\") if kind.startswith(_SPECTRAL)), None)
    if spectral or text(header, "MultienergyCTAcquisition") == "YES":
        notify(
            f"{subject} is calculated from a scan at several energies "
            f"({f'ImageType {spectral}' if spectral else 'MultienergyCTAcquisition'}). It needs a "
            "calibration table for that kind of image."
        )
    if (agent := text(header, "ContrastBolusAgent")).upper() not in _NO_AGENT:
        notify(
            f"{subject} was scanned with the contrast agent {agent!r} (ContrastBolusAgent), which "
            "shortens the calculated ranges. Set density_overrides where it has gathered."
        )
    if text(header, "LossyImageCompression") == "01":
        notify(f"{subject} has been compressed with loss (LossyImageCompression).")
    if abs(tilt := number(header, "GantryDetectorTilt", 0)) > 0.1:
        notify(
            f"{subject} names a gantry tilt of {tilt:g}° (GantryDetectorTilt), but its slices are "
            "axial, and are taken so."
        )
