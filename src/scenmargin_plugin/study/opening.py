"""Opening a case: everything that is known, and checked, before any dose is calculated."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..io.cases import PathLike, read_case
from ..io.dicom.plan_reader import ImportedPlan, read_plan
from ..io.overrides import with_chosen_overrides
from ..model.case import Case
from ..settings.settings import Settings, keys_for
from ..settings.sources import GivenSettings, UserRequest, as_given, merge
from ..settings.upgrades import upgraded_file
from ..text.messages import InputError, notify
from ..toolkit.case import case_from
from .images import with_named_images
from .imported import finished_plans, import_record, settings_from
from .levels import DoseLevels, fall_under
from .objectives import prescribe, takes_defaults, with_aims_settled
from .scenarios import Judging
from .study import RunKind, Study

logger = logging.getLogger(__name__)

#: A name, a path, or the toolkit's CT and structure set.
CaseLike = PathLike | tuple[Any, Any]


class Inputs(NamedTuple):
    """A case as it was read, and the settings that go with it."""

    case: Case
    request: UserRequest
    #: The phantom's settings, the file's, the keywords, and those of an imported plan.
    layers: list[GivenSettings]
    settings: Settings
    imported: ImportedPlan | None


def open_case(
    source: CaseLike | Case,
    config: PathLike | None,
    keywords: GivenSettings,
    kind: RunKind = "plan",
) -> Study:
    """Return the study of `plan` or `compare`."""
    request, command = UserRequest.of(config, keywords), "plan" if kind == "plan" else "compare"
    if kind == "plan" and "plan" in request.file | request.keywords:
        raise InputError("An imported plan is for evaluate, or for compare.")
    unused = (request.file | request.keywords).keys() - {key for _, key in keys_for(command)}
    # One file may serve plan and compare, each of which then takes its own of these two.
    if unused := unused - ({"mode", "modes"} - request.keywords.keys()) - {"reference_dose"}:
        notify(f"The setting {', '.join(sorted(unused))} has no effect in {command}.")
    return study_to_optimise(read_inputs(source, request), kind)


def read_inputs(source: CaseLike | Case, request: UserRequest) -> Inputs:
    early = merge(request.file, request.keywords)
    early.plan_setup()  # Faults in the settings show before a large case is read.
    logger.info("Reading the case")
    if isinstance(source, Case):
        case = source
    elif isinstance(source, tuple):
        case = case_from(*source, early.count_outside)
    else:
        case = read_case(source, early.series, early.structure_set, early.fractions)
    layers = [as_given(upgraded_file(case.defaults), case.folder), request.file, request.keywords]
    settings = merge(*layers)
    case = with_chosen_overrides(case, settings.density_overrides)
    imported = (
        read_plan(settings.plan, case, settings.machine, settings.focus) if settings.plan else None
    )
    if imported:
        layers.append(settings_from(imported, case, settings, [*request.file, *request.keywords]))
    if (settings := merge(*layers)).radiation == "photons" and settings.rbe != 1:
        raise InputError(f"Photons have an RBE of 1, not {settings.rbe:g}. Leave rbe out.")
    return Inputs(case, request, layers, settings, imported)


def study_to_optimise(inputs: Inputs, kind: RunKind = "plan") -> Study:
    """Give the case its objectives, and match its further images."""
    case, request, layers, settings, imported = inputs
    engine = settings.dose_engine(settings.engine)
    settings = with_aims_settled(settings, case, engine)
    setup = settings.plan_setup()
    if not settings.chooses_beams:
        settings.beam_setup()  # Refuses bad beams.

    def last_to_give(key: str) -> int:
        return max((n for n, layer in enumerate(layers) if layer.get(key)), default=-1)

    folder = [case.folder, Path(request.config or ".").parent, Path()][last_to_give("objectives")]
    overruled = last_to_give("dose_gy") > last_to_give("objectives")
    sizes = setup.errors.judged_sizes
    levels = DoseLevels.of(case, settings.levels_gy, fall_under(sizes))
    has_default_objectives = takes_defaults(case, settings)
    case, prescription = prescribe(case, settings, levels, engine, folder, overruled)
    if settings.images or case.further.images:
        engine.check_takes_images()
    images = with_named_images(case.further, settings, case, prescription.target)
    case = replace(case, further=levels.added_to_images(images))
    return Study(
        kind,
        case,
        settings,
        setup.with_options(hot_spot_levels_gy=levels.lower_ceilings_gy),
        prescription,
        case.planned,
        Judging(sizes),
        case.further,
        modes=settings.modes if kind == "comparison" else [settings.mode],
        plans=finished_plans(imported),
        imported=import_record(imported, case.planned) if imported else None,
        config=request.config,
        has_default_objectives=has_default_objectives,
    )
