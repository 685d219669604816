"""A user's table from CT number to stopping power relative to water."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.messages import InputError
from .text import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9][.,]\d{3}")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " "})

_HEADINGS = re.compile(r"(?i)\bhu\b|hounsfield|ct.?n"), re.compile(r"(?i)rsp|spr|stopping")

_WATER = (0.8, 1.2)
_DENSEST = 25.0


def read_calibration(path: Path) -> Floats:
    """Return the rows of (HU, relative stopping power), by rising HU.

    Columns are split by semicolons, tabs, commas or spaces. Lines of words may precede the
    numbers, and ``#`` starts a comment. There are two columns, unless a heading names them.
    """
    rows: list[list[float]] = []
    columns = None
    # Only the numbers matter, so a heading may be in any code page.
    for number, line in enumerate(read_text(path, "replace").split("\n"), start=1):
        cells = _cells(line.partition("#")[0].translate(_TYPOGRAPHY).strip())
        filled = [cell for cell in cells if cell]
        if not filled:
            continue
        if not (rows or _looks_like_data(filled)):
            columns = _named_columns(cells) or columns
            continue
        if columns and len(cells) == columns.width:
            filled = [cells[columns.hu], cells[columns.power]]
        if len(filled) != 2 or not all(map(_NUMBER.fullmatch, filled)):
            raise InputError(
                f"{path}, line {number}: expected a CT number and a relative stopping power, but "
                f"found {line.strip()!r:.80}."
            )
        if _LIKE_THOUSANDS.fullmatch(filled[0]):
            raise InputError(
                f"{path}, line {number}: the CT number {filled[0]!r} is ambiguous. Write it "
                "without a thousands separator, in the first column."
            )
        rows.append([float(cell.replace(",", ".")) for cell in filled])
    return checked_calibration(rows, str(path))


def _cells(line: str) -> list[str]:
    # A comma splits only where nothing else does, so that it can be a decimal mark.
    spaced = re.fullmatch(r"[\d.,eE+-]*[^,\s](\s+[\d.,eE+-]+)+", line) or "," not in line
    delimiter = next((mark for mark in ";\t|" if mark in line), " " if spaced else ",")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


class _Columns(NamedTuple):
    hu: int
    power: int
    width: int


def _named_columns(heading: list[str]) -> _Columns | None:
    hu, power = ([n for n, cell in enumerate(heading) if name.search(cell)] for name in _HEADINGS)
    return _Columns(hu[0], power[0], len(heading)) if len(hu) == len(power) == 1 else None


def _looks_like_data(cells: list[str]) -> bool:
    """Tell a first row, even a damaged one, from a heading: it must not be skipped in silence."""
    if len(cells) == 1:
        return bool(_NUMBER.fullmatch(cells[0]))
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return (
        numbers > 1
        or (numbers == 1 and all(re.search(r"\d", cell) for cell in cells))
        or bool(_NUMBER.fullmatch(cells[0]))
    )


def checked_calibration(rows: Sequence[Sequence[float]], name: str) -> Floats:
    table = np.unique(np.array(rows, dtype=float).reshape(-1, 2), axis=0)
    if len(table) < 2:
        raise InputError(
            f"{name} needs at least two rows of a CT number and a relative stopping power."
        )
    hu, power = table.T
    if not (np.isfinite(table).all() and power.min() >= 0 and power.max() <= _DENSEST):
        raise InputError(
            f"{name}: the second column must be a stopping power relative to water, from 0 to "
            f"{_DENSEST:g}; it runs from {power.min():g} to {power.max():g}. "
            "Are the columns swapped?"
        )
    if len(repeated := hu[1:][np.diff(hu) == 0]):
        raise InputError(f"{name} gives two different values for {repeated[0]:g} HU.")
    if hu[0] > -900 or not _WATER[0] <= np.interp(0, hu, power) <= _WATER[1]:
        raise InputError(
            f"{name} must start at air, -900 HU or less, and give about 1 for water at 0 HU. It "
            f"starts at {hu[0]:g} HU and gives {np.interp(0, hu, power):g}."
        )
    return table
