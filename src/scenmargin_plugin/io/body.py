"""An outer contour for a case that has none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..model.case import STRUCTURE_TYPES, Case, Structure
from ..model.region import Region
from ..physics.images.scan import SKIN_HU
from ..runtime.arrays import Floats, Indices, Mask
from ..text.messages import InputError, notify
from ..text.units import AIR_HU

#: A couch's shell or a mask is thinner than this.
_SHELL_MM = 6.0
#: A solid board is thinner than this.
_BOARD_MM = 20.0

#: An ear may be as thin as a shell, but is smaller than this.
_EAR_MM = 80.0
#: A face may be as thin as a board, but is smaller than this.
_FACE_MM = 200.0

#: A lung is denser than a couch's foam, and narrower than the couch.
_LUNG_HU = -870
_LUNG_MM = 300.0

#: An arm or the second leg has at least this share of the largest piece's volume.
_LIMB = 0.03


def with_outer_contour(case: Case) -> Case:
    """Add an outer contour if need be: the toolkit takes all outside the structures for vacuum."""
    tissue = case.hu > SKIN_HU
    if case.outer:
        outer = case.structures[case.outer[0]]
        # An organ can enclose the only target and still be no outer contour.
        held = np.count_nonzero(tissue & outer.region.whole())
        if outer.type == "EXTERNAL" or held >= np.count_nonzero(tissue) / 2:
            return case
    if not tissue.any():
        raise InputError(
            f"The case has no outer contour, and no voxel above {SKIN_HU} HU to derive one from."
        )
    structures = case.structures.values()
    solid = Region.of(case.grid, patient_in(case.hu, np.array(case.grid.spacing_mm[::-1])))
    body = Region.union([solid, *(s.region for s in structures if s.type in ("TARGET", "OAR"))])
    name = "BODY"
    while name in case.structures:
        name += "_derived"
    notify(
        f"The case has no outer contour, so {name!r} was derived from the CT: all above {SKIN_HU} "
        "HU with its holes filled, less any couch."
    )
    last = max(STRUCTURE_TYPES["EXTERNAL"], *(each.overlap_priority + 1 for each in structures))
    return replace(
        case, structures={**case.structures, name: Structure(name, "EXTERNAL", body, last)}
    )


def patient_in(hu: np.ndarray, spacing_mm: Floats) -> Mask:
    """Return the patient among all that is solid. The spacing is along z, y and x."""
    body = hu > SKIN_HU
    box = _box(body)
    solid = np.array([_filled(plane, spacing_mm, _LUNG_HU) for plane in hu[box]])
    bulk = _large_pieces(_thicker_than(solid, _BOARD_MM, spacing_mm))
    if 4 * np.count_nonzero(bulk) > np.count_nonzero(solid):
        solid &= ~_sheets(solid, _SHELL_MM, _EAR_MM, spacing_mm)
        # With the shells gone, the holes that are left are the patient's, such as a bowel's gas.
        solid = np.array([_filled(np.where(plane, 0, AIR_HU), spacing_mm) for plane in solid])
        long_mm = np.clip(0.9 * len(solid) * spacing_mm[0], _EAR_MM, _FACE_MM)
        labels, count = ndimage.label(solid > _sheets(solid, _BOARD_MM, long_mm, spacing_mm))
        solid = (np.bincount(labels[bulk], minlength=count + 1) > 0)[labels] & (labels > 0)
    else:  # A phantom that is itself thin or hollow.
        solid = _large_pieces(solid)
    body[box] = [_holes(outline) >= 0 for outline in solid]
    return body


def _box(mask: Mask) -> tuple[slice, ...]:
    used = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(along[0], along[-1] + 1) for along in used)


def _longest_mm(box: tuple[slice, ...], spacing_mm: Floats) -> float:
    return float(
        max((side.stop - side.start) * mm for side, mm in zip(box, spacing_mm, strict=True))
    )


def _holes(outline: Mask) -> Indices:
    """Number a slice's holes. The outline is 0, and all around it -1."""
    labels = ndimage.label(np.pad(~outline, 1, constant_values=True))[0]
    return np.asarray(labels - 2 * (labels == 1))[1:-1, 1:-1]


def _filled(hu: np.ndarray, spacing_mm: Floats, least_hu: float = -np.inf) -> Mask:
    """Return a slice's solids with its lungs, so that a thin chest wall passes for no shell."""
    holes = _holes(solid := hu > SKIN_HU).clip(min=0)
    for number, box in enumerate(ndimage.find_objects(holes), start=1):
        if box and _longest_mm(box, spacing_mm[1:]) < _LUNG_MM:
            hole = holes[box] == number
            solid[box] |= hole & (hu[box][hole].mean() > least_hu)
    return np.asarray(solid)


def _sheets(solid: Mask, thickness_mm: float, long_mm: float, spacing_mm: Floats) -> Mask:
    """Mark what is thinner than the one length, and longer than the other."""
    spare = int(np.ceil(thickness_mm / 8 / spacing_mm[1:].max()))  # A square misses a round skin.
    labels = ndimage.label(solid > _thicker_than(solid, thickness_mm, spacing_mm, spare))[0]
    sizes_mm = [_longest_mm(box, spacing_mm) for box in ndimage.find_objects(labels)]
    return np.asarray(np.greater([0, *sizes_mm], long_mm)[labels])


def _large_pieces(mask: Mask) -> Mask:
    labels = ndimage.label(mask)[0]
    sizes = np.bincount(labels[mask], minlength=1)
    return np.asarray((sizes > _LIMB * sizes.max())[labels])


def _thicker_than(mask: Mask, thickness_mm: float, spacing_mm: Floats, spare: int = 0) -> Mask:
    """Keep what holds a square of that side within its slice, and `spare` pixels around that.

    This is a morphological opening by shifts, which is many times faster than SciPy's.
    """
    kept = np.pad(mask, [(0, 0), (spare, spare), (spare, spare)])
    sides = np.ceil(thickness_mm / spacing_mm[1:]).astype(int)
    views = [np.moveaxis(kept, axis, 0) for axis in (1, 2)]
    for view, side in zip(views, sides, strict=True):
        for step in _doublings(side):
            view[:-step] &= view[step:]
            view[-step:] = False
    for view, side in zip(views, sides, strict=True):
        for step in _doublings(side + 2 * spare):
            view[step:] |= view[:-step]
    return kept[:, 2 * spare :, 2 * spare :]


def _doublings(length: int) -> Iterator[int]:
    """Yield the shifts that make a run of one pixel this long."""
    reached = 1
    while reached < length:
        yield (step := min(reached, length - reached))
        reached += step
