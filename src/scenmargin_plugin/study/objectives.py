"""Which objectives a run has: the user's, the case's, or the default ones."""

from pathlib import Path
from typing import Any

import numpy as np
from pyRadPlan import StructureSet

from ..io.entries import ObjectiveEntry, entry_of, with_objectives
from ..model.region import Region
from ..settings.settings import Settings
from ..text.messages import InputError, match_name, notify
from ..toolkit.anatomy import as_targets, outer_contours, region_of, structure_on
from ..toolkit.case import Case
from ..toolkit.engines.route import BEAM_TABLES, POINTS, Route
from ..toolkit.objectives.classes import objectives_of
from ..toolkit.problem.formulation import has_objectives
from .levels import DoseLevels
from .objective_doses import aimed_at, named_dose, with_every_dose
from .prescription import Prescription

#: Anything smaller, half a lens, is a marker, whose one voxel must not weigh as much as an organ.
_SMALLEST_ORGAN_CC = 0.05

_TARGET_PRIORITY = 1000.0

#: What a squared Gy costs in a cc, against a squared Gy of deviation in a cc of the target: in the
#: patient, where nothing else holds up the target's edge, and over half the dose in an organ.
TISSUE_UNGUARDED, _ORGAN = 0.003, 0.03


def prescribe(
    cst: StructureSet,
    settings: Settings,
    levels: DoseLevels,
    route: Route,
    folder: Path,
    overruled: bool,
) -> tuple[StructureSet, Prescription]:
    """Return the structure set with the objectives that the settings ask for, or else the case's.

    The objectives are `overruled` if the prescription was given after them, and they must follow.
    """
    target, cst = main_target(cst, settings, levels), levels.added_to(cst)
    case_gy = {voi.name: named_dose(voi) for voi in cst.vois}
    if not _keeps_the_cases(cst, settings):
        entries = settings.objectives or _defaults(cst, target, settings, levels, route)
        cst = with_objectives(cst, entries, folder)
    aimed = [*filter(None, [target]), *levels.doses_gy]
    _check_targets(cst := as_targets(cst, aimed), aimed)
    target = Prescription.of(cst, target).target
    given = {target: settings.dose_gy} if isinstance(settings.dose_gy, float) else levels.targets_gy
    cst = with_every_dose(cst, given, given.get(target), case_gy)
    for name, dose_gy in given.items():
        cst = aimed_at(cst, name, dose_gy, overruled)
    return cst, Prescription.of(cst, target).overruled(settings.dose_gy, levels)


def main_target(cst: StructureSet, settings: Settings, levels: DoseLevels) -> str | None:
    """Return the target that the settings name, or else the highest level, if there is any."""
    if not settings.target:
        return next(iter(levels.doses_gy), None)
    target = match_name(settings.target, [voi.name for voi in cst.vois], "structure")
    if levels.doses_gy and target not in levels.doses_gy:
        raise InputError(f"The target {target!r} is none of the levels in dose_gy.")
    return target


def _defaults(
    cst: StructureSet, target: str | None, settings: Settings, levels: DoseLevels, route: Route
) -> list[ObjectiveEntry]:
    target = target or _only_target(cst)
    if not settings.dose_gy:
        raise InputError(
            "The case has no objectives. Give --target and --dose-gy, or a --config with some."
        )
    if has_objectives(cst):
        notify(f"The case's own objectives give way to the defaults for {target!r}.")
    if isinstance(settings.dose_gy, float):
        levels = DoseLevels({target: settings.dose_gy}, 0, {target: target})
    return default_objectives(cst, target, levels, route)


def takes_defaults(cst: StructureSet, settings: Settings) -> bool:
    return not (settings.objectives or _keeps_the_cases(cst, settings))


def _keeps_the_cases(cst: StructureSet, settings: Settings) -> bool:
    replaced = settings.objectives or settings.levels_gy or (settings.target and settings.dose_gy)
    return has_objectives(cst) and not replaced


