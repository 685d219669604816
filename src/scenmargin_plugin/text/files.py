"""Reading the text files that users write."""

import csv
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bs4 import UnicodeDammit

from .messages import InputError, gist, notify

MAX_TEXT_BYTES = 1_000_000
MAX_LINE_CHARACTERS = 2_000
#: That of the files which users write. A run has its own.
FORMAT_VERSION = 1


#: A whole cell such as #DIV/0!, #WERT! or #N/A, in any language, and LibreOffice's Err:502.
_SPREADSHEET_ERROR = re.compile(
    r'(?:^|[,;\t| ])"?'
    r"(#[¡¿]?[^\W\da-z_]{3,}(?:/0)?[!?]|#N/?[ABDV]|#[^\W\da-z_]/[^\W\da-z_]|Err:\d{3})"
    r'"?(?=[,;\t| ]|$)'
)


_BACKSLASH_ADVICE = "Put a Windows path in single quotes, or write it with forward slashes."


def check_named(name: str | Path) -> None:
    """An empty name, as from a shell's unset variable, would mean the current folder."""
    if not str(name).strip():
        raise InputError("A file's name is empty.")


def located(folder: Path, name: str | Path) -> Path:
    """Return the path that a file in `folder` means, on whichever system it was written."""
    check_named(name)
    if re.search(r"[\0-\x1f]", str(name)):
        raise InputError(f"The path {str(name)!r:.100} holds an escape. {_BACKSLASH_ADVICE}")
    if (folder / name).exists():
        return folder / name
    portable = str(name).replace("\\", "/")
    return Path.home() / portable[2:] if portable.startswith("~/") else folder / portable


def read_text(path: Path) -> str:
    """Return a file's text with Unix line ends."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is beyond the limit of {MAX_TEXT_BYTES:,} bytes for a text file.")
    # Excel saves "CSV" in Windows' Western code page.
    decoded = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "cp1252"])
    text = decoded.unicode_markup or ""
    if text and not str(decoded.original_encoding).startswith("utf"):
        notify(f"{path} is not UTF-8, so it is read as {decoded.original_encoding}.")
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def table_lines(path: Path) -> Iterator[tuple[str, str]]:
    """Yield each line of a table that is not blank, after its place as messages name it."""
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}, line {number}, is beyond the limit of {MAX_LINE_CHARACTERS:,} characters."
            )
        # It would pass for the start of a comment. Within a real one it does no harm.
        if (error := _SPREADSHEET_ERROR.search(line)) and "#" not in line[: error.start(1)]:
            raise InputError(f"{path}, line {number}, has the spreadsheet's error {error[1]}")
        if line.strip():
            yield f"{path}, line {number}", line


def cells_of(line: str, delimiter: str = ",") -> list[str]:
    """Split a line. The `delimiter` serves only where nothing else does: it may be in a cell."""
    delimiter = next((mark for mark in ";\t|" if mark in line), delimiter)
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def read_toml(path: Path) -> dict[str, Any]:
    """Return a settings or phantom file's contents, less its format version."""
    text = read_text(path)
    try:
        contents = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its keys or lists too deeply.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        if "\\" in line and place:
            raise InputError(f"{path}, line {place[1]}: {line:.100}. {_BACKSLASH_ADVICE}") from None
        raise InputError(
            f"{path} is not valid TOML: {gist(error)}. {line!r:.100}".removesuffix(" ''")
        ) from None
    if not contents:
        raise InputError(f"{path} is empty.")
    for key in [key for key in contents if key.casefold() == "format_version"]:
        check_version(contents.pop(key), path)
    return contents


def check_version(version: Any, path: Path, newest: int = FORMAT_VERSION) -> None:
    if not isinstance(version, int):
        raise InputError(f"{path}: the format version must be a whole number, not {version!r:.60}.")
    if not 1 <= version <= newest:
        raise InputError(
            f"{path} has format version {version!r}, but this release reads up to version "
            f"{newest}. Upgrade scenmargin-plugin."
        )


def printable(text: str) -> str:
    """Spell out the characters that a terminal or an XML file would not show as text."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
