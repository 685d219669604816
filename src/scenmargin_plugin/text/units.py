"""Numbers as people type them: with a unit, or with a decimal comma."""

import re

from .messages import InputError

#: A number without a sign.
NUMBER = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)"

#: A table's cell that holds a number and nothing else.
PLAIN_NUMBER = re.compile(rf"[+-]?{NUMBER}(e[+-]?[0-9]+)?", re.IGNORECASE)

AIR_HU = -1000

#: Above this, a dose was probably given in cGy.
MOST_USUAL_GY = 200.0

#: What each spelling of a unit is worth. The first is the plugin's own.
MILLIMETRES = {"mm": 1.0, "cm": 10.0}
PERCENT = {"%": 1.0}
DEGREES = {"°": 1.0, "deg": 1.0}
GRAY = {"gy": 1.0, "cgy": 0.01}

_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_QUANTITY = re.compile(rf"([+-]?{NUMBER}(?:e[+-]?[0-9]+)?|nan|[+-]?inf)\s*(\S*)")


def decimal(text: str) -> float:
    """Read a number whose decimal mark may be a comma."""
    if _LIKE_THOUSANDS.fullmatch(text):
        raise InputError(f"{text!r} is ambiguous; write it with a decimal point, or with no comma.")
    return float(text.replace(",", "."))


def parse_quantity(text: str, units: dict[str, float]) -> float:
    """Read a number that may be followed by one of some units."""
    found = _QUANTITY.fullmatch(text.strip().lower().replace("\u2212", "-")[:100])
    if not found or (found[2] and found[2] not in units):
        unit = f" in {next(iter(units)).replace('gy', 'Gy')}" if units else ""
        raise InputError(f"{text!r:.60} is not a number{unit}.")
    return decimal(found[1]) * units.get(found[2], 1.0)
