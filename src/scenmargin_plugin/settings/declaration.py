"""How a setting is declared: its default, its unit, its flag, and where its files are sought."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ..text.units import parse_quantity


@dataclass(frozen=True)
class Flag:
    """A setting's form on the command line. Its value is checked as that of a keyword is."""

    #: What stands for the value in the help, such as "MM". A switch takes none.
    value: str | None
    help: str
    #: By default the key, with hyphens.
    names: tuple[str, ...] = ()
    #: Divides the typed text. If that gives a list, a repeated flag adds to it.
    split: Callable[[str], Any] = str
    #: What the flag means with no value after it, where that is allowed.
    bare: Any = None


@dataclass(frozen=True)
class Declaration:
    flag: Flag | None = None
    #: Takes the value, and the folder in which the files that it names are sought.
    locate: Callable[[Any, Path], Any] | None = None
    #: The commands that take it, if those are not the ones of its stage.
    commands: tuple[str, ...] = ()


class Stage(BaseModel):
    """The settings of one stage of the work. The docstring's first line heads their flags."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    commands: ClassVar[tuple[str, ...]] = ("plan", "compare", "evaluate")


def setting(
    default: Any,
    value: str | None = None,
    help: str = "",
    *,
    locate: Callable[[Any, Path], Any] | None = None,
    commands: tuple[str, ...] = (),
    **flag: Any,
) -> Any:
    """Declare a field of a `Stage`. One without `help` has no flag.

    A `default` that is a function takes the settings that are declared before it.
    """
    field = Field(default_factory=default) if callable(default) else Field(default)
    field.metadata.append(
        Declaration(Flag(value, help, **flag) if help else None, locate, commands)
    )
    return field


def in_units(units: dict[str, float]) -> BeforeValidator:
    """Take numbers also as text, with or without their unit. True is no number."""

    def read(given: Any) -> Any:
        if isinstance(given, list | tuple):
            return list(map(read, given))
        return parse_quantity(str(given), units) if isinstance(given, str | bool) else given

    return BeforeValidator(read)


def listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str | Path) else value


def split_names(text: str) -> list[str]:
    return text.split(",")


def split_paths(text: str) -> list[str]:
    """Split at commas, unless they are part of one file's name."""
    return [text] if os.path.lexists(text) else [part.strip() for part in text.split(",")]


def split_numbers(text: str) -> list[str]:
    return re.split(r"[,;]|(?<=[^\s,;])\s+(?=[-+.0-9])", text.strip("[] "))


def split_sizes(text: str) -> str | tuple[str, ...]:
    """Return one size for all axes, or one for each. A lone "cm" at the end is the unit of all."""
    *others, last = split_numbers(text)
    shared = last.lower().endswith("cm") and text.lower().count("cm") == 1
    return (*(size + "cm" * shared for size in others), last) if others else last
