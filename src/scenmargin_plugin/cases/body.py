"""An outer contour for a case that has none."""

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, StructureSet
from scipy import ndimage

from ..core.messages import InputError, notify
from ..images.image import SKIN_HU
from ..toolkit.anatomy import outer_contours, union_mask
from ..toolkit.case import make_voi


def with_outer_contour(ct: CT, cst: StructureSet) -> StructureSet:
    """Add an outer contour if need be: the toolkit takes all outside the structures for vacuum."""
    tissue = sitk.GetArrayViewFromImage(ct.cube_hu) > SKIN_HU
    if outer := outer_contours(cst):
        # An organ can enclose the only target and still be no outer contour.
        held = np.count_nonzero(tissue & (sitk.GetArrayViewFromImage(outer[0].mask) > 0))
        if outer[0].voi_type == "EXTERNAL" or held >= np.count_nonzero(tissue) / 2:
            return cst
    labels, count = ndimage.label(tissue)
    if not count:
        raise InputError(
            f"The case has no outer contour, and no voxel above {SKIN_HU} HU to derive one from."
        )
    # The largest piece is the patient. Sizeable others, such as the second leg, are kept too.
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    body = (sizes >= sizes.max() / 5)[labels]
    for plane in body:  # Lungs come back as filled holes.
        plane[:] = ndimage.binary_fill_holes(plane)
    if patient_parts := [voi for voi in cst.vois if voi.voi_type in ("TARGET", "OAR")]:
        body |= sitk.GetArrayFromImage(union_mask(patient_parts)) > 0

    name = "BODY"
    while name in {voi.name for voi in cst.vois}:
        name += "_derived"
    notify(
        f"The case has no outer contour, so {name!r} was derived from the CT: "
        f"all above {SKIN_HU} HU, "
        "with its holes filled. Check that it leaves out the couch."
    )
    last = max(voi.overlap_priority for voi in cst.vois) + 1
    outline = make_voi(name, "EXTERNAL", body, ct, overlap_priority=max(last, 15))
    return StructureSet(vois=[*cst.vois, outline], ct_image=ct)
