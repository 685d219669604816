"""Finding the DICOM files in a folder or a zip, and choosing a CT series and a structure set."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from pydicom import Dataset, dcmread
from pydicom.uid import (
    CTImageStorage,
    EnhancedCTImageStorage,
    ImplicitVRLittleEndian,
    SecondaryCaptureImageStorage,
)

from ...text.messages import InputError, notify
from .phases import AVERAGE, Phase, is_drawn_on, phases_in, phases_of, projection_of
from .values import numbers, text

MAX_FILES = 100_000
MAX_UNPACKED_BYTES = 16_000_000_000
MAX_FILE_BYTES = 1_000_000_000

#: A DICOM file without a preamble begins with an element of group 2 or 8.
_BARE_STARTS = (b"\x02\x00", b"\x08\x00")


class NoDicomError(InputError):
    """A folder holds no DICOM file at all."""


class DicomFile(NamedTuple):
    name: str
    open: Callable[[], IO[bytes]]
    header: Dataset

    def read(self) -> Dataset:
        with self.open() as stream:
            dataset = dcmread(io.BytesIO(stream.read()), force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:
            dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
        return dataset


@contextmanager
def scanned(path: Path) -> Iterator[list[DicomFile]]:
    """Yield the DICOM files below a path. A zip is read in place, so nothing is ever written."""
    with ExitStack() as stack:
        found: list[tuple[str, int, Callable[[], IO[bytes]]]] = []
        if path.is_dir():
            for entry in path.rglob("*"):
                name = str(entry.relative_to(path))
                # Our hidden folders hold what a killed command had only begun to write.
                if entry.is_file() and ".scenmargin-" not in name:
                    found.append((name, entry.stat().st_size, partial(_open, entry)))
                if len(found) > MAX_FILES:
                    break
        else:
            archive = stack.enter_context(zipfile.ZipFile(path))
            found = [
                (m.filename, m.file_size, partial(archive.open, m)) for m in archive.infolist()
            ]
            if any(member.flag_bits & 1 for member in archive.infolist()):
                raise InputError(f"{path} has a password. Unpack it, and give the folder.")
            if (unpacked := sum(size for _, size, _ in found)) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to {unpacked / 1e9:.0f} GB, "
                    f"beyond the limit of {MAX_UNPACKED_BYTES / 1e9:.0f} GB."
                )
        if len(found) > MAX_FILES:
            raise InputError(f"{path} holds more than the limit of {MAX_FILES:,} files.")
        files = [file for one in sorted(found, key=lambda one: one[0]) if (file := _peek(*one))]
        if not files:
            raise NoDicomError(f"{path} holds no DICOM file.")
        yield files


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def _peek(name: str, size: int, opener: Callable[[], IO[bytes]]) -> DicomFile | None:
    """Read a file's header; return None for a stray file."""
    with opener() as stream:
        start = stream.read(512)
        marked = start[128:132] == b"DICM"
        if not (marked or start[:2] in _BARE_STARTS):
            return None
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{name} is beyond the limit of {MAX_FILE_BYTES / 1e9:.0f} GB for a DICOM file."
            )
        stream.seek(0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                header = dcmread(stream, force=True, stop_before_pixels=True)
                whole = "Modality" in header and "SeriesInstanceUID" in header
        except Exception:
            whole = False
    if whole:
        return DicomFile(name, opener, header)
    if marked and Path(name).name.upper() != "DICOMDIR":
        if CTImageStorage.encode() in start:
            raise InputError(f"The CT slice {name} is truncated or damaged.")
        notify(f"The DICOM file {name} cannot be read, and is skipped.")
    return None


def series_in(files: list[DicomFile]) -> dict[str, list[DicomFile]]:
    """Return each CT series' files, with any strays last."""
    stacks: dict[str, list[DicomFile]] = {}
    for file in files:
        if file.header.Modality == "CT" and "LOCALIZER" not in file.header.get("ImageType", []):
            stacks.setdefault(file.header.SeriesInstanceUID, []).append(file)
    if not stacks:
        raise InputError("There is no CT series among the DICOM files. Export it beside them.")
    return {uid: sorted(stack, key=_is_stray) for uid, stack in stacks.items()}


def registrations_in(files: list[DicomFile]) -> tuple[tuple[str, Dataset], ...]:
    return tuple((file.name, file.header) for file in files if file.header.Modality == "REG")


def mention_projection(header: Dataset) -> None:
    if kind := projection_of(header):
        doubt = " Its densities are those of no phase, so its ranges are wrong."
        doubt = "" if kind == AVERAGE else doubt
        notify(f"The CT {text(header, 'SeriesDescription')!r} is taken for a 4DCT's {kind}.{doubt}")


def slices_of(series: list[DicomFile]) -> list[tuple[Phase | None, list[DicomFile]]]:
    """Return the slices of each image that a series holds, with its phase if there are several."""
    if series[0].header.get("SOPClassUID") == EnhancedCTImageStorage:
        raise InputError("Enhanced multi-frame CT is not supported; export one file a slice.")
    return phases_in(_without_strays(series))


def choose(
    files: list[DicomFile], series: str | None, structure_set: str | None
) -> tuple[list[DicomFile], DicomFile]:
    """Return the one CT series and structure set that fit each other and the user's choice."""
    stacks = series_in(files)
    sets = {f.header.SOPInstanceUID: f for f in files if f.header.Modality == "RTSTRUCT"}
    if any(file.header.Modality == "SEG" for file in files):
        if not sets:
            raise InputError(
                "The structures are DICOM SEG, which is not supported; export them as RTSTRUCT."
            )
        notify("DICOM SEG files are not supported, and are skipped.")
    if not sets:
        raise InputError(
            "There is no RT structure set among the DICOM files. Export it beside them."
        )

    labels = {
        uid: str(stack[0].header.get("SeriesDescription", "")) for uid, stack in stacks.items()
    }
    stacks = {uid: stacks[uid] for uid in _named(series, labels, "series")}
    set_labels = {uid: str(file.header.get("StructureSetLabel", "")) for uid, file in sets.items()}
    sets = {uid: sets[uid] for uid in _named(structure_set, set_labels, "structure set")}

    misfits = {(s, c): _misfit(sets[s], stacks[c][0].header) for s in sets for c in stacks}
    pairs = [pair for pair, misfit in misfits.items() if not misfit]
    if not pairs:
        raise InputError(" ".join(dict.fromkeys(misfits.values())))
    referred = [(s, c) for s, c in pairs if c in referred_series(sets[s].header)]
    pairs = referred or pairs
    headers = [stacks[c][0].header for _, c in pairs]
    orders = [phase and phase.order for phase in phases_of(headers)]
    phased = [(order, pair) for order, pair in zip(orders, pairs, strict=True) if order]
    n_images = sum(not projection_of(header) for header in headers)
    if len(dict(phased)) == n_images > 1 and len(dict(pairs)) in (1, len(phased)):
        pairs = [min(phased)[1]]
        notify(f"Of a 4DCT's phases, {labels[pairs[0][1]]!r} is the case. --series takes another.")
    if len(pairs) > 1:
        options = "".join(
            f"\n  --structure-set {s} ({set_labels[s]!r}) --series {c} ({labels[c]!r}, "
            f"{len(stacks[c])} slices)"
            for s, c in pairs
        )
        raise InputError(
            f"Several structure sets or CT series fit. Choose by UID or by name:{options}"
        )
    ((chosen_set, chosen_series),) = pairs
    if not referred and referred_series(sets[chosen_set].header):
        notify(
            "The structure set refers to another series; "
            "it is used on a CT of the same frame of reference."
        )
    mention_projection(stacks[chosen_series][0].header)
    phases, contoured = [files for _, files in slices_of(stacks[chosen_series])], sets[chosen_set]
    if len(phases) == 1:
        return phases[0], contoured
    drawn = next((n for n, phase in enumerate(phases) if is_drawn_on(contoured.header, phase)), 0)
    notify(f"The CT series has {len(phases)} phases, of which number {drawn + 1} is the case.")
    return phases[drawn], contoured


def is_axial(header: Dataset) -> bool:
    return bool((np.abs(numbers(header, "ImageOrientationPatient")[2::3]) <= 1e-3).all())


def _is_stray(file: DicomFile) -> bool:
    """Tell the reformats and screen shots that scanners file among the slices."""
    if file.header.get("SOPClassUID") == SecondaryCaptureImageStorage:
        return True
    try:
        return not is_axial(file.header)
    except ValueError:
        return False  # It is damaged, which the reader says.


def _without_strays(stack: list[DicomFile]) -> list[DicomFile]:
    strays = [file.name for file in stack if _is_stray(file)]
    if not strays or 2 * len(strays) >= len(stack):
        return stack
    others = f" and {len(strays) - 1} more" if len(strays) > 1 else ""
    notify(f"Skipped, as no axial slice of the CT: {strays[0]}{others}.")
    return [file for file in stack if not _is_stray(file)]


def _named(choice: str | None, labels: dict[str, str], kind: str) -> list[str]:
    """Return the UIDs that a user's choice leaves."""
    left = [
        uid
        for uid, label in labels.items()
        if not choice or choice.casefold() in (uid, label.casefold())
    ]
    if not left:
        known = ", ".join(f"{uid} ({label!r})" for uid, label in labels.items())
        raise InputError(f"There is no {kind} {choice!r}. Known: {known}.")
    return left


def _misfit(structures: DicomFile, ct: Dataset) -> str:
    """Say why a structure set does not belong on a CT, or nothing if it does."""
    header = structures.header
    if (patient_id := text(header, "PatientID")) != (other := text(ct, "PatientID")):
        return (
            f"The structure set {structures.name} is of another patient ({patient_id!r}) than the "
            f"CT ({other!r})."
        )
    frames = {frame_of(roi, header) for roi in header.get("StructureSetROISequence", [])}
    if not frames:
        return f"The structure set {structures.name} holds no structures, or is truncated."
    if ct.get("FrameOfReferenceUID") not in frames:
        return f"The structure set {structures.name} is in another frame of reference than the CT."
    return ""


def frame_of(roi: Dataset, structures: Dataset) -> str | None:
    """Return a structure's frame of reference: its own, or else the only one of its set."""
    frames = structures.get("ReferencedFrameOfReferenceSequence") or [structures]
    shared = frames[0].get("FrameOfReferenceUID") if len(frames) == 1 else None
    return roi.get("ReferencedFrameOfReferenceUID") or shared


def referred_series(structures: Dataset) -> set[str]:
    return {
        series.get("SeriesInstanceUID")
        for frame in structures.get("ReferencedFrameOfReferenceSequence", [])
        for study in frame.get("RTReferencedStudySequence", [])
        for series in study.get("RTReferencedSeriesSequence", [])
    }
