"""Settings that were stored with an earlier release, in today's words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from ..model.errors import gaussian_errors
from ..objectives.modes.maximum import USUAL_EXPONENT
from ..text.keys import with_known_keys
from ..text.messages import explained, folded
from ..toolkit.engines.choice import DIRECT, STOCK
from ..toolkit.scenarios.models import explicit_settings

_RENAMED_IN_MODELS = {
    "num_of_setup_grid_points": "num_setup_grid_points",
    "num_of_range_grid_points": "num_range_grid_points",
}

#: The sizes that a model had where none were given. They are matRad's.
_USUAL_SIZES: dict[str, Any] = {"shift_sd": (2.25,) * 3, "range_rel_sd": 3.5, "range_abs_sd": 1.0}

_EARLIER_DEFAULTS = {"count_outside": False, "monte_carlo": False, "meet_goals": False}
PAPERS_ENGINES = ("gaussian_spots", "bortfeld")


class _Gone(BaseModel):
    fast: bool | None = None
    exact: bool | None = None
    exponent: float | None = None


def upgraded_file(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a settings file, or of a phantom's plan."""
    keys = (*_Gone.model_fields, "engine", "radiation", "p_norm", "scenarios")
    table = with_known_keys(given, keys)
    with explained("Settings"):
        gone = _Gone(**{key: table.pop(key) for key in _Gone.model_fields if key in table})
    if (gone.exact or gone.fast is False) and folded(
        str(table.get("engine"))
    ) not in PAPERS_ENGINES:
        is_photons = folded(str(table.get("radiation"))) == "photons"
        table["engine"] = DIRECT if gone.exact and not is_photons else STOCK
    if gone.exponent not in (None, USUAL_EXPONENT):
        table["p_norm"] = gone.exponent
    if isinstance(model := table.get("scenarios"), Mapping):
        table["scenarios"] = {_RENAMED_IN_MODELS.get(key, key): model[key] for key in model}
    return table


def upgraded_record(record: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of a stored run, with the scenarios that it was really made for."""
    if "exponent" not in record:  # Every run before format 9 has it.
        return record
    unset = {key: usual for key, usual in _EARLIER_DEFAULTS.items() if record.get(key) is None}
    upgraded = upgraded_file(record) | unset
    model = with_known_keys(
        record.get("scenarios") or {}, ["model", "n_samples", "seed", *_USUAL_SIZES]
    )
    if str(model.get("model")).lower() != "rndscen":
        return upgraded
    sizes = _USUAL_SIZES | model
    turns, random_mm = (
        record[key] if np.any(record.get(key)) else model.get(key, 0.0)
        for key in ("rotation_deg", "random_mm")
    )
    ranges = sizes["range_rel_sd"] / 100, sizes["range_abs_sd"]
    sds = np.array([*sizes["shift_sd"], *ranges, *np.broadcast_to(turns, 3)])
    drawn = gaussian_errors(model.get("n_samples", 10) - 1, model.get("seed", 0), sds, random_mm)
    listed = {"model": "explicitScen", **explicit_settings(drawn)}
    return upgraded | {"scenarios": listed, "rotation_deg": 0.0}
