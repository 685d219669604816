"""Settings from several sources, of which each overrides those before it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..cases.load import PathLike
from ..core.keys import with_known_keys
from ..core.messages import InputError, explained, match_name
from ..core.text import located, read_toml
from ..machines.base import Machine
from .settings import KEYS, ErrorSettings, Settings, declaration_of, keys_of
from .upgrades import upgraded_file

#: What the setting `scenarios` takes the place of.
SETUP_KEYS = {"setup_mm", "directions", "range_percent"}

Layer = dict[str, Any]


class Request(NamedTuple):
    """What a user has asked of a command: in a settings file, and by flags or keywords."""

    config: Path | None
    file: Layer
    keywords: Layer

    @classmethod
    def of(cls, config: PathLike | None, keywords: Mapping[str, Any]) -> "Request":
        path = Path(config) if config else None
        return cls(path, read_config(path) if path else {}, as_layer(keywords))


def read_config(path: Path) -> Layer:
    return as_layer(upgraded_file(read_toml(path)), path.parent)


def as_layer(table: Mapping[str, Any], folder: Path = Path()) -> Layer:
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
        layer["scenarios"] = merge(errors).scenario_model()
    return layer


def merge(*layers: Mapping[str, Any]) -> Settings:
    """Return the checked settings of some layers."""
    merged: Layer = {}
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
