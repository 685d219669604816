"""A first ``plan.toml`` for a case."""

import re
from collections.abc import Mapping
from typing import Any

import tomli_w

from ..cases.text import FORMAT_VERSION
from ..core.messages import InputError
from ..toolkit.case import Case
from ..toolkit.density import as_tables, overrides_of
from ..toolkit.engines.choice import engine_for
from ..toolkit.problem.formulation import has_objectives
from .prescription import objective_entries, prescribe, prescriptions, with_hot_spot_limit
from .settings import as_layer, merge

_ALWAYS = {"mode", "gantry", "couch", "spot_mm", "fractions"}
_ERRORS = {"setup_mm", "range_percent"}
_USUAL_DOSE_GY = 60.0

_NUMBER_LIST = re.compile(r"\[\n((?: +-?[\d.]+,\n)+) *\]")

_HEADER = """\
# Settings for `scenmargin plan CASE --config FILE`. Flags override them.
# Check the prescription, the beams and each objective: they are only a starting point.

# rbe = 1.1  # What clinics use for protons. Without it, doses are physical.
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
    keys = (settings.model_fields_set | _ALWAYS | (set() if settings.scenarios else _ERRORS)) - {
        "dose_gy"
    }
    head = {
        "format_version": FORMAT_VERSION,
        **settings.model_dump(include=keys, exclude_none=True),
    }
    head |= {"target": target, "goals": [f"{target} D98 >= 95%", f"{target} D2 <= 107%"]}
    if overrides := overrides_of(case.ct):
        head["density_overrides"] = as_tables(overrides)
    tables = objective_entries(cst)
    try:
        parts = [
            tomli_w.dumps(head),
            *("[[objectives]]\n" + tomli_w.dumps(table) for table in tables),
        ]
    except TypeError:
        raise InputError(
            "An objective of the case holds an image, which a starter file cannot."
        ) from None
    return _HEADER + _NUMBER_LIST.sub(_on_one_line, "\n".join(parts))


def _on_one_line(numbers: re.Match[str]) -> str:
    return f"[{' '.join(numbers[1].split()).rstrip(',')}]"
