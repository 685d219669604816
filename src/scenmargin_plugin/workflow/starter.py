"""Writing a ``plan.toml``: a first one for a case, and the one that a search has found."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import tomli_w

from ..core.messages import InputError
from ..core.text import FORMAT_VERSION
from ..toolkit.case import Case
from ..toolkit.density import as_tables, overrides_of
from ..toolkit.engines.choice import engine_for
from ..toolkit.problem.formulation import has_objectives
from .assessment import DEFAULT_GOALS
from .prescription import objective_entries, prescribe, prescriptions, with_hot_spot_limit
from .settings import SETUP_KEYS, as_layer, merge
from .setup import Setup

_ALWAYS = {"mode", "gantry", "couch", "spot_mm", "fractions"}
_USUAL_DOSE_GY = 60.0

_NUMBER_LIST = re.compile(r"\[\n((?: +-?[\d.]+,\n)+) *\]")

_HEADER = """\
# Settings for `scenmargin plan CASE --config FILE`. Flags override them.
# Check the prescription, the beams and each objective: they are only a starting point.

# rbe = 1.1  # What clinics use for protons. Without it, doses are physical.
"""

_RANGE_HINT = "# range_percent = 3.5  # What clinics allow for. Without it, ranges are exact.\n"

_FOUND_HEADER = """\
# The objectives that meet_goals has found. The last ones are the goals' own, in their order.
# `scenmargin plan CASE --config FILE` gives the same plan again.

"""


def starter_config(case: Case, chosen: Mapping[str, Any]) -> str:
    """Return settings with the case's own objectives, or else the default ones."""
    guesses: dict[str, Any] = {}
    if not has_objectives(case.cst):
        targets = [voi.name for voi in case.cst.vois if voi.voi_type == "TARGET"]
        # Robust planning starts from the CTV, where there is one.
        target = min(targets, key=lambda name: "ctv" not in name.lower(), default=None)
        guesses = {"target": target, "dose_gy": _USUAL_DOSE_GY}
    settings = merge(as_layer(case.defaults, case.folder), guesses, chosen)
    route = engine_for(settings.toolkit_plan()).route(case.ct)
    settings = with_hot_spot_limit(settings, case, route)
    cst = prescribe(case.cst, settings, route, case.folder, "dose_gy" in settings.model_fields_set)
    target = next(iter(prescriptions(cst, settings.dose_gy, settings.target)))

    # The prescription is left to the target's objective, so that there is one place to change it.
    errors = set() if settings.scenarios else {"setup_mm"}
    keys = (settings.model_fields_set | _ALWAYS | errors) - {"dose_gy"}
    head = settings.model_dump(include=keys, exclude_none=True)
    head |= {"target": target, "goals": [f"{target} {clause}" for clause in DEFAULT_GOALS]}
    if overrides := overrides_of(case.ct):
        head["density_overrides"] = as_tables(overrides)
    try:
        hint = "" if settings.scenarios or "range_percent" in head else _RANGE_HINT
        return _HEADER + hint + _as_toml(head, objective_entries(cst))
    except TypeError:
        raise InputError(
            "An objective of the case holds an image, which a starter file cannot."
        ) from None


def found_config(setup: Setup, mode: str, objectives: Sequence[Mapping[str, Any]]) -> str:
    """Return the settings that give a plan of `meet_goals` in one solve."""
    settings = setup.settings
    left_out = {"meet_goals", "plan", "reference_dose", *(SETUP_KEYS if settings.scenarios else ())}
    keys = (settings.model_fields_set | _ALWAYS) - left_out
    head = {key: own for key, own in setup.record.items() if key in keys and own is not None}
    if settings.scenarios:
        head["scenarios"] = {k: own for k, own in head["scenarios"].items() if own is not None}
    return _FOUND_HEADER + _as_toml(head | {"mode": mode}, objectives)


def _as_toml(settings: Mapping[str, Any], objectives: Sequence[Mapping[str, Any]]) -> str:
    head = {key: value for key, value in settings.items() if key != "objectives"}
    parts = [
        tomli_w.dumps({"format_version": FORMAT_VERSION, **head}),
        *("[[objectives]]\n" + tomli_w.dumps(table) for table in objectives),
    ]
    return _NUMBER_LIST.sub(_on_one_line, "\n".join(parts))


def _on_one_line(numbers: re.Match[str]) -> str:
    return f"[{' '.join(numbers[1].split()).rstrip(',')}]"
