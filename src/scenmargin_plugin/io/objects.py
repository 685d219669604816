"""A case as the toolkit's objects, with one phase or with all."""

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, StructureSet

from ..model.itk import as_image
from ..physics.images.scan import Scan
from ..text.messages import InputError, folded, notify
from ..toolkit.case import Case, check_size, position_of
from ..toolkit.density import override_values
from .cases import PathLike, read_case
from .overrides import OverrideChoice, described, with_chosen_overrides
from .scans import read_scans, scan_of


def load_case(
    case: PathLike,
    *,
    series: str | None = None,
    structure_set: str | None = None,
    density_overrides: OverrideChoice = True,
    all_phases: bool = False,
) -> tuple[CT, StructureSet]:
    """Return a case as the toolkit's CT and structure set.

    Parameters
    ----------
    case : str or path
        A built-in name; a DICOM folder or a zip of one; a matRad ``.mat``; a phantom ``.toml``; or
        anything else that the toolkit loads.
    series, structure_set : str, optional
        Where a DICOM folder holds several that fit: the UID, or the label or description.
    density_overrides : bool or dict, default True
        False drops the file's. A dict sets or drops them by structure, as in ``plan.toml``.
    all_phases : bool, default False
        True gives a CT and masks of four dimensions, in which the case's own phase is the first.
    """
    loaded = with_chosen_overrides(read_case(case, series, structure_set), density_overrides)
    if values := override_values(loaded.ct, {}, "protons"):
        notify(
            f"The case has density overrides, with the stopping powers {described(values)}. Plans "
            "from make_robust apply them; the toolkit's own engines do not."
        )
    if (position := position_of(loaded.ct)) != "HFS":
        notify(
            f"The patient position is {position}. "
            "Plans from make_robust take angles as the room's; "
            "the toolkit's own spot generators take them as if it were HFS."
        )
    return _with_all_phases(case, loaded) if all_phases else (loaded.ct, loaded.cst)


def _with_all_phases(source: PathLike, case: Case) -> tuple[CT, StructureSet]:
    """Return the case's phase first. A structure is empty in a phase that has no contour of it."""
    first = scan_of(case)
    phases = [scan for scan in read_scans(source) if scan.is_phase]
    later = [scan for scan in phases if not scan.is_same(first)]
    if not 0 < len(later) < len(phases):
        raise InputError(f"The case {case.name!r} is not one of several phases.")
    if other := [
        phase.name for phase in later if (phase.grid, phase.frame) != (first.grid, first.frame)
    ]:
        raise InputError(f"{other[0]!r} lies on another grid than the case. Give it as an image.")
    phases, (nz, ny, nx) = [first, *later], first.grid.shape
    check_size((len(phases) * nz, ny, nx), len(case.cst.vois))

    def joined(cubes: list[np.ndarray]) -> sitk.Image:
        return sitk.JoinSeries([as_image(cube, first.grid) for cube in cubes])

    cube_hu = joined([phase.hu.astype(first.hu.dtype) for phase in phases])
    ct = case.ct.model_copy(update={"cube_hu": cube_hu})
    vois = [
        voi.model_copy(
            update={"mask": joined([_mask(phase, voi.name) for phase in phases]), "grid": ct.grid}
        )
        for voi in case.cst.vois
    ]
    return ct, case.cst.model_copy(update={"vois": vois, "ct_image": ct})


def _mask(scan: Scan, name: str) -> np.ndarray:
    regions = {folded(drawn_name): region for drawn_name, region in scan.regions.items()}
    if (region := scan.regions.get(name) or regions.get(folded(name))) is None:
        return np.zeros(scan.grid.shape, np.uint8)
    return region.whole().view(np.uint8)
