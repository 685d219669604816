"""Reading a beam model, or measured depth doses, from a table with a heading."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats
from ...text.files import cells_of, table_lines
from ...text.messages import InputError
from ...text.units import NUMBER, PLAIN_NUMBER
from ..beams.curves import FWHM
from .beam_model import BeamModel

_UNIT = re.compile(r"\[([^][]*)\]|(?:\(|/ ?|_| in | )([cm]?m|m?rad|[kmg]ev|%)\)?$")
_PLANE = re.compile(rf"BMODPOS\s+({NUMBER})\s*mm", re.IGNORECASE)

#: What each unit that a heading may name is worth. NaN is a share of the energy.
_MEV = {"mev": 1.0, "kev": 1e-3, "gev": 1e3}
_MM = {"mm": 1.0, "cm": 10.0, "m": 1e3}
_RAD = {"rad": 1.0, "mrad": 1e-3}

_MODEL_COLUMNS: dict[str, Mapping[str, float] | None] = {
    "nominal energy": _MEV,
    "real energy": _MEV,
    "energy spread": _MEV | {"%": np.nan},
    "protons per MU": {"1/mu": 1.0},
    **{f"sigma {axis}": _MM for axis in "xy"},
    **{f"divergence {axis}": _RAD for axis in "xy"},
    **{f"correlation {axis}": {} for axis in "xy"},
}
_DOSE_COLUMNS: dict[str, Mapping[str, float] | None] = {"energy": _MEV, "depth": _MM, "dose": None}


class _NumberTable(NamedTuple):
    #: The lines before the numbers.
    texts: list[str]
    #: NaN stands for a cell that holds no number, which a column that is not read may.
    rows: Floats
    places: list[str]

    def column(self, number: int, name: str) -> Floats:
        if len(wrong := np.flatnonzero(~np.isfinite(self.rows[:, number]))):
            raise InputError(f"{self.places[wrong[0]]}: the {name} is not a plain number.")
        return self.rows[:, number]


def read_beam_table(path: Path) -> tuple[BeamModel, float | None]:
    """Return the model, and the distance of its plane if a comment gives that."""
    table = _read(path)
    energies, means, spreads, per_mu, *optics = _columns(table, _MODEL_COLUMNS, _model_column, path)
    model = BeamModel(
        energies,
        means,
        spreads,
        per_mu,
        np.ones((len(energies), 1)),
        np.reshape(optics, (3, 2, 1, -1)).T,
    )
    plane = _PLANE.search("\n".join(table.texts))
    return model.checked(str(path)), float(plane[1].replace(",", ".")) if plane else None


def read_depth_doses(path: Path) -> Floats:
    """Return rows of nominal energy, depth and relative dose."""
    return np.column_stack(_columns(_read(path), _DOSE_COLUMNS, _dose_column, path))


def _cells(line: str) -> list[str]:
    # A comma splits only where nothing else does, so that it can be a decimal mark.
    spaced = "," not in line or re.fullmatch(r"[\d.,eE+-]*[^,\s](\s+[\d.,eE+-]+)+", line)
    cells = cells_of(line.replace("\u2212", "-"), " " if spaced else ",")
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_damaged_row(cells: list[str], width: int) -> bool:
    """Tell a first row that lacks most of its numbers from a title, or from a count of rows."""
    begin_as_numbers = [bool(re.match(NUMBER, cell)) for cell in cells]
    is_number = bool(PLAIN_NUMBER.fullmatch(cells[0]))
    return (is_number and len(cells) == width) or 2 * sum(begin_as_numbers) > width


def _read(path: Path) -> _NumberTable:
    texts, places = list[str](), list[str]()
    rows: list[list[float]] = []
    above: tuple[str, str, list[str]] | None = None
    # Only the numbers and the headings' English matter, so a comment may be in any code page.
    for place, line in table_lines(path):
        bare = line.strip()
        cells = [] if bare.lstrip('"').startswith("#") else _cells(bare.partition("#")[0].strip())
        numbers = [cell for cell in cells if PLAIN_NUMBER.fullmatch(cell)]
        if not rows and (len(numbers) < 2 or 2 * len(numbers) < len(cells)):
            texts.append(bare)
            above = (place, bare, _cells(bare)) if cells else above
        elif cells:
            width = len(rows[0]) if rows else len(cells)
            if above and not rows and _is_damaged_row(above[2], width):
                raise InputError(
                    f"{above[0]}: expected {width} numbers, but found {above[1]!r:.80}."
                )
            if len(cells) != width:
                raise InputError(f"{place}: expected {width} numbers, but found {bare!r:.80}.")
            rows.append([float(c.replace(",", ".")) if c in numbers else np.nan for c in cells])
            places.append(place)
    if not rows:
        raise InputError(f"{path} holds no table of numbers.")
    return _NumberTable(texts, np.array(rows), places)


def _columns(
    table: _NumberTable,
    wanted: Mapping[str, Mapping[str, float] | None],
    column_of: Callable[[str], str | None],
    path: Path,
) -> list[Floats]:
    """Return the wanted columns in the plugin's units. With no heading, they must be in order."""
    width = table.rows.shape[1]
    headings = [[cell.lower().strip('#" ') for cell in _cells(t.lstrip("# "))] for t in table.texts]
    named = [
        (heading, [column_of(_UNIT.sub("", cell)) for cell in heading]) for heading in headings
    ]
    heading, names = max(named, key=lambda pair: len(set(pair[1]) - {None}), default=([], []))
    if len(set(names) - {None}) < min(len(wanted) - 1, 4):
        if width != len(wanted):
            raise InputError(
                f"{path} has {width} columns and no heading that names them. It needs these "
                f"{len(wanted)}: {', '.join(wanted)}."
            )
        return [table.column(*column) for column in enumerate(wanted)]
    if len(heading) != width:
        raise InputError(f"{path} has {len(heading)} headings, but {width} numbers in a row.")
    columns: list[Floats] = []
    for name, units in wanted.items():
        if names.count(name) != 1:
            amount = "several columns" if name in names else "no column"
            raise InputError(f"{path} has {amount} for the {name}. It needs: {', '.join(wanted)}.")
        title = heading[n := names.index(name)]
        unit = "".join(filter(None, found.groups())) if (found := _UNIT.search(title)) else ""
        if units is not None and unit.strip() not in (*units, "", "-", "1"):
            raise InputError(f"{path}: the {name} cannot be in {unit!r:.40}.")
        factor = (units or {}).get(unit.strip(), 1.0) / (FWHM if "fwhm" in title else 1)
        columns.append(table.column(n, name) * (columns[1] / 100 if np.isnan(factor) else factor))
    return columns


def _model_column(title: str) -> str | None:
    """A covariance is none of the columns, so a table of those is refused."""
    if re.search(r"(?<![a-z])mu(?![a-z])|protons|particles", title):
        return "protons per MU"
    if re.search(r"energ|spread|(?<![a-z])d?e(?![a-z])", title):
        if re.search(r"sig|spread|fwhm|(?<![a-z])(de|s[td]+)(?![a-z])", title):
            return "energy spread"
        return "real energy" if re.search("real|mean|actual|meas", title) else "nominal energy"
    kinds = {
        "correlation": "cor|rho",
        "divergence": "div|'|\u2032|\u2019|prime|theta|angle",
        "sigma": "sig|\u03c3|size|fwhm|width",
    }
    kind = next((name for name, words in kinds.items() if re.search(words, title)), None)
    axis = next((letter for letter in "xy" if letter in title), None)
    return f"{kind} {axis}" if kind and axis and "cov" not in title else None


def _dose_column(title: str) -> str | None:
    kinds = {"dose": "dose|idd|signal|charge", "energy": "energ|^e$", "depth": "depth|^z$"}
    return next((name for name, words in kinds.items() if re.search(words, title)), None)
