"""Settings from several sources, of which each overrides those before it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..io.cases import PathLike
from ..physics.machines.base import Machine
from ..text.files import located, read_toml
from ..text.keys import with_known_keys
from ..text.messages import InputError, explained, match_name
from .settings import KEYS, ErrorSettings, Settings, declaration_of, keys_of
from .upgrades import upgraded_file

#: What the setting `scenarios` takes the place of.
SETUP_KEYS = {"setup_mm", "directions", "range_percent"}

GivenSettings = dict[str, Any]


class UserRequest(NamedTuple):
    """What a user has asked of a command: in a settings file, and by flags or keywords."""

    config: Path | None
    file: GivenSettings
    keywords: GivenSettings

    @classmethod
    def of(cls, config: PathLike | None, keywords: Mapping[str, Any]) -> "UserRequest":
        path = Path(config) if config else None
        return cls(path, read_config(path) if path else {}, as_given(keywords))


def read_config(path: Path) -> GivenSettings:
    return as_given(upgraded_file(read_toml(path)), path.parent)


def as_given(table: Mapping[str, Any], folder: Path = Path()) -> GivenSettings:
    """Return settings under their proper keys, with the files that they name found in `folder`."""
    layer = {}
    for given, value in with_known_keys(table, KEYS).items():
        key = match_name(given, KEYS, "setting")
        if value is not None:
            locate = declaration_of(key).locate
            layer[key] = locate(value, folder) if locate else value
    if isinstance(file := layer.get("scenarios"), str | Path) and Path(file).suffix:
        errors = with_known_keys(upgraded_file(read_toml(located(folder, file))), KEYS)
        errors = {key: errors[key] for key in errors.keys() & (keys_of(ErrorSettings) | SETUP_KEYS)}
        if not errors:
            raise InputError(f"{file} describes no scenarios. Give it a [scenarios] table.")
        layer["scenarios"] = merge(errors).scenario_table()
    return layer


def merge(*layers: Mapping[str, Any]) -> Settings:
    """Return the checked settings of some layers."""
    merged: GivenSettings = {}
    for layer in layers:
        given = {key: value for key, value in layer.items() if value is not None}
        if sizes := SETUP_KEYS & given.keys():
            if "scenarios" in given:
                raise InputError(f"Give either scenarios or {min(sizes)}, not both.")
            merged.pop("scenarios", None)
        merged |= given
    if isinstance(merged.get("machine"), Machine):
        merged.setdefault("radiation", merged["machine"].radiation)
    with explained("Settings"):
        return Settings(**merged)
