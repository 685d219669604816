"""The user's say on density overrides."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..model.case import Case
from ..model.materials import Material
from ..text.messages import InputError, explained, match_name

#: True keeps the case's overrides and False drops them. A table sets or drops those that it names.
OverrideChoice = bool | Mapping[str, Any]


def checked_choice(choice: Any) -> bool | dict[str, Any]:
    """Return a choice as plain data, in which a material is a table."""
    if isinstance(choice, bool):
        return choice
    if not isinstance(choice, Mapping):
        raise InputError("Give true, false, or a table of density overrides by structure.")
    return {name: _checked(name, override) for name, override in choice.items()}


def _checked(name: str, given: Any) -> bool | dict[str, float]:
    if isinstance(given, bool):
        return given
    with explained(f"The density override of {name!r}"):
        material = (
            Material(**given) if isinstance(given, Mapping) else Material(stopping_power=given)
        )
    return material.model_dump(exclude_none=True)


def with_chosen_overrides(case: Case, choice: OverrideChoice) -> Case:
    checked, overrides = checked_choice(choice), dict(case.density_overrides)
    if checked is False:
        overrides = {}
    for given, override in checked.items() if isinstance(checked, dict) else ():
        name = match_name(given, case.structures, "structure")
        if override is False:
            overrides.pop(name, None)
        elif override is not True:
            overrides[name] = Material(**override)
        elif name not in overrides:
            raise InputError(f"The case has no density override for {name!r}; give a number.")
    return replace(case, density_overrides=overrides)


def described(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name!r} {value:.4g}" for name, value in values.items())
