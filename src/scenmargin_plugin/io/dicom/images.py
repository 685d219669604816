"""Every CT in a folder of DICOM files, with or without contours."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pydicom import Dataset

from ...physics.images.scan import Scan
from ...text.messages import InputError, notify
from .image import read_image
from .phases import AVERAGE, Phase, is_drawn_on, named_phase, phases_of, projection_of
from .reader import tolerant
from .scan import (
    DicomFile,
    mention_projection,
    referred_series,
    registrations_in,
    scanned,
    series_in,
    slices_of,
)
from .structures import read_structures
from .values import number, text


class _Stack(NamedTuple):
    name: str
    slices: list[DicomFile]
    phase: Phase | None
    #: True if it is all of its series.
    whole: bool

    @property
    def projection(self) -> str:
        return "" if self.phase else projection_of(self.slices[0].header)


def dicom_phases(path: Path) -> list[str]:
    with tolerant(), scanned(path) as files:
        if not any(file.header.Modality == "CT" for file in files):
            return []
        return [stack.name for stack in _stacks(files) if stack.phase]


def dicom_scans(path: Path) -> Iterator[Scan]:
    """Yield a 4DCT's phases, or else every series. Only one is in memory at a time."""
    with scanned(path) as files:
        with tolerant():
            stacks = _taken(_stacks(files), path.resolve().name)
        for stack in stacks:
            with tolerant():
                scan = _scan(stack, files, path.resolve().name)
            yield scan


def _stacks(files: list[DicomFile]) -> list[_Stack]:
    series, stacks = list(series_in(files).values()), []
    for phase, members in zip(phases_of([s[0].header for s in series]), series, strict=True):
        name, parts = text(members[0].header, "SeriesDescription"), slices_of(members)
        if len(parts) > 1:
            stacks += [
                _Stack(f"{name} phase {n}".strip(), part, inner, False)
                for n, (inner, part) in enumerate(parts, start=1)
            ]
        elif phase and named_phase(name) != phase:
            label = str(phase) if phase.is_percent else f"phase {phase}"
            stacks.append(_Stack(f"{name} {label}".strip(), parts[0][1], phase, True))
        else:
            stacks.append(_Stack(name, parts[0][1], phase, True))
    return sorted(stacks, key=lambda s: s.phase.order if s.phase and s.whole else (False, 0))


def _taken(stacks: list[_Stack], folder: str) -> list[_Stack]:
    """Return those that show the patient, and say what was taken for what."""
    phases = [stack for stack in stacks if stack.phase]
    taken = phases or [stack for stack in stacks if stack.projection in ("", AVERAGE)] or stacks
    if len(stacks) > 1:
        role = "phases of breathing" if phases else "separate scans, since none names a phase"
        skipped = [
            f"{stack.name!r} ({stack.projection or 'no phase'})"
            for stack in stacks
            if not any(stack is other for other in taken)
        ]
        notify(
            f"In {folder}, these are taken for {role}: {', '.join(repr(s.name) for s in taken)}."
            + (f" These are skipped: {', '.join(skipped)}." if skipped else "")
        )
    for stack in (stack for stack in taken if stack.projection):
        mention_projection(stack.slices[0].header)
    return taken


def _scan(stack: _Stack, files: list[DicomFile], folder: str) -> Scan:
    first, name = stack.slices[0].header, stack.name or folder
    sets = {
        file.header.SOPInstanceUID: file
        for file in files
        if file.header.Modality == "RTSTRUCT"
        and (
            is_drawn_on(file.header, stack.slices)
            or (stack.whole and first.SeriesInstanceUID in referred_series(file.header))
        )
    }
    if len(sets) > 1:
        raise InputError(f"The image {name!r} has {len(sets)} structure sets. Keep one, or none.")
    structures = sets.popitem()[1].read() if sets else Dataset()
    image, frame = read_image(stack.slices, structures), text(first, "FrameOfReferenceUID")
    drawn, overrides = read_structures(structures, image, frame) if structures else ({}, {})
    return Scan(
        name,
        image.grid,
        image.hu,
        {structure.name: structure.region for structure in drawn.values()},
        stack.phase is not None,
        text(first, "PatientID"),
        frame,
        frozenset(text(file.header, "SOPInstanceUID") for file in stack.slices),
        registrations_in(files),
        number(first, "KVP", 0),
        stack.phase.number if stack.phase and stack.phase.is_percent else None,
        tuple(overrides),
    )
