"""The keys of a user's tables, which match in any letter case."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from .messages import InputError


def with_known_keys(table: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """Spell a table's keys as the known ones. Others stay as they are."""
    spelling = {name.casefold(): name for name in known}
    spelt: dict[str, Any] = {}
    for key, value in table.items():
        name = spelling.get(str(key).strip().casefold(), key)
        if name in spelt:
            raise InputError(f"The key {name!r} is given twice, in different spellings.")
        spelt[name] = value
    return spelt


class Table(BaseModel):
    """A table of a settings or phantom file."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, given: Any) -> Any:
        return with_known_keys(given, cls.model_fields) if isinstance(given, Mapping) else given
