"""Beam angles, and sectors of them, as users write them."""

import re
from collections.abc import Callable
from numbers import Real
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, WrapValidator

from ..text.messages import folded
from ..text.units import DEGREES, NUMBER
from .declaration import in_units, listed

AUTO = "auto"

#: The most beams that are chosen.
MAX_CHOSEN = 9

_ANGLE = rf"([+-]?{NUMBER}\s*(?:°|deg)?)"
_SECTOR = re.compile(rf"{_ANGLE}\s*(?:[-:\u2013]|to)\s*{_ANGLE}")


def _angles_or_auto(given: Any, read_angles: Callable[[Any], list[float]]) -> list[float] | str:
    words = listed(given)
    text = folded(" ".join(map(str, words))) if isinstance(words, list | tuple) else ""
    if AUTO not in text:
        return read_angles(given)
    found = re.fullmatch(rf"{AUTO}(?:\s*:\s*([0-9]{{1,6}}))?", text)
    if not found or not 1 <= int(found[1] or 1) <= MAX_CHOSEN:
        raise ValueError(f"write angles, or auto, or auto:1 to auto:{MAX_CHOSEN}; not {text!r:.60}")
    return f"{AUTO}:{int(found[1])}" if found[1] else AUTO


def _sectors(given: Any) -> Any:
    """Read one sector or several, each as text or as its two ends."""
    if not isinstance(given := listed(given), list | tuple):
        return given
    if given and all(isinstance(end, Real) for end in given):
        return [given]
    parts = (re.split("[,;]", part) if isinstance(part, str) else [part] for part in given)
    return [_sector(sector) for part in parts for sector in part]


def _sector(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    if not (found := _SECTOR.fullmatch(folded(given).replace("\u2212", "-")[:100])):
        raise ValueError(
            f"write a sector from one gantry angle to another, as 150-210; not {given!r:.60}"
        )
    return found.groups()


Angle = Annotated[float, in_units(DEGREES)]
Angles = Annotated[list[float], in_units(DEGREES), BeforeValidator(listed), Field(min_length=1)]
#: A list of angles, or else "auto", which may go on with a number of beams: "auto:3".
Gantry = Annotated[Angles, WrapValidator(_angles_or_auto), PlainSerializer(lambda given: given)]
Sectors = Annotated[list[tuple[Angle, Angle]], BeforeValidator(_sectors)]
