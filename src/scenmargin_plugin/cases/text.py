"""Reading the text files that users write."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ..core.messages import InputError

MAX_TEXT_BYTES = 1_000_000
FORMAT_VERSION = 1

# UTF-32's marks begin like UTF-16's, so they go first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, errors: str = "strict") -> str:
    """Return a file's text with Unix line ends: UTF-8, or what its byte-order mark says."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is beyond the limit of {MAX_TEXT_BYTES:,} bytes for a text file.")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    """Return a settings or phantom file's contents, less its format version."""
    text = read_text(path)
    try:
        contents = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}. {line!r:.100}".removesuffix(" ''")
        ) from None
    if not contents:
        raise InputError(f"{path} is empty.")
    check_version(contents.pop("format_version", FORMAT_VERSION), path)
    return contents


def check_version(version: Any, path: Path) -> None:
    if not isinstance(version, int):
        raise InputError(f"{path}: the format version must be a whole number, not {version!r}.")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version!r}, but this release reads version "
            f"{FORMAT_VERSION}. Upgrade scenmargin-plugin."
        )
