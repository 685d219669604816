"""Gas that comes and goes, in the rectum, the bowel and the stomach. No scenario stands for it."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ...model.case import Case
from ...model.region import Region, slices
from ...physics.beams.directions import Direction
from ...physics.beams.patient import Patient
from ...physics.densities import UNCHANGED
from ...physics.images.scan import SKIN_HU, from_the_border
from ...runtime.arrays import Mask
from ...study.study import Study
from .survey import Survey

_HOLLOW = re.compile(
    r"rect(um|al|o)|bowel|colon|sigm|stomach|duoden|intestin|jejun|ileum|ca?ecum|(?<!gall)bladder"
)
#: Such an organ's filling may change on any day, so its tissue counts for this much of a pocket.
_MAY_FILL = 0.15
#: Without a contour, gas is known by lying in the trunk, whose slices are larger than a head's,
_TRUNK_CM2 = 380.0
#: by being smaller than a lung, and by being emptier in some share of it.
_LUNG_CC = 700.0
_EMPTY_HU, _EMPTY_SHARE = -920, 0.05
#: A direction is barred if it passes so much more gas, on average, than the clearest ones do.
_TOLERATED_MM = 0.4
_CLEAREST = 0.2


def barred_by_gas(
    study: Study, survey: Survey, directions: Sequence[Direction], obstacles: Sequence[str | None]
) -> list[str | None]:
    """Add to the obstacles. Where every direction has gas, those with the least stay free."""
    free = [n for n, obstacle in enumerate(obstacles) if not obstacle]
    if study.setup.machine.radiation == "photons" or not free or not (gas := _gas_in(study.case)):
        return list(obstacles)
    paths_mm = {n: survey.mean_path_mm(directions[n], gas) for n in free}
    most_mm = np.quantile(list(paths_mm.values()), _CLEAREST) + _TOLERATED_MM
    return [
        obstacle or ("through gas or a hollow organ" if paths_mm[n] > most_mm else None)
        for n, obstacle in enumerate(obstacles)
    ]


def _gas_in(case: Case) -> Patient | None:
    """Return a patient whose density is how much of each voxel may be gas on one day only."""
    body = case.union(case.outer or case.structures)
    box, hollow = (body.low, body.high), np.zeros_like(body.mask)
    for name, structure in case.structures.items():
        if _HOLLOW.search(name.lower()) and not structure.is_target:
            hollow |= structure.region.cube(*box)
    hu = case.hu[slices(*box)]
    gas = np.where(
        (hollow & (hu < SKIN_HU)) | _pockets(hu, body), 1, np.float32(_MAY_FILL) * hollow
    )
    return Patient(body, body.low, gas, UNCHANGED, in_vacuum=False) if gas.any() else None


def _pockets(hu: np.ndarray, body: Region) -> Mask:
    is_air, (dx, dy, _) = hu < SKIN_HU, body.image.spacing_mm
    is_trunk = body.mask.sum(axis=(1, 2)) * dx * dy / 100 > _TRUNK_CM2
    if not is_trunk.any():
        return np.zeros_like(is_air)
    labels, count = ndimage.label(is_air := is_air > from_the_border(is_air | ~body.mask))

    def in_each(marked: Mask) -> np.ndarray:
        return np.bincount(labels[marked & is_air], minlength=count + 1)

    sizes, empty = in_each(is_air), in_each(hu < _EMPTY_HU)
    is_pocket = (sizes * body.image.voxel_cc < _LUNG_CC) & (empty > _EMPTY_SHARE * sizes)
    return (is_pocket & (in_each(~is_trunk[:, None, None]) == 0))[labels]