def with_hot_spot_limit(settings: Settings, case: Case, route: Route) -> Settings:
    """Settle `limit_hot_spots`: by default it is on, except for objectives that a user wrote."""
    if settings.limit_hot_spots is not None:
        return settings
    theirs = settings.objectives or (_keeps_the_cases(case.cst, settings) and not case.built_in)
    limited = route.calculation is BEAM_TABLES and (settings.meet_goals or not theirs)
    return settings.model_copy(update={"limit_hot_spots": limited})


def _only_target(cst: StructureSet) -> str:
    targets = [voi.name for voi in cst.vois if voi.voi_type == "TARGET"]
    if len(targets) != 1:
        raise InputError(
            f"The case has no objectives and {len(targets)} targets. Give --target and --dose-gy. "
            f"Structures: {', '.join(voi.name for voi in cst.vois)}."
        )
    return str(targets[0])


def default_objectives(
    cst: StructureSet, target: str, levels: DoseLevels, route: Route
) -> list[ObjectiveEntry]:
    """Ask for a uniform dose in each level, at most half the highest in organs, and little in all.

    An objective is a mean over its structure, so priorities go with the volumes. A cc then counts
    the same however much of the patient was scanned.
    """
    outer, vois = {voi.name for voi in outer_contours(cst)}, {voi.name: voi for voi in cst.vois}
    targets = [vois[name] for name in levels.doses_gy]
    if not (target_cc := region_of(vois[target]).volume_cc):
        raise InputError(f"The target {target!r} is empty.")

    def entry(name: str, kind: str, cost: float, **dose_gy: float) -> ObjectiveEntry:
        priority = _TARGET_PRIORITY * cost * region_of(vois[name]).volume_cc / target_cc
        numbers: dict[str, Any] = {**dose_gy, "priority": float(f"{priority:.4g}")}
        return ObjectiveEntry(structure=name, type=f"squared_{kind}", **numbers)

    def needs_sparing(voi: Any) -> bool:
        if voi.name in levels.doses_gy or (region := region_of(voi)).volume_cc < _SMALLEST_ORGAN_CC:
            return False
        if route.sampling is POINTS:
            return region.without(Region.union(map(region_of, targets))).count > 0
        voxels, *claimed = (structure_on(cst, each, route.grid).voxels for each in (voi, *targets))
        return not np.isin(voxels, np.concatenate(claimed)).all()

    entries, half_gy = [], max(levels.doses_gy.values()) / 2
    for name, dose_gy in levels.doses_gy.items():
        if (ceiling := levels.ceilings[name]) != name:
            entries.append(entry(name, "underdosing", 1, d_min=dose_gy))
        if ceiling:
            entries.append(entry(ceiling, "deviation", 1, d_ref=dose_gy))
    for name, voi in vois.items():
        if (voi.voi_type == "OAR" or name in outer) and needs_sparing(voi):
            cost, d_max = (TISSUE_UNGUARDED, 0.0) if name in outer else (_ORGAN, half_gy)
            entries.append(entry(name, "overdosing", cost, d_max=d_max))
    return entries


def _check_targets(cst: StructureSet, names: list[str]) -> None:
    if idle := [name for name in names if name not in planned_structures(cst)]:
        raise InputError(f"The target {idle[0]!r} has no objective.")
    if not any(voi.voi_type == "TARGET" and objectives_of(voi) for voi in cst.vois):
        raise InputError(
            "No target has an objective. Name the target with --target, and give it one."
        )


def to_judge(cst: StructureSet, target: str | None) -> StructureSet:
    """Return the structure set for a plan that is not to be optimised, with its main target."""
    if not (target or has_objectives(cst)):
        _only_target(cst)
    return as_targets(cst, [target] if target else [])


def objective_entries(cst: StructureSet) -> list[dict[str, Any]]:
    """Return the objectives as the tables of a settings file."""
    return [entry_of(voi.name, objective) for voi in cst.vois for objective in objectives_of(voi)]


def organs(cst: StructureSet) -> list[str]:
    """Return the organs that are large enough to be no markers."""
    return [
        voi.name
        for voi in cst.vois
        if voi.voi_type == "OAR" and region_of(voi).volume_cc >= _SMALLEST_ORGAN_CC
    ]


def planned_structures(cst: StructureSet) -> list[str]:
    return [voi.name for voi in cst.vois if objectives_of(voi)]
