"""Writing a ``plan.toml``: a first one for a case, and the one that a search has found."""

import re
from collections.abc import Mapping, Sequence
from itertools import starmap
from typing import Any

import SimpleITK as sitk
import tomli_w

from ..model.materials import as_tables
from ..settings.settings import TOOLKIT_WORST_CASE, BeamChoiceSettings, ImageSettings, keys_of
from ..settings.sources import SETUP_KEYS, merge
from ..text.files import FORMAT_VERSION
from ..text.messages import InputError
from .opening import Inputs, study_to_optimise
from .study import Study

_ALWAYS = {"mode", "gantry", "couch", "spot_mm", "fractions"}
#: A finished plan keeps these, whatever their defaults are.
SETTLED = {"rbe", "range_percent", "count_outside", "monte_carlo"}
_USUAL_DOSE_GY = 60.0
#: The image of an objective, such as a painted prescription, stands in a file beside the settings.
OBJECTIVE_IMAGE = "objective_{}.mha"

_NUMBER_LIST = re.compile(r"\[\n((?: +-?[\d.]+,\n)+) *\]")

_HEADER = """\
# Settings for `scenmargin plan CASE --config FILE`. Flags override them.
# Check the prescription, the beams and each objective: they are only a starting point.

# Without the objectives, and with dose_gy, the plan is made to meet the goals.
"""

_GOALS_HEADER = """\
# The run's settings. Change a goal, and plan again with `scenmargin plan FOLDER --out NEW`.
"""

_CHOSEN_HEADER = """\
# The run's settings, with the beams or the objectives that were found.
# `scenmargin plan CASE --config FILE` gives the same plan again; by Monte Carlo, a like one.

"""


def starter_config(inputs: Inputs) -> str:
    """Return settings with the case's own objectives, or else the default ones."""
    guesses: dict[str, Any] = {}
    if not (inputs.case.objectives or inputs.settings.levels_gy):
        # Robust planning starts from the CTV, where there is one.
        target = min(inputs.case.targets, key=lambda name: "ctv" not in name.lower(), default=None)
        guesses = {"target": target, "dose_gy": _USUAL_DOSE_GY}
    layers = [guesses | inputs.layers[0], *inputs.layers[1:]]
    study = study_to_optimise(inputs._replace(layers=layers, settings=merge(*layers)))
    # A single dose is left to the target's objective, so that there is one place to change it.
    left_out = set() if study.settings.levels_gy else {"dose_gy"}
    left_out |= {"meet_goals"} - inputs.settings.model_fields_set
    head = _given(study, left_out, "setup_mm", "range_percent", "rbe")
    head["target"] = study.prescription.target
    head["goals"] = [goal.text for goal in study.goals]
    if study.case.density_overrides:
        head["density_overrides"] = as_tables(study.case.density_overrides)
    try:
        return _HEADER + _as_toml(head, [one.table() for one in study.case.objectives])
    except TypeError:
        raise InputError(
            "An objective of the case holds an image, which a starter file cannot."
        ) from None


def found_config(study: Study, mode: str) -> str:
    """Return the ``plan.toml`` of a finished plan."""
    table = found_settings(study, mode)
    objectives = table.pop("objectives")
    return (_GOALS_HEADER if table.get("meet_goals") else _CHOSEN_HEADER) + _as_toml(
        table, objectives
    )


def found_settings(study: Study, mode: str) -> dict[str, Any]:
    """Return the settings that give a finished plan again, with any beams that were chosen."""
    left_out = {"modes", "plan", "reference_dose"} | keys_of(BeamChoiceSettings)
    imaging = [key for key in keys_of(ImageSettings) if study.record.get(key)]
    head = _given(study, left_out, *SETTLED, *imaging) | {"mode": mode}
    if not (study.settings.meet_goals or study.settings.goals):
        head.pop("meet_goals", None)  # So a goal that is added will steer.
    search = study.plans[mode].solve.get("search", {})
    found = search.get("objectives")
    if study.settings.meet_goals and found:
        if mode == TOOLKIT_WORST_CASE:  # It has no goals.
            del head["meet_goals"]
        return head | {"objectives": search.get("prescribing", found)}
    # The default objectives are found anew by each run.
    tables = [] if found else study.record["objectives"]
    return head | {"objectives": list(starmap(_naming_image, enumerate(tables, start=1)))}


def objective_images(study: Study) -> dict[str, sitk.Image]:
    """Return the images that `found_config` names, by their files."""
    return {
        OBJECTIVE_IMAGE.format(number): value
        for number, objective in enumerate(study.case.objectives, start=1)
        for value in objective.parameters.values()
        if isinstance(value, sitk.Image)
    }


def _naming_image(number: int, table: dict[str, Any]) -> dict[str, Any]:
    """A run's record has only a digest of an image."""
    digests = (key for key in table if key != "structure" and str(table[key]).startswith("image "))
    return table | dict.fromkeys(digests, OBJECTIVE_IMAGE.format(number))


def _given(study: Study, left_out: set[str], *more: str) -> dict[str, Any]:
    """Return the settings that are not the defaults, and those that a file should always show."""
    keys = (study.settings.model_fields_set | _ALWAYS | set(more)) - left_out - {"objectives"}
    head = {key: value for key, value in study.record.items() if key in keys and value is not None}
    if model := head.get("scenarios"):
        head = {key: value for key, value in head.items() if key not in SETUP_KEYS}
        head["scenarios"] = {key: value for key, value in model.items() if value is not None}
    return head


def _as_toml(head: Mapping[str, Any], objectives: Sequence[Mapping[str, Any]]) -> str:
    parts = [
        tomli_w.dumps({"format_version": FORMAT_VERSION, **head}),
        *("[[objectives]]\n" + tomli_w.dumps(table) for table in objectives),
    ]
    return _NUMBER_LIST.sub(_on_one_line, "\n".join(parts))


def _on_one_line(numbers: re.Match[str]) -> str:
    return f"[{' '.join(numbers[1].split()).rstrip(',')}]"
