"""How a further image lies against the planning CT: its rigid alignment, and any given field."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from ..io.dicom.registrations import (
    Deformation,
    applied,
    deformation_between,
    is_rigid,
    mention_unused,
    rigid_between,
)
from ..io.scans import read_warp
from ..model.warp import Warp
from ..physics.images.matching import ImageMatcher
from ..physics.images.registration import rigid
from ..physics.images.scan import Scan
from ..physics.spots.coverage import thinned
from ..runtime.arrays import Floats
from ..text.messages import InputError, notify

#: Four points that are enough to fix a rigid motion.
_AXES = 100 * np.eye(4, 3)


def laid_over(
    planning: ImageMatcher, scan: Scan, target: str, field: Path | None, align_rigidly: bool
) -> tuple[sitk.Transform | None, Warp | None]:
    """Return the rigid way from the planning CT's points to the scan's, and what is left to move.

    Without the first, they are the same. Without the second, it must be found by registration.
    """
    deformation = deformation_between(planning.scan, scan) if scan.frame else None
    matrix = _alignment(planning, scan, deformation, align_rigidly)
    aligned = sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())
    warp = None
    if field:
        warp = _covering(read_warp(field), planning, target)
    elif deformation:
        if not deformation.is_defined(thinned(planning.scan.regions[target].centres_mm())).all():
            raise InputError(
                f"The deformable registration {deformation.name} lacks part of {target!r}."
            )
        back = np.linalg.inv(matrix)
        warp = Warp.sampled(planning.field_grid, lambda at: applied(back, deformation(at)) - at)
    if deformation:
        notify(
            f"The image {scan.name!r} takes its displacements from {field.name if field else ''}"
            f"{', and not from ' if field else ''}the deformable registration {deformation.name}."
        )
    return None if np.array_equal(matrix, np.eye(4)) else aligned, warp


def _alignment(
    planning: ImageMatcher, scan: Scan, deformation: Deformation | None, asked: bool
) -> Floats:
    subject, fixed = f"The image {scan.name!r}", planning.scan
    if asked:
        transform = rigid(fixed, scan)
        matrix = _nearest_rigid(lambda at: np.array(list(map(transform.TransformPoint, at))), _AXES)
        how = "rigidly, as asked"
    elif scan.frame is None or fixed.frame is None:
        if scan.grid != fixed.grid:
            notify(f"{subject} is taken to be in the planning CT's coordinates: no file says.")
        return np.eye(4)
    elif (registered := rigid_between(fixed, scan)) is not None:
        matrix, how = registered, "by its DICOM registration"
    elif (
        deformation
        and is_rigid(matrix := deformation.matrix)
        and not np.allclose(matrix, np.eye(4))
    ):
        how = "by the matrices of its deformable registration"
    elif scan.frame == fixed.frame:
        if not deformation:
            mention_unused(fixed, scan)
        return np.eye(4)
    elif deformation:  # Its vectors then hold the way from one scanner's coordinates to another's.
        matrix = _nearest_rigid(deformation, thinned(planning.patient.centres_mm()))
        how = "by the rigid motion that is nearest to its deformable registration"
    else:
        raise InputError(
            f"{subject} is in another frame of reference than the planning CT. Export its "
            "registration beside it, or pass --align-rigidly."
        )
    centre = fixed.grid.ends_mm().mean(axis=0)
    degrees = np.degrees(Rotation.from_matrix(matrix[:3, :3]).magnitude())
    shift = ", ".join(f"{mm:z.1f}" for mm in centre - applied(matrix, centre))
    notify(f"{subject} is aligned {how}: moved by ({shift}) mm and turned by {degrees:.1f}°.")
    return matrix


def _nearest_rigid(motion: Callable[[Floats], Floats], points_mm: Floats) -> Floats:
    """Fit a rotation and a shift to the motion of some points, by least squares."""
    matrix, moved_mm = np.eye(4), motion(points_mm)
    before, after = points_mm.mean(axis=0), moved_mm.mean(axis=0)
    matrix[:3, :3] = Rotation.align_vectors(moved_mm - after, points_mm - before)[0].as_matrix()
    matrix[:3, 3] = after - matrix[:3, :3] @ before
    return matrix


def _covering(warp: Warp, planning: ImageMatcher, target: str) -> Warp:
    low, high = warp.grid.ends_mm() + np.outer([-1, 1], warp.grid.spacing_mm)
    first, last = planning.scan.regions[target].grid.ends_mm()
    if (first < low).any() or (last > high).any():
        raise InputError(f"A field does not cover {target!r}. It must lie on the planning CT.")
    return warp
