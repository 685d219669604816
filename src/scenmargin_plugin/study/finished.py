"""Opening finished plans, and what `evaluate` is asked to judge them on."""

from dataclasses import replace
from typing import Any

from ..model.error_limits import MAX_SCENARIOS
from ..model.errors import USUAL_RANGE_PERCENT
from ..model.images import FurtherImages
from ..model.scenarios import Scenario
from ..settings.settings import (
    KEYS,
    CaseSettings,
    CourseSettings,
    ErrorSettings,
    GoalSettings,
    ImportSettings,
    OutputSettings,
    Settings,
    keys_for,
    keys_of,
)
from ..settings.sources import SETUP_KEYS, GivenSettings, UserRequest, as_given, merge
from ..text.messages import InputError, match_name, notify
from ..toolkit.finished import finished_from
from ..toolkit.scenarios.tables import errors_described
from .doubts import mention_odd_prescription
from .images import with_named_images
from .imported import finished_plans, import_record, mention_margin_twice
from .levels import NO_LEVELS, DoseLevels, fall_under
from .objectives import only_target, organs
from .opening import CaseLike, read_inputs
from .prescription import Prescription
from .scenarios import Judging
from .study import Study

_ERRORS = keys_of(ErrorSettings)
_FURTHER_ERRORS = {"rotation_deg", "random_mm"}
_JUDGING = keys_of(GoalSettings, CourseSettings, OutputSettings)


def study_of_objects(*objects: Any) -> Study:
    """Open plans that were made in the toolkit's own three calls."""
    case, setup, plans = finished_from(*objects)
    known = {"radiation": setup.machine.radiation, "fractions": setup.fractions_in_dose}
    return Study(
        "evaluation",
        case,
        Settings(),
        setup,
        Prescription.of(case),
        case.planned,
        Judging(setup.errors.judged_sizes),
        case.further,
        plans=plans,
        recorded=dict.fromkeys(KEYS - _JUDGING) | {"objectives": []} | known,
    )


def study_of_import(source: CaseLike, request: UserRequest) -> Study:
    """Open a case, and the RT Ion Plan that the settings name."""
    given, keys = request.file | request.keywords, keys_of(CaseSettings, ImportSettings)
    no_errors = {"mode": "nominal", "setup_mm": 0, "range_percent": 0, "quantity": "physical_dose"}
    keywords = {key: given[key] for key in given.keys() & {*keys, "dose_gy"}} | no_errors
    case, _, _, settings, imported = read_inputs(source, UserRequest(None, {}, keywords))
    assert imported is not None
    setup, table = settings.plan_setup(), settings.levels_gy
    target = settings.target or max(table, key=table.__getitem__, default=None)
    if target:
        target = match_name(target, case.structures, "structure")
        case = case.with_targets([target])
    elif not case.objectives:
        only_target(case)
    prescription = Prescription.of(case, target).overruled(settings.dose_gy, NO_LEVELS)
    planned = list(dict.fromkeys([prescription.target, *(case.planned or organs(case))]))
    mention_margin_twice(case, prescription.target)
    return Study(
        "plan",
        replace(case, further=FurtherImages()),
        settings,
        setup,
        prescription,
        planned,
        Judging(setup.errors.judged_sizes),
        case.further,
        plans=finished_plans(imported),
        imported=import_record(imported, planned),
        recorded={"objectives": []},
    )


def to_evaluate(study: Study, request: UserRequest) -> Study:
    """Return a study of finished plans, with the settings that `evaluate` was given."""
    given = _taken(study, request)
    described = given.pop("scenarios", None)
    asked = merge(given)
    # The run's own errors stay on record, since they say what it was optimised for.
    changed = given.keys() - _ERRORS
    if "count_outside" in given and study.folder:
        counting = study.with_settings(count_outside=asked.count_outside)
        study = replace(counting, setup=counting.settings.plan_setup())
    matching = asked.model_copy(
        update={"count_outside": study.setup.engine.densities.counts_outside}
    )
    study = replace(
        study.with_settings(**{key: getattr(asked, key) for key in changed}),
        judging=_judging(study, asked, described),
        images=with_named_images(study.images, matching, study.case, study.prescription.target),
        recorded=study.recorded | asked.model_dump(include=changed),
        config=request.config,
        beam_choice=None,
    )
    return _with_prescription(study, asked.dose_gy) if asked.dose_gy else study


