"""Reading the command line as people type it."""

import os
import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Sequence
from typing import NoReturn

from ..core.messages import InputError
from ..core.units import parse_quantity
from ..report.tables import printable


class Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {printable(message).rstrip('.')}. See {self.prog} --help.\n")


def with_negatives_attached(words: Sequence[str]) -> list[str]:
    """Join a flag and a value such as ``-30,30``, which argparse would take for another flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?[0-9]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def paths(text: str) -> list[str]:
    """Split at commas, unless they are part of one file's name."""
    return [text] if os.path.lexists(text) else [part.strip() for part in text.split(",")]


def number(units: dict[str, float]) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            return parse_quantity(text, units)
        except InputError as error:
            raise ArgumentTypeError(error) from None

    return read


def numbers(units: dict[str, float]) -> Callable[[str], list[float]]:
    def read(text: str) -> list[float]:
        parts = re.split(r"[,;]|(?<=[^\s,;])\s+(?=[-+.0-9])", text.strip("[] "))
        return list(map(number(units), parts))

    return read


def sizes(units: dict[str, float]) -> Callable[[str], float | list[float]]:
    """Read one size for all axes, or one for each."""

    def read(text: str) -> float | list[float]:
        # A unit after the last size is that of all.
        unit = "cm" if text.lower().count("cm") == 1 and text.lower().endswith("cm") else ""
        if unit in units:
            found = [units[unit] * own for own in numbers({})(text[: -len(unit)])]
        else:
            found = numbers(units)(text)
        return found[0] if len(found) == 1 else found

    return read
