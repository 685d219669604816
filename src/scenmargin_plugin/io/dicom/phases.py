"""Telling the phases of a 4DCT, and the projections that are made of them.

An ordinary CT image has no attribute for its phase, so each maker writes it somewhere in a text.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from pydicom import Dataset

from .values import number, numbers, text

if TYPE_CHECKING:
    from .scan import DicomFile

_NUMBER = r"(?<![\d.])(\d{1,3}(?:[.,]\d(?=\d? ?%)\d?|\.\d+)?)"
_PERCENT = re.compile(rf"{_NUMBER} ?%")
_SPAN = re.compile(rf"(?:{_NUMBER} ?%|(?<![\w.])(0)) ?(?:->?|to|\u2013) ?{_NUMBER} ?%")
_BREATH = r"(?<![a-z])(in|ex)(?:sp|p|h|hale|s?piration)?(?![a-z])"
_SIDE = re.compile(rf"(?i)% ?{_BREATH}|{_BREATH}[ _]?[\d.]+ ?%")

#: The strength of an iterative reconstruction, or a lowered dose.
_OTHER_PERCENT = re.compile(r"(?i)(asir(-?v)?|(?<![a-z])(ar|ss|dose))[ _:=]*\d+ ?%")

#: Planning systems drop the percent sign.
_COUNTED = re.compile(r"(?i)(?<![a-z])(?:phase|ph|ct_rp|ct)[ _]?(\d{1,2})(?![\d.])")
_FEWEST_COUNTED = 4

#: A wider span than this many percent is no one phase.
_WIDEST_PHASE = 25

AVERAGE = "average"
_PROJECTIONS = {
    "maximum intensity projection": (r"t?-?(mip|max[ _-]?ip)", {"MAXIMUM", "MIP", "MAX_IP"}),
    "minimum intensity projection": (r"t?-?min[ _-]?ip", {"MINIMUM", "MINIP", "MIN_IP"}),
    AVERAGE: (r"t?-?(ave?g?|average|mean)(ip|ct)?|aip|untag(ged)?", {"MEAN", "AVERAGE"}),
}


class Phase(NamedTuple):
    #: A percentage, or else a count.
    number: float
    is_percent: bool = True
    #: "In" or "Ex", where images are sorted by the depth of the breath.
    side: str = ""

    def __str__(self) -> str:
        return f"{self.number:g}% {self.side}".strip() if self.is_percent else f"{self.number:g}"

    @property
    def order(self) -> tuple[bool, float]:
        """Breathing in, the depth rises, and then it falls."""
        return self.side == "Ex", -self.number if self.side == "Ex" else self.number


def projection_of(header: Dataset) -> str:
    """Return what a series is that is made of all phases, or nothing."""
    description, kinds = text(header, "SeriesDescription"), text(header, "ImageType").split("\\")
    if named_phase(description):  # Its ImageType then tells how thin slices were made thick.
        kinds = []
    for name, (words, image_types) in _PROJECTIONS.items():
        if re.search(rf"(?i)(?<![a-z])({words})(?![a-z])", description) or image_types & {*kinds}:
            return name
    return ""


def named_phase(description: str) -> Phase | None:
    description = _OTHER_PERCENT.sub("", description)
    found = [_value(percent) for percent in _PERCENT.findall(_SPAN.sub("", description))]
    if not found and (span := _SPAN.search(description)):
        start, stop = _value(span[1] or span[2]), _value(span[3])
        found = [start] * (0 < (stop - start) % 100 <= _WIDEST_PHASE)
    if len(set(found)) != 1 or found[0] > 100:
        return None
    side = _SIDE.search(description)
    return Phase(found[0], side=(side[1] or side[2]).title() if side else "")


def _value(written: str) -> float:
    return float(written.replace(",", "."))


def _stated(header: Dataset) -> Phase | None:
    holders = (header, *(header.get("RespiratorySynchronizationSequence") or []))
    stated = (holder.get("NominalPercentageOfRespiratoryPhase") for holder in holders)
    return next((Phase(round(float(p), 2)) for p in stated if p is not None), None)


def _written_in(keyword: str) -> Callable[[Dataset], Phase | None]:
    return lambda header: named_phase(text(header, keyword))


def _counted_by(keyword: str) -> Callable[[Dataset], Phase | None]:
    return lambda header: Phase(n, False) if (n := number(header, keyword, -1)) >= 0 else None


def _counted_in_name(header: Dataset) -> Phase | None:
    found = _COUNTED.search(text(header, "SeriesDescription"))
    return Phase(float(found[1]), False) if found else None


_NAMING = (_stated, _written_in("SeriesDescription"), _written_in("ImageComments"))
_TEMPORAL = _counted_by("TemporalPositionIdentifier")


def phases_of(headers: Sequence[Dataset]) -> list[Phase | None]:
    """Return the phase of each series, by the first way that tells several of them apart."""
    for way in (*_NAMING, _TEMPORAL, _counted_in_name):
        phases = [None if projection_of(header) else way(header) for header in headers]
        in_frames = defaultdict[object, set[Phase | None]](set)
        for header, phase in zip(headers, phases, strict=True):
            # A mere count says little, unless the series are of one scan.
            in_frames[way in _NAMING or header.get("FrameOfReferenceUID")] |= {phase} - {None}
        if max(map(len, in_frames.values())) >= (_FEWEST_COUNTED if way is _counted_in_name else 2):
            return phases
    return [None] * len(headers)


def phases_in(series: list["DicomFile"]) -> list[tuple[Phase | None, list["DicomFile"]]]:
    """Split a series that has equally many slices at each height. Any other stays whole."""
    try:
        heights = [round(numbers(file.header, "ImagePositionPatient")[2], 1) for file in series]
        order = [number(file.header, "InstanceNumber", 0) for file in series]
    except (ValueError, IndexError):
        return [(None, series)]  # It is damaged, which the reader says.
    counts = set(Counter(heights).values())
    if len(counts) > 1 or counts == {1} or len(set(heights)) == 1:
        return [(None, series)]
    ranks, seen = [Phase(0)] * len(series), Counter[float]()
    for n in sorted(range(len(series)), key=order.__getitem__):
        seen[heights[n]] += 1
        ranks[n] = Phase(seen[heights[n]], False)
    ways = (*_NAMING, _TEMPORAL, _counted_by("AcquisitionNumber"))
    labellings: list[list[Any]] = [[way(file.header) for file in series] for way in ways]
    for labels in labellings + [ranks] * (len(set(order)) == len(order)):
        groups = defaultdict(list)
        for n, label in enumerate(labels):
            groups[label].append(n)
        if None not in groups and all(
            sorted(heights[n] for n in members) == sorted(seen) for members in groups.values()
        ):
            phases = sorted(groups, key=lambda phase: phase.order)
            return [(phase, [series[n] for n in groups[phase]]) for phase in phases]
    return [(None, series)]


def is_drawn_on(structures: Dataset, slices: list["DicomFile"]) -> bool:
    """Say if a structure set's contours name any of these slices."""
    present = {file.header.get("SOPInstanceUID") for file in slices}
    return any(
        image.get("ReferencedSOPInstanceUID") in present
        for roi in structures.get("ROIContourSequence", [])
        for contour in roi.get("ContourSequence") or []
        for image in contour.get("ContourImageSequence", [])
    )