def _with_prescription(study: Study, dose_gy: float | dict[str, float]) -> Study:
    """Change the doses of the targets that are named: by a number, that of the main one."""
    earlier, case, levels = study.prescription, study.case, NO_LEVELS
    mention_odd_prescription(dose_gy, study.setup.fractions_in_dose)
    if isinstance(dose_gy, dict) or earlier.levels.doses_gy:
        case = earlier.levels.taken_from(case)
        table = dose_gy if isinstance(dose_gy, dict) else {earlier.target: dose_gy}
        kept = earlier.levels.doses_gy or {earlier.target: earlier.dose_gy or 0}
        named = {match_name(name, earlier.structures, "structure") for name in table}
        table = {name: dose for name, dose in kept.items() if dose and name not in named} | table
        levels = DoseLevels.of(
            case, table, earlier.levels.fall_mm or fall_under(study.judging.sizes)
        )
        case = levels.added_to(case)
    names = list(case.structures)
    prescription = replace(earlier, structures=names).overruled(dose_gy, levels)
    planned = [*(name for name in study.planned if name in names), *levels.targets_gy]
    return replace(
        study,
        case=replace(case, further=levels.added_to_images(case.further)),
        prescription=prescription,
        planned=list(dict.fromkeys(planned)) if study.planned else [],
        images=levels.added_to_images(study.images),
        recorded=study.recorded | {"dose_gy": prescription.setting},
    )


def _taken(study: Study, request: UserRequest) -> GivenSettings:
    """Return the settings that ask something of an evaluation."""
    opened = keys_of(CaseSettings, ImportSettings)
    takes = {key for _, key in keys_for("evaluate")} - opened
    takes |= {"count_outside"} if study.folder else set()
    used = takes | (opened if study.kind == "plan" else set())
    if unused := request.keywords.keys() - used:
        cause = "is for an imported plan" if min(unused) in opened else "is no setting of evaluate"
        raise InputError(f"{min(unused)} {cause}.")
    file = merge(request.file).model_dump(mode="json", include=set(request.file))
    same = {key for key, value in file.items() if value == study.record.get(key)}
    if study.beam_choice and isinstance(file.get("gantry"), str):  # The file's auto has been done.
        same |= {"gantry", "couch"}
    if fixed := sorted(file.keys() - same - used - {"objectives", "mode", "modes"}):
        notify(f"A finished plan cannot change, so the file's {', '.join(fixed)} has no effect.")
    # The file that a run was planned with describes that run, and asks for no other errors.
    errors = file.keys() & (_ERRORS | keys_of(CourseSettings))
    repeated = same & errors if study.kind == "evaluation" else set()
    if repeated != errors:
        repeated &= _ERRORS
    repeated -= SETUP_KEYS if study.record["scenarios"] else set()
    given = {key: request.file[key] for key in file.keys() - repeated} | request.keywords
    return {key: value for key, value in given.items() if key in takes}


def _judging(study: Study, asked: Settings, described: Any) -> Judging:
    """`described` is a scenario model in any of its forms, or a list of them."""
    sizes = {key: getattr(asked, key) for key in asked.model_fields_set & _ERRORS}
    errors, course_sigmas = study.judging.sizes, {}
    if asked.model_fields_set & {"courses", "systematic_mm", "range_sd_percent"}:
        course_sigmas = {key: sizes.pop(key) for key in sizes.keys() & _FURTHER_ERRORS}
    sampled = errors
    if asked.preset and not (errors.range_percent or errors.range_mm):
        sampled = errors._replace(range_percent=USUAL_RANGE_PERCENT)
    errors, sampled = errors._replace(**sizes), sampled._replace(**sizes)

    chosen = sampled.preset() if asked.preset else []
    if asked.random is not None:
        chosen += sampled.drawn(asked.random, asked.seed)
    resized = bool(sizes.keys() - _FURTHER_ERRORS)
    with_default = not chosen and (described is None or resized)
    if described is not None:
        chosen += _listed(described, {key: sizes[key] for key in sizes.keys() & _FURTHER_ERRORS})
    if len(set(chosen)) > MAX_SCENARIOS:
        raise InputError(
            f"Together, {len(set(chosen)):,} scenarios are more than the limit of "
            f"{MAX_SCENARIOS:,}. Ask for fewer."
        )
    return Judging(errors, course_sigmas, chosen, with_default)


def _listed(described: Any, further_errors: GivenSettings) -> list[Scenario]:
    models = described if isinstance(described, list | tuple) else [described]
    if not models:
        raise InputError("The list of scenario models is empty.")
    read = (as_given({"scenarios": model})["scenarios"] for model in models)
    return [s for model in read for s in errors_described(model, further_errors).scenarios.errors]
