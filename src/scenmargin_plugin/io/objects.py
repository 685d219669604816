"""A case as the toolkit's objects, with one phase or with all."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..model.case import Case, check_size
from ..model.region import Region
from ..physics.densities import USUAL_CALIBRATION, Densities
from ..physics.images.scan import Scan
from ..text.messages import InputError, folded, notify
from ..toolkit.case import toolkit_objects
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
) -> tuple[Any, Any]:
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

    Examples
    --------
    >>> ct, cst = load_case("slab")
    """
    loaded = with_chosen_overrides(read_case(case, series, structure_set), density_overrides)
    if values := Densities(USUAL_CALIBRATION, counts_outside=True).overrides(loaded):
        notify(
            f"The case has density overrides, with the stopping powers {described(values)}. Plans "
            "from make_robust apply them; the toolkit's own engines do not."
        )
    if loaded.position != "HFS":
        notify(
            f"The patient position is {loaded.position}. "
            "Plans from make_robust take angles as the room's; "
            "the toolkit's own spot generators take them as if it were HFS."
        )
    return toolkit_objects(loaded, _other_phases(case, loaded) if all_phases else ())


def _other_phases(source: PathLike, case: Case) -> list[Scan]:
    """A structure is empty in a phase that has no contour of it."""
    first = scan_of(case)
    phases = [scan for scan in read_scans(source) if scan.is_phase]
    later = [scan for scan in phases if not scan.is_same(first)]
    if not 0 < len(later) < len(phases):
        raise InputError(f"The case {case.name!r} is not one of several phases.")
    if other := [
        phase.name for phase in later if (phase.grid, phase.frame) != (first.grid, first.frame)
    ]:
        raise InputError(f"{other[0]!r} lies on another grid than the case. Give it as an image.")
    nz, ny, nx = first.grid.shape
    check_size(((1 + len(later)) * nz, ny, nx), len(case.structures))
    return [
        replace(scan, regions={name: _drawn(scan, name) for name in case.structures})
        for scan in later
    ]


def _drawn(scan: Scan, name: str) -> Region:
    regions = {folded(drawn_name): region for drawn_name, region in scan.regions.items()}
    empty = Region.of(scan.grid, np.zeros((1, 1, 1)))
    return scan.regions.get(name) or regions.get(folded(name), empty)
