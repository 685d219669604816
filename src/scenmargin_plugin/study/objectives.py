"""Which objectives a run has: the user's, the case's, or the default ones."""

from collections.abc import Iterator
from pathlib import Path

from ..dose.engine import DoseEngine
from ..model.case import Case
from ..model.itk import resampled
from ..model.objective import Objective
from ..settings.settings import Settings
from ..text.messages import InputError, match_name, notify
from .levels import DoseLevels
from .objective_doses import aimed_at, named_dose, with_every_dose
from .prescription import Prescription

#: Anything smaller, half a lens, is a marker, whose one voxel must not weigh as much as an organ.
_SMALLEST_ORGAN_CC = 0.05
_TARGET_PRIORITY = 1000.0
#: What a squared Gy costs in a cc of the patient, against a squared Gy of deviation in a cc of the
#: target, where nothing else holds up the target's edge.
TISSUE_COST = 0.003
#: The same for the dose over half the prescription in an organ.
_ORGAN_COST = 0.03


def prescribe(
    case: Case,
    settings: Settings,
    levels: DoseLevels,
    engine: DoseEngine,
    folder: Path,
    overruled: bool,
) -> tuple[Case, Prescription]:
    """Return the case with the objectives that the settings ask for, or else its own.

    The objectives are `overruled` if the prescription was given after them, and they must follow.
    """
    target = main_target(case, settings, levels)
    case = levels.added_to(case)
    case_gy = {name: named_dose(case, name) for name in case.structures}
    if settings.objectives:
        case = case.with_objectives(
            entry.build(case.structures, folder) for entry in settings.objectives
        )
    elif not _keeps_the_cases(case, settings):
        case = case.with_objectives(_defaults(case, target, settings, levels, engine))
    aimed = [*filter(None, [target]), *levels.doses_gy]
    case = case.with_targets(aimed)
    _check_targets(case, aimed)
    target = Prescription.of(case, target).target
    given = {target: settings.dose_gy} if isinstance(settings.dose_gy, float) else levels.targets_gy
    case = with_every_dose(case, given, given.get(target), case_gy)
    for name, dose_gy in given.items():
        case = aimed_at(case, name, dose_gy, overruled)
    return case, Prescription.of(case, target).overruled(settings.dose_gy, levels)


def main_target(case: Case, settings: Settings, levels: DoseLevels) -> str | None:
    """Return the target that the settings name, or else the highest level, if there is any."""
    if not settings.target:
        return next(iter(levels.doses_gy), None)
    target = match_name(settings.target, case.structures, "structure")
    if levels.doses_gy and target not in levels.doses_gy:
        raise InputError(f"The target {target!r} is none of the levels in dose_gy.")
    return target


def _defaults(
    case: Case, target: str | None, settings: Settings, levels: DoseLevels, engine: DoseEngine
) -> Iterator[Objective]:
    target = target or only_target(case)
    if not settings.dose_gy:
        raise InputError(
            "The case has no objectives. Give --target and --dose-gy, or a --config with some."
        )
    if case.objectives:
        notify(f"The case's own objectives give way to the defaults for {target!r}.")
    if isinstance(settings.dose_gy, float):
        levels = DoseLevels({target: settings.dose_gy}, 0, {target: target})
    return default_objectives(case, target, levels, engine)


def takes_defaults(case: Case, settings: Settings) -> bool:
    return not (settings.objectives or _keeps_the_cases(case, settings))


def _keeps_the_cases(case: Case, settings: Settings) -> bool:
    replaced = settings.objectives or settings.levels_gy or (settings.target and settings.dose_gy)
    return bool(case.objectives) and not replaced


def with_aims_settled(settings: Settings, case: Case, engine: DoseEngine) -> Settings:
    """Goals steer and hot spots are limited by default, except beside a user's own objectives."""
    theirs = settings.objectives or (_keeps_the_cases(case, settings) and not case.built_in)
    is_ours = engine.reads_any_point and not theirs
    meets, limits = settings.meet_goals, settings.limit_hot_spots
    if meets is None:
        is_matched = settings.match_coverage or settings.equal_coverage or settings.plan
        meets = bool(settings.goals) and is_ours and not is_matched
    if limits is None:
        limits = is_ours or (meets and engine.reads_any_point)
    return settings.model_copy(update={"meet_goals": meets, "limit_hot_spots": limits})


def only_target(case: Case) -> str:
    if len(case.targets) != 1:
        raise InputError(
            f"The case has no objectives and {len(case.targets)} targets. Give --target and "
            f"--dose-gy. Structures: {', '.join(case.structures)}."
        )
    return case.targets[0]


def default_objectives(
    case: Case, target: str, levels: DoseLevels, engine: DoseEngine
) -> Iterator[Objective]:
    """Ask for a uniform dose in each level, at most half the highest in organs, and little in all.

    An objective is a mean over its structure, so priorities go with the volumes. A cc then counts
    the same however much of the patient was scanned.
    """
    regions = case.regions
    if not regions[target].count:
        raise InputError(f"The target {target!r} is empty.")

    def squared(name: str, kind: str, cost: float, **dose_gy: float) -> Objective:
        priority = _TARGET_PRIORITY * cost * regions[name].volume_cc / regions[target].volume_cc
        return Objective(name, f"Squared {kind}", dose_gy, float(f"{priority:.4g}"))

    def needs_sparing(name: str) -> bool:
        if name in levels.doses_gy or regions[name].volume_cc < _SMALLEST_ORGAN_CC:
            return False
        rest = regions[name].without(case.union(levels.doses_gy))
        if engine.scatters_points:
            return rest.count > 0
        return bool(resampled(rest.whole(), case.grid, engine.grid_for(case)).any())

    for name, dose_gy in levels.doses_gy.items():
        ceiling = levels.ceilings[name]
        if ceiling != name:
            yield squared(name, "Underdosing", 1, d_min=dose_gy)
        if ceiling:
            yield squared(ceiling, "Deviation", 1, d_ref=dose_gy)
    for name, structure in case.structures.items():
        if name in case.outer and needs_sparing(name):
            yield squared(name, "Overdosing", TISSUE_COST, d_max=0.0)
        elif structure.type == "OAR" and needs_sparing(name):
            yield squared(name, "Overdosing", _ORGAN_COST, d_max=max(levels.doses_gy.values()) / 2)


def _check_targets(case: Case, names: list[str]) -> None:
    if idle := [name for name in names if name not in case.planned]:
        raise InputError(f"The target {idle[0]!r} has no objective.")
    if not set(case.targets) & set(case.planned):
        raise InputError(
            "No target has an objective. Name the target with --target, and give it one."
        )


def organs(case: Case) -> list[str]:
    """Return the organs that are large enough to be no markers."""
    return [
        name
        for name, structure in case.structures.items()
        if structure.type == "OAR" and structure.region.volume_cc >= _SMALLEST_ORGAN_CC
    ]
