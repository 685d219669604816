"""From the files that a user names to images that are matched to the planning CT."""

import logging
import re
from collections.abc import Iterator
from itertools import chain

from ..io.scans import read_scans, scan_of
from ..model.case import Case
from ..model.images import FurtherImage, FurtherImages
from ..physics.images.matching import ImageMatcher
from ..physics.images.scan import SKIN_HU, Scan
from ..settings.settings import Settings
from ..text.messages import InputError, counted, folded, notify
from .alignment import laid_over

logger = logging.getLogger(__name__)

MAX_IMAGES = 40

#: A registration is poor below these overlaps, or above this folded share of the patient.
_POOR_CONTOUR = 0.8
_POOR_TISSUE = 0.95
_POOR_FOLDS = 0.002

#: The overlap of smaller structures says little.
_TELLING_CC = 2.0


def with_named_images(
    known: FurtherImages, settings: Settings, case: Case, target: str
) -> FurtherImages:
    """Add the images that the settings name to those that a case or a run has already."""
    needing = ["phases", "fields", "align_rigidly"] + ([] if known.images else ["share_errors"])
    if settings.images:
        return known + _matched(settings, case, target, known)
    if idle := [key for key in needing if getattr(settings, key)]:
        raise InputError(f"{idle[0]} needs images.")
    return known + FurtherImages(share_errors=settings.share_errors)


def _matched(settings: Settings, case: Case, target: str, known: FurtherImages) -> FurtherImages:
    """Return the images that the settings name, less the planning CT and any `known` ones."""
    planning = ImageMatcher(scan_of(case), case.outer, settings.count_outside)
    images, had, is_phase, fields = list[FurtherImage](), list[str](), False, list(settings.fields)
    for scan in _scans(settings):
        if scan.is_same(planning.scan):
            is_phase |= scan.is_phase
            continue
        if len(images) == MAX_IMAGES:
            raise InputError(f"There are more than the limit of {MAX_IMAGES} images.")
        _check_comparable(scan, planning.scan)
        if settings.fields and not fields:
            raise InputError(f"No field is left for the image {scan.name!r}; give one for each.")
        logger.info("Matching %s to the planning CT", scan.name)
        field = fields.pop(0) if fields else None
        aligned, warp = laid_over(planning, scan, target, field, settings.align_rigidly)
        image = planning.image_of(scan, aligned, warp)
        if any(map(image.is_same, known.images)):
            had.append(scan.name)
            continue
        _mention_doubts(image, scan, planning.scan, target)
        images.append(image)
    if not (images or known.images):
        raise InputError("The images hold nothing but the planning CT.")
    if had or not images:
        notify(f"The run has these images already: {', '.join(had) or 'the planning CT'}.")
    if fields:
        given = counted(len(settings.fields), "field")
        raise InputError(f"There cannot be {given} for {counted(len(images), 'image')}.")
    return FurtherImages(tuple(images), is_phase, settings.share_errors)


def _scans(settings: Settings) -> Iterator[Scan]:
    """Yield the images, less the phases that the settings do not pick."""
    unmet, names = set(settings.phases), list[str]()
    for scan in chain.from_iterable(map(read_scans, settings.images)):
        picking = {phase for phase in settings.phases if scan.is_phase and _picks(phase, scan)}
        unmet -= picking
        if scan.is_phase:
            names.append(scan.name)
        if picking or not (scan.is_phase and settings.phases):
            yield scan
    if unmet:
        raise InputError(f"There is no phase {min(unmet)!r}. Known: {', '.join(names) or 'none'}.")


def _picks(choice: str, scan: Scan) -> bool:
    """A phase is picked by its name, by its percentage, or by the number that ends its name."""
    number = re.fullmatch(r"(\d+(?:\.\d+)?) ?(%?)", choice.strip())
    if not number or folded(choice) == folded(scan.name):
        return folded(choice) == folded(scan.name)
    counted = re.search(r"(?i)phase (\d+)$", scan.name)
    if counted and (scan.percent is None or not number[2]):
        return float(number[1]) == float(counted[1])
    return float(number[1]) == scan.percent


def _check_comparable(scan: Scan, planning: Scan) -> None:
    if None not in (scan.patient, planning.patient) and scan.patient != planning.patient:
        raise InputError(
            f"The image {scan.name!r} is of another patient ({scan.patient!r}) than the planning "
            f"CT ({planning.patient!r})."
        )
    if planning.hu.min() < SKIN_HU <= (least := scan.hu.min()):
        raise InputError(
            f"The image {scan.name!r} shows no air: its lowest value is {least:g}. It must be a CT "
            "in Hounsfield units."
        )


def _mention_doubts(image: FurtherImage, scan: Scan, planning: Scan, target: str) -> None:
    quality, subject = image.quality, f"The image {image.name!r}"
    if scan.kv and planning.kv and scan.kv != planning.kv:
        notify(
            f"{subject} was scanned at {scan.kv:g} kV, and the planning CT at {planning.kv:g} "
            "(KVP). One calibration table serves both."
        )
    if scan.regions and target not in quality.overlaps:
        notify(f"{subject} has contours, but none of {target!r}, which is carried over.")
    if unused := set(scan.overridden) - set(planning.overridden):
        notify(
            f"{subject} overrides the density of {min(unused)!r}. Only the case's overrides apply."
        )
    faults = [
        f"{name!r} overlaps its own contour by {overlap:.2f}"
        for name, overlap in quality.overlaps.items()
        if overlap < _POOR_CONTOUR and planning.regions[name].volume_cc > _TELLING_CC
    ]
    if quality.tissue_overlap < _POOR_TISSUE:
        faults.append(f"the tissue overlaps by {quality.tissue_overlap:.2f}")
    if quality.folded > _POOR_FOLDS:
        faults.append(f"{100 * quality.folded:.1f} % of the patient is folded")
    if faults:
        nameless = None in (scan.patient, planning.patient)
        notify(
            f"{subject} is poorly registered: {'; '.join(faults)}. Its carried contours and the "
            f"voxelwise doses are in doubt.{' Is it of the same patient?' if nameless else ''}"
        )
