"""Scenario models from their names and tables of settings, and back."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel
from pyRadPlan import scenarios as stock

from ...model.error_limits import MAX_SCENARIOS, Blur, Turns, mention_odd_sizes
from ...model.errors import ErrorModel
from ...model.scenarios import ZERO
from ...text.keys import with_known_keys
from ...text.messages import InputError, explained, match_name, notify
from .models import ExplicitScenarios, SetupScenarios, error_model, explicit_settings
from .sets import scenario_set

_EXPLICIT = "explicitScen"

#: matRad's flat names, which the toolkit's models take beside their tables `setup` and `range`.
_FLAT = ("shift_sd", "range_abs_sd", "range_rel_sd", "combine_range")


class _FurtherErrors(BaseModel):
    """What a table may add to any of the toolkit's models."""

    rotation_deg: Turns = 0.0
    random_mm: Blur = 0.0


def scenario_model(described: Any) -> stock.ScenarioModel:
    """Return the model for an instance, a set, a short name, or settings with that under "model".

    Unlike the toolkit, it refuses a misspelt setting, and draws the same samples every time.
    """
    if isinstance(described, stock.ScenarioModel | stock.ScenarioSet):
        return stock.create_scenario_model(described)
    if isinstance(described, str):
        described = {"model": described}
    names = [*stock.available_scenario_models(), _EXPLICIT]
    settings = with_known_keys(described, ["model"]) if isinstance(described, Mapping) else {}
    if "model" not in settings:
        raise InputError(
            "The scenarios must be a scenario model such as SetupScenarios(radius_mm=5), a name "
            f"({', '.join(names)}), or settings with such a name under 'model'."
        )
    name = match_name(str(settings.pop("model")), names, "scenario model")
    if name == _EXPLICIT:
        settings = _known(settings, inspect.signature(ExplicitScenarios.__init__).parameters, name)
        return ExplicitScenarios(**{"iso_shifts_mm": (), **settings})
    kind = stock.get_scenario_model_class(name)
    if kind is SetupScenarios:
        return kind(**_known(settings, kind.model_fields, name))
    settings = _known(settings, [*kind.model_fields, *_FLAT, *_FurtherErrors.model_fields], name)
    if kind is stock.NominalScenarioModel and settings.keys() - {"ct_phase"}:
        notify(f"The model {name!r} has no errors, so {', '.join(settings)} has no effect.")
        return kind()
    with explained(f"The scenario model {name!r}"):
        return _with_further_errors(_toolkit_model(kind, settings), _FurtherErrors(**settings))


def errors_described(described: Any, further_errors: Mapping[str, Any]) -> ErrorModel:
    """Return those of a model in any of its forms, with a rotation or a random error added."""
    if further_errors:
        described = table_of(described) | further_errors
    return error_model(scenario_model(described))


def table_of(model: Any) -> Any:
    """Return plain settings from which `scenario_model` makes the same scenarios."""
    if not isinstance(model, stock.ScenarioModel):
        return {"model": model} if isinstance(model, str) else model
    named = map(stock.get_scenario_model_class, stock.available_scenario_models())
    if type(model) not in named:
        listed = scenario_set(model)
        chances = listed.probabilities.tolist()
        return {"model": _EXPLICIT, **explicit_settings(listed.scenarios), "probabilities": chances}
    table = dict(model.model_dump(mode="json", exclude_unset=True))
    if isinstance(model, stock.RandomScenarioModel):
        table["include_nominal"] = model.include_nominal
    return table


def _known(settings: Mapping[str, Any], keys: Iterable[str], model: str) -> dict[str, Any]:
    keys, kind = [key for key in keys if key != "self"], f"setting of the scenario model {model!r}:"
    spelt = with_known_keys(settings, keys)
    return {match_name(key, keys, kind): value for key, value in spelt.items() if value is not None}


def _toolkit_model(kind: Any, settings: dict[str, Any]) -> stock.ScenarioModel:
    for name, dimension in stock.available_dimensions().items():
        if isinstance(table := settings.get(name), Mapping):
            settings[name] = _known(table, [*dimension.model_fields, "dimension"], kind.short_name)
    if kind is stock.RandomScenarioModel:
        settings = {"seed": 0, "include_nominal": True} | settings
    model = kind(**settings)
    if (count := _most_scenarios(model)) > MAX_SCENARIOS:
        raise InputError(f"Up to {count} scenarios are more than the limit of {MAX_SCENARIOS}.")
    mention_odd_sizes(scenario_set(model))
    return model


def _most_scenarios(model: stock.ScenarioModel) -> int:
    """Count them before the toolkit lists them."""
    if not isinstance(model, stock.GriddedScenarioModel):
        return int(getattr(model, "n_samples", 1))
    along_axis = model.num_setup_grid_points
    shifts = 3 * along_axis if model.combinations == "none" else along_axis**3
    ranges = model.num_range_grid_points ** (1 if model.range.combined else 2)
    return int(shifts * ranges if model.combinations == "all" else shifts + ranges)


def _with_further_errors(model: stock.ScenarioModel, errors: _FurtherErrors) -> stock.ScenarioModel:
    """Add rotations of some standard deviation, as the model has its other errors."""
    sds = np.broadcast_to(errors.rotation_deg, 3)
    if not (sds.any() or errors.random_mm):
        return model
    listed = scenario_set(model)
    scenarios, weights = list(listed.scenarios), listed.probabilities.tolist()
    if isinstance(model, stock.GriddedScenarioModel):
        points = model.num_setup_grid_points
        steps = model.wc_sigma * np.round(np.linspace(-1, 1, points), 14) * (points > 1)
        # Only "all" crosses them with the other errors. The first scenario is the nominal one.
        turned = list(zip(scenarios, weights, strict=True))[
            : None if model.combinations == "all" else 1
        ]
        for axis in np.diag(sds)[sds > 0]:
            for step in steps[steps != 0]:
                scenarios += [s._replace(rotation_deg=tuple(step * axis)) for s, _ in turned]
                weights += [weight * np.exp(-0.5 * step**2) for _, weight in turned]
    else:
        turns = np.random.default_rng([getattr(model, "seed", 0), 1]).normal(
            0, sds, (len(listed), 3)
        )
        scenarios = [
            s._replace(rotation_deg=tuple(turn) if any(s.row) else ZERO)
            for s, turn in zip(scenarios, turns, strict=True)
        ]
    settings = explicit_settings(scenarios) | {"random_mm": errors.random_mm}
    return ExplicitScenarios(**settings, probabilities=weights)
