"""One door for every kind of further image."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..model.case import Case, check_extent, check_size
from ..model.itk import grid_of, in_lps, read_image
from ..model.warp import Warp
from ..physics.images.scan import Scan
from ..text.messages import InputError
from .cases import PathLike, is_built_in, may_be_dicom, read_case, readable
from .dicom.images import dicom_phases, dicom_scans
from .dicom.phases import named_phase
from .dicom.scan import NoDicomError
from .dicom.values import text
from .matrad import reader as matrad
from .phantoms import built_in_phantoms, read_phantom

_BARE_IMAGES = (".nii", ".nii.gz", ".nrrd", ".mha", ".mhd")


def phantom_file(source: PathLike) -> Path | None:
    if is_built_in(source):
        return built_in_phantoms().get(str(source).lower())
    return Path(source) if Path(source).suffix.lower() == ".toml" else None


def phase_names(source: PathLike, case: Case) -> list[str]:
    """Return the phases of what a case was read from."""
    return list(case.phases) if case.identity is None else dicom_phases(Path(source))


def later_phases(source: PathLike, case: Case) -> Iterator[Case]:
    """Yield the phases after the first of a phantom or a matRad file."""
    if file := phantom_file(source):
        yield from (read_phantom(file, phase) for phase in range(1, len(case.phases)))
    elif case.phases:
        yield from matrad.later_phases(Path(source))


def read_scans(source: PathLike) -> Iterator[Scan]:
    """Yield each image of a case, a DICOM folder or an image file, one at a time."""
    path = Path(source)
    with readable(path):
        if path.exists() and not is_built_in(source) and may_be_dicom(path):
            with suppress(NoDicomError):
                yield from dicom_scans(path)
                return
        if path.name.lower().endswith(_BARE_IMAGES):
            yield _bare(path)
            return
        yield scan_of(case := read_case(source))
        yield from map(scan_of, later_phases(source, case))


def _bare(path: Path) -> Scan:
    if (image := read_image(path, sitk.sitkFloat32)).GetDimension() != 3:
        raise InputError(f"{path} must hold one volume. Save a file for each phase.")
    check_size(image.GetSize()[::-1], 0)
    image = in_lps(image, f"The CT of {path.name!r}")
    check_extent(grid_of(image))
    return Scan(path.name, grid_of(image), sitk.GetArrayFromImage(image))


def scan_of(case: Case) -> Scan:
    scan = Scan(
        case.phase or case.name,
        case.grid,
        case.hu,
        case.regions,
        bool(case.phase),
        percent=phase.number if (phase := named_phase(case.phase)) else None,
        overridden=tuple(case.density_overrides),
    )
    if case.identity is None:
        return scan
    patient, frame = (text(case.identity, key) for key in ("PatientID", "FrameOfReferenceUID"))
    slices = case.identity.get("ReferencedImageSequence") or []
    return replace(
        scan,
        patient=patient,
        frame=frame,
        slices=frozenset(image.ReferencedSOPInstanceUID for image in slices),
        registrations=case.registrations,
        kv=float(case.identity.get("KVP") or 0),
    )


def read_warp(path: Path) -> Warp:
    if (field := read_image(path, sitk.sitkVectorFloat32, components=3)).GetDimension() != 3:
        raise InputError(f"The field {path} must hold one volume. Save a file for each phase.")
    warp = Warp.of(in_lps(field, f"The field {path}"))
    if min(warp.grid.size) < 2 or not np.abs(warp.vectors).max() < 500:
        raise InputError(f"The field {path} must be a volume of finite displacements, in mm.")
    return warp
