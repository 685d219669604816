"""Opening a finished run, to plan its case again."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..io.cases import PathLike, is_built_in
from ..settings.settings import Settings, keys_for
from ..settings.sources import SETUP_KEYS, GivenSettings, UserRequest, merge
from ..study.config_files import SETTLED, found_settings
from ..study.opening import open_case
from ..study.study import RunKind, Study
from ..text.files import read_toml
from ..text.messages import InputError
from . import files
from .folder import listed_in_result
from .reader import read_result, read_study

#: Settings that name files whose contents a run holds itself.
_HELD = ("machine", "series", "structure_set", "images", "phases", "fields", "align_rigidly")


def is_run(source: Any) -> bool:
    is_path = isinstance(source, str | Path) and not is_built_in(source)
    return is_path and Path(source, files.RESULT).is_file()


def open_again(
    folder: Path, config: PathLike | None, keywords: GivenSettings, kind: RunKind
) -> Study:
    """Return the study of a run's case and settings, which a file and keywords override."""
    run = read_study(folder)
    plans = {name: plan for name, plan in run.plans.items() if plan.solve}
    if not plans:
        raise InputError(f"{folder} holds an imported plan. Give compare its case, and --plan.")
    asked = UserRequest.of(config, keywords)
    mode = merge({"mode": next(iter(plans))}, asked.file, asked.keywords).mode
    mode = mode if mode in plans else next(iter(plans))
    inner = files.plan_folder(folder, read_result(folder)["kind"], mode)
    # The run's own settings file may have been edited.
    has_file = (inner / files.CONFIG).relative_to(folder).as_posix() in listed_in_result(folder)
    table = read_toml(inner / files.CONFIG) if has_file else _recorded(run, mode)
    # A file from an earlier release leaves out what was the default then.
    unsaid = SETTLED - (SETUP_KEYS if "scenarios" in table else set())
    table = {key: run.record[key] for key in unsaid} | table
    held = {key: table.pop(key) for key in _HELD if key in table and table[key] == run.record[key]}
    if held.pop("machine", None):
        table["machine"] = run.settings.machine
    if kind == "comparison" and len(plans) > 1:
        table["modes"] = list(plans)
    case = replace(run.prescription.levels.taken_from(run.case), defaults=table, folder=inner)
    study = open_case(case, config, keywords, kind)
    recorded = {key: value for key, value in held.items() if not getattr(study.settings, key)}
    return replace(study, earlier=plans, recorded=recorded)


def _recorded(run: Study, mode: str) -> dict[str, Any]:
    """Return those of a run's settings that are not the defaults."""
    usual, takes = Settings().model_dump(mode="json"), {key for _, key in keys_for("plan")}
    found = found_settings(run, mode) | {"calibration": run.record.get("calibration")}
    return {key: found[key] for key in found.keys() & takes if found[key] != usual[key]}
