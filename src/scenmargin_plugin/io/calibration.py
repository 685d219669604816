"""A user's table from CT number to stopping power relative to water."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..model.materials import DENSEST, calibration_fault, from_mass_density
from ..runtime.arrays import Floats
from ..text.files import cells_of, table_lines
from ..text.messages import InputError, notify
from ..text.units import PLAIN_NUMBER

_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9][.,]\d{3}")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " "})

_HU = re.compile(r"(?i)\bhu\b|hounsfield|ct.?n")
_POWER = "stopping power"
_ELECTRONS = "electron density"
_MASS = "mass density"

#: What a heading may call the second column. Of several, the first is taken.
_QUANTITIES = {
    _POWER: re.compile(r"(?i)rsp|spr|stop|brems|wepl|wet\b|water.?eq"),
    _ELECTRONS: re.compile(r"(?i)ele[ck]|\br?ed\b|(rho|\u03c1).?e\b"),
    _MASS: re.compile(r"(?i)densi|dichte|mass|rho|\u03c1|g ?/ ?c[cm]"),
}

_WATER = (0.8, 1.2)


def read_calibration(path: Path, photons: bool = False) -> Floats:
    """Return the rows of (HU, relative stopping power), by rising HU.

    Columns are split by semicolons, tabs, commas or spaces. Lines of words may precede the
    numbers, and ``#`` starts a comment. There are two columns, unless a heading names them.
    """
    rows: list[list[float]] = []
    columns, quantity = None, _POWER
    for place, line in table_lines(path):
        cells = _cells(line.partition("#")[0].translate(_TYPOGRAPHY).strip())
        filled = [cell for cell in cells if cell]
        if not (rows or (filled and _looks_like_data(filled))):
            if named := _named_columns(cells):
                columns, quantity = named, named.quantity
            elif filled or not columns:  # A heading says more than a comment.
                quantity = _named_quantity(line) or quantity
        elif filled:
            if columns and len(cells) == columns.width:
                filled = [cells[columns.hu], cells[columns.value]]
            rows.append(_row(filled, place, line))
    table = checked_calibration(rows, str(path))
    return _converted(table, quantity, photons, path)


def _row(cells: list[str], place: str, line: str) -> list[float]:
    if len(cells) != 2 or not all(map(PLAIN_NUMBER.fullmatch, cells)):
        raise InputError(
            f"{place}: expected a CT number and a relative stopping power, but found "
            f"{line.strip()!r:.80}."
        )
    if _LIKE_THOUSANDS.fullmatch(cells[0]):
        raise InputError(
            f"{place}: the CT number {cells[0]!r} is ambiguous. Write it without a thousands "
            "separator, in the first column."
        )
    return [float(cell.replace(",", ".")) for cell in cells]


def _converted(table: Floats, quantity: str, photons: bool, path: Path) -> Floats:
    if quantity == _POWER or (photons and quantity == _ELECTRONS):
        return table
    wanted = _ELECTRONS if photons else _POWER
    notify(
        f"{path} gives {quantity}, not {wanted}. It is "
        f"{'converted by a generic rule' if quantity == _MASS else 'used as it is'}, which can be "
        f"some percent off in range; a table of {wanted} is better."
    )
    if quantity == _MASS:
        return np.column_stack((table[:, 0], from_mass_density(table[:, 1], photons)))
    return table


def _cells(line: str) -> list[str]:
    # A comma splits only where nothing else does, so that it can be a decimal mark.
    spaced = re.fullmatch(r"[\d.,eE+-]*[^,\s](\s+[\d.,eE+-]+)+", line) or "," not in line
    return cells_of(line, " " if spaced else ",")


class _Columns(NamedTuple):
    hu: int
    value: int
    width: int
    quantity: str


def _named_quantity(text: str) -> str | None:
    return next((name for name, words in _QUANTITIES.items() if words.search(text)), None)


def _named_columns(heading: list[str]) -> _Columns | None:
    hu = [n for n, cell in enumerate(heading) if _HU.search(cell)]
    for quantity in _QUANTITIES:
        if matching := [n for n, cell in enumerate(heading) if _named_quantity(cell) == quantity]:
            named = len(hu) == len(matching) == 1 and hu != matching
            return _Columns(hu[0], matching[0], len(heading), quantity) if named else None
    return None


def _looks_like_data(cells: list[str]) -> bool:
    """Tell a first row, even a damaged one, from a heading: it must not be skipped in silence."""
    if len(cells) == 1:
        return bool(PLAIN_NUMBER.fullmatch(cells[0]))
    numbers = sum(bool(PLAIN_NUMBER.fullmatch(cell)) for cell in cells)
    return (
        numbers > 1
        or (numbers == 1 and all(re.search(r"\d", cell) for cell in cells))
        or bool(PLAIN_NUMBER.fullmatch(cells[0]))
    )


def checked_calibration(rows: Any, name: str) -> Floats:
    try:
        table = np.unique(np.array(rows, dtype=float).reshape(len(rows), 2), axis=0)
    except (TypeError, ValueError):
        table = np.zeros((0, 2))
    if len(table) < 2:
        raise InputError(
            f"{name} needs at least two rows of a CT number and a relative stopping power."
        )
    hu, power = table.T
    if not (np.isfinite(table).all() and power.min() >= 0 and power.max() <= DENSEST):
        raise InputError(
            f"{name}: the second column must be a stopping power relative to water, from 0 to "
            f"{DENSEST:g}; it runs from {power.min():g} to {power.max():g}. "
            "Are the columns swapped?"
        )
    if len(repeated := hu[1:][np.diff(hu) == 0]):
        raise InputError(f"{name} gives two different values for {repeated[0]:g} HU.")
    if hu[0] > -900 or not _WATER[0] <= np.interp(0, hu, power) <= _WATER[1]:
        raise InputError(
            f"{name} must start at air, -900 HU or less, and give about 1 for water at 0 HU. It "
            f"starts at {hu[0]:g} HU and gives {np.interp(0, hu, power):g}."
        )
    if fault := calibration_fault(table):
        raise InputError(f"{name} {fault}")
    return table
