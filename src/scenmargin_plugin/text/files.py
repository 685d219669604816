"""Reading the text files that users write."""

import codecs
import csv
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, chain, permutations
from pathlib import Path
from typing import Any

from .messages import InputError, gist

MAX_TEXT_BYTES = 1_000_000
MAX_LINE_CHARACTERS = 2_000
MAX_NESTING = 16
FORMAT_VERSION = 1

# UTF-32's marks begin like UTF-16's, so they go first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

#: TOML's strings and comments. An unfinished one runs to its end, so that no text is read twice.
_FREE_TEXT = re.compile(
    r'"""(?:\\.|[^\\])*?\\?(?:"{3,5}|\Z)|"(?:\\.|[^"\n])*+"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)

#: A whole cell such as #DIV/0!, #WERT! or #N/A, in any language, and LibreOffice's Err:502.
_SPREADSHEET_ERROR = re.compile(
    r'(?:^|[,;\t| ])"?'
    r"(#[¡¿]?[^\W\da-z_]{3,}(?:/0)?[!?]|#N/?[ABDV]|#[^\W\da-z_]/[^\W\da-z_]|Err:\d{3})"
    r'"?(?=[,;\t| ]|$)'
)

#: What Excel saves "CSV", "CSV (Macintosh)" and "CSV (MS-DOS)" in, in Western Europe and America.
WESTERN = ("cp1252", "mac_roman", "cp850")

_BACKSLASH_ADVICE = "Put a Windows path in single quotes, or write it with forward slashes."


class NotUtf8Error(InputError):
    """A text file is in some other encoding."""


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


def read_text(path: Path, errors: str = "strict", encoding: str = "utf-8-sig") -> str:
    """Return a file's text with Unix line ends. A byte-order mark overrules the `encoding`."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is beyond the limit of {MAX_TEXT_BYTES:,} bytes for a text file.")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise NotUtf8Error(
            f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def table_lines(
    path: Path, errors: str = "strict", encoding: str = "utf-8-sig"
) -> Iterator[tuple[str, str]]:
    """Yield each line of a table that is not blank, after its place as messages name it."""
    for number, line in enumerate(read_text(path, errors, encoding).split("\n"), start=1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}, line {number}, is beyond the limit of {MAX_LINE_CHARACTERS:,} characters."
            )
        # It would pass for the start of a comment. Within a real one it does no harm.
        if (error := _SPREADSHEET_ERROR.search(line)) and "#" not in line[: error.start(1)]:
            raise InputError(f"{path}, line {number}, has the spreadsheet's error {error[1]}")
        if line.strip():
            yield f"{path}, line {number}", line


def recoded(text: str) -> Iterator[str]:
    """Yield what a text would be, had it been read in the wrong one of the Western code pages."""
    for read_as, written_as in permutations(WESTERN, 2):
        with suppress(UnicodeError):
            yield text.encode(read_as).decode(written_as)


def cells_of(line: str, delimiter: str = ",") -> list[str]:
    """Split a line. The `delimiter` serves only where nothing else does: it may be in a cell."""
    delimiter = next((mark for mark in ";\t|" if mark in line), delimiter)
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def read_toml(path: Path) -> dict[str, Any]:
    """Return a settings or phantom file's contents, less its format version."""
    text = read_text(path)
    _check_nesting(text, path)
    try:
        contents = tomllib.loads(text)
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


def _check_nesting(text: str, path: Path) -> None:
    """Refuse what would take the parser's whole stack, or memory by the square of its length."""
    bare = _FREE_TEXT.sub("", text)
    brackets = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare))
    dots = (part.count(".") for part in re.split(r"[=,\n]", bare))
    if max(chain(brackets, dots)) > MAX_NESTING:
        raise InputError(
            f"{path} nests its keys or lists beyond the limit of {MAX_NESTING} levels."
        )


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
