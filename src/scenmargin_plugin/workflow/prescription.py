"""Which objectives a run has, and what counts as 100 % of the dose."""

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import StructureSet
from pyRadPlan.core import Grid
from pyRadPlan.cst import validate_voi

from ..cases.entries import ObjectiveEntry, with_objectives
from ..core.messages import InputError, match_name, notify
from ..toolkit.anatomy import outer_contours, structure_on
from ..toolkit.objectives.classes import objectives_of, unwrap
from ..toolkit.objectives.translate import prescription_gy
from ..toolkit.problem.formulation import has_objectives
from .settings import Settings

#: Anything smaller, half a lens, is a marker, whose one voxel must not weigh as much as an organ.
_SMALLEST_ORGAN_CC = 0.05


def prescribe(cst: StructureSet, settings: Settings, grid: Grid, folder: Path) -> StructureSet:
    """Return the structure set with the objectives that the settings ask for, or else its own."""
    target = settings.target and match_name(
        settings.target, [v.name for v in cst.vois], "structure"
    )
    own = has_objectives(cst)
    if not settings.objectives and own and not (target and settings.dose_gy):
        return _as_target(cst, target)
    entries = list(settings.objectives)
    if not entries:
        target = target or _only_target(cst)
        if not settings.dose_gy:
            raise InputError(
                "The case has no objectives. Give --target and --dose-gy, or a --config with some."
            )
        if own:
            notify(f"The case's own objectives give way to the defaults for {target!r}.")
        entries = default_objectives(cst, target, settings.dose_gy, grid)
    return _without_bystanders(_as_target(with_objectives(cst, entries, folder), target))


def _only_target(cst: StructureSet) -> str:
    targets = [voi.name for voi in cst.vois if voi.voi_type == "TARGET"]
    if len(targets) != 1:
        raise InputError(
            f"The case has no objectives and {len(targets)} targets. Give --target and --dose-gy. "
            f"Structures: {', '.join(voi.name for voi in cst.vois)}."
        )
    return str(targets[0])


def default_objectives(
    cst: StructureSet, target: str, dose_gy: float, grid: Grid
) -> list[ObjectiveEntry]:
    """Ask for a uniform dose in the target, and at most half of it in each organ and the body."""
    outer = {voi.name for voi in outer_contours(cst)}
    voxel_cc = np.prod(cst.ct_image.cube_hu.GetSpacing()) / 1000
    claimed = set(
        structure_on(cst, next(v for v in cst.vois if v.name == target), grid).voxels.tolist()
    )
    spared = [
        voi.name
        for voi in cst.vois
        if voi.name != target
        and (voi.voi_type == "OAR" or voi.name in outer)
        and np.count_nonzero(sitk.GetArrayViewFromImage(voi.mask)) * voxel_cc >= _SMALLEST_ORGAN_CC
        and not claimed.issuperset(structure_on(cst, voi, grid).voxels.tolist())
    ]
    tables: list[dict[str, Any]] = [
        {"structure": target, "type": "squared_deviation", "d_ref": dose_gy, "priority": 1000},
        *(
            {"structure": name, "type": "squared_overdosing", "d_max": dose_gy / 2, "priority": 100}
            for name in spared
        ),
    ]
    return [ObjectiveEntry(**table) for table in tables]


def _as_target(cst: StructureSet, name: str | None) -> StructureSet:
    vois = list(cst.vois)
    for n, voi in enumerate(vois):
        if voi.name == name and not objectives_of(voi):
            raise InputError(f"The target {name!r} has no objective.")
        if voi.name == name and voi.voi_type != "TARGET":
            vois[n] = _retyped(voi, "TARGET", min(other.overlap_priority for other in cst.vois) - 1)
    if not any(voi.voi_type == "TARGET" and objectives_of(voi) for voi in vois):
        raise InputError(
            "No target has an objective. Name the target with --target, and give it one."
        )
    return cst.model_copy(update={"vois": vois})


def _without_bystanders(cst: StructureSet) -> StructureSet:
    """Keep structures without objectives from drawing spots, or taking voxels from the others."""
    last = max(voi.overlap_priority for voi in cst.vois) + 1
    vois = [
        voi
        if objectives_of(voi)
        else _retyped(voi, "HELPER" if voi.voi_type == "TARGET" else voi.voi_type, last)
        for voi in cst.vois
    ]
    return cst.model_copy(update={"vois": vois})


def _retyped(voi: Any, voi_type: str, overlap_priority: int) -> Any:
    kept = {name: getattr(voi, name) for name in ("name", "mask", "grid", "objectives")}
    return validate_voi(voi_type=voi_type, overlap_priority=overlap_priority, **kept)


def prescriptions(
    cst: StructureSet, dose_gy: float | None, target: str | None
) -> dict[str, float | None]:
    """Return what 100 % means in each structure, with the main target first.

    A target has the dose that its objectives name, and every other structure the main target's.
    `dose_gy` overrides that of the main target.
    """
    own = {
        voi.name: next(
            filter(None, (prescription_gy(unwrap(o)[0]) for o in objectives_of(voi))), None
        )
        for voi in cst.vois
        if voi.voi_type == "TARGET"
    }
    if not own:
        raise InputError("No structure is a target.")
    main = (
        match_name(target, own, "target") if target else max(own, key=lambda name: own[name] or 0)
    )
    own[main] = dose_gy or own[main]
    return {main: own[main]} | {voi.name: own.get(voi.name) or own[main] for voi in cst.vois}
