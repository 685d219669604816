"""Reading the beam data library of the Monte Carlo program MCsquare."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats
from ...text.files import table_lines
from ...text.messages import InputError, explained, notify
from .base import ShifterEntry
from .beam_model import BeamModel

_DISTANCES = ("Nozzle exit", "SMX", "SMY")

#: The energy's four, then for each of two Gaussians its share and three numbers an axis.
_OPTICS = [
    f"{size}{{0}}{axis}" for axis in "xy" for size in ("SpotSize", "Divergence", "Correlation")
]
_COLUMNS = [
    *("NominalEnergy", "MeanEnergy", "EnergySpread", "ProtonsMU"),
    *(name.format(n) for n in (1, 2) for name in ("Weight{0}", *_OPTICS)),
]

#: The densities of the plastics that a range shifter scatters like.
_PLASTICS = (0.85, 1.5)


class Library(NamedTuple):
    model: BeamModel
    #: To the isocentre from the nozzle's exit, where the model holds, and from the two magnets.
    distances_mm: list[float]
    shifters: list[ShifterEntry]


def is_library(path: Path) -> bool:
    return any("toisocenterdistance" in _plain(line) for _, line in table_lines(path))


def read_library(path: Path) -> Library:
    lines = [
        (place, bare)
        for place, line in table_lines(path)
        if (bare := line.partition("#")[0].strip())
    ]
    titles = [_plain(line) for _, line in lines]

    def after(title: str) -> list[tuple[str, str]]:
        found = [
            n for n, candidate in enumerate(titles[:-1]) if candidate.startswith(_plain(title))
        ]
        if len(found) != 1:
            raise InputError(f"{path} needs one line {title!r}, with numbers below it.")
        return lines[found[0] + 1 :]

    distances = [_numbers(*after(f"{name} to Isocenter distance")[0], 1)[0] for name in _DISTANCES]
    table = after("NominalEnergy")
    rows = _rows(lines[-len(table) - 1][1].split(), table, path)
    for place, line in lines:
        # MCsquare's own library has a row more than it announces.
        if (count := re.fullmatch(r"(\d+)\s+energies", line)) and int(count[1]) > len(rows):
            raise InputError(f"{place} announces {count[1]} energies, but {len(rows)} follow.")
    gaussians = rows[:, 4:].reshape(-1, 2, 7)
    gaussians = gaussians[:, np.argsort(-gaussians[:, :, 0].mean(axis=0))]
    gaussians = gaussians[:, : 1 + gaussians[:, 1, 0].any()]
    energies, means, percents, per_mu = rows[:, :4].T
    optics = gaussians[:, :, 1:].reshape(len(rows), -1, 2, 3)
    model = BeamModel(energies, means, percents / 100 * energies, per_mu, gaussians[..., 0], optics)
    return Library(model.checked(str(path)), distances, _shifters(lines, path))


def _rows(heading: list[str], table: list[tuple[str, str]], path: Path) -> Floats:
    """Return the columns that MCsquare reads, which it takes by their place."""
    titles, wanted = list(map(_plain, heading)), list(map(_plain, _COLUMNS))
    for title, name, written in zip(titles, wanted, heading, strict=False):
        if title != name and title in wanted:
            raise InputError(f"{path} has its column {written} out of MCsquare's order.")
    # matRad adds the spot's width for each focus, under one title.
    extra = [title for title in heading[len(wanted) :] if _plain(title) != "fwhmatiso"]
    width = len(wanted) if len(heading) <= len(wanted) else len(table[0][1].split())
    rows = np.array([_numbers(*line, max(width, len(wanted))) for line in table])
    if extra and rows[:, len(wanted) :].any():
        notify(f"These columns of {path} are not used: {', '.join(extra):.100}.")
    return rows[:, : len(wanted)]


def _plain(line: str) -> str:
    return "".join(line.lower().split())


def _numbers(place: str, line: str, count: int) -> Floats:
    try:
        numbers = np.array(line.replace(",", ".").split(), dtype=float)
    except ValueError:
        numbers = np.zeros(0)
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(f"{place}: expected {count} numbers, but found {line!r:.80}.")
    return numbers


def _shifters(lines: list[tuple[str, str]], path: Path) -> list[ShifterEntry]:
    blocks: list[dict[str, tuple[str, str]]] = [{}]
    for place, line in lines:
        key, _, value = (part.strip() for part in line.partition("="))
        if _plain(line).startswith("rangeshifterparameters") or key.upper() in blocks[-1]:
            blocks.append({})
        if key.upper().startswith("RS_"):
            blocks[-1][key.upper()] = place, value
    shifters = []
    for block in filter(None, blocks):
        name = block.get("RS_ID", ("", ""))[1]
        wet_mm, density = (
            float(_numbers(*block[key], 1)[0]) if key in block else 0.0
            for key in ("RS_WET", "RS_DENSITY")
        )
        if density and not _PLASTICS[0] <= density <= _PLASTICS[1]:
            notify(f"{path}: {name!r} has an RS_density of {density:g}, but scatters as plastic.")
        if not (name and wet_mm):
            notify(
                f"{path} has a range shifter without an {'RS_WET' if name else 'RS_ID'}. It serves "
                "only imported plans that give its thickness."
            )
            continue
        with explained(f"A range shifter of {path}"):
            shifters.append(ShifterEntry(name=name, wet_mm=wet_mm))
    return shifters
