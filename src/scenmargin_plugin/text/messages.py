"""The two ways in which the plugin speaks up: an error for bad input, a notice for the rest."""

import difflib
import textwrap
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pydantic import ValidationError

_MOST_FAULTS = 3


class InputError(ValueError):
    """An input cannot be used. The message names it and says what to do."""


class Notice(UserWarning):
    """The work goes on, in a way that the user should know about."""


_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)
_hushed: ContextVar[bool] = ContextVar("hushed", default=False)


def notify(message: str) -> None:
    """Raise a `Notice` as a warning."""
    if _hushed.get():
        return
    if (collected := _notices.get()) is not None and message not in collected:
        collected.append(message)
    warnings.warn(message, Notice, stacklevel=2)


@contextmanager
def collecting_notices() -> Iterator[list[str]]:
    """Yield a list that gathers the notices raised within the block."""
    collected: list[str] = []
    token = _notices.set(collected)
    try:
        yield collected
    finally:
        _notices.reset(token)


@contextmanager
def hushed() -> Iterator[None]:
    """Drop the notices within the block, which is about something that the user will not get."""
    token = _hushed.set(True)
    try:
        yield
    finally:
        _hushed.reset(token)


def folded(name: str) -> str:
    """Return a name without what depends on how it was typed: letter case, and Unicode's forms."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def match_name(name: str, known: Iterable[str], kind: str) -> str:
    """Return the one known name that `name` means, whatever its letter case."""
    names = list(dict.fromkeys(known))
    if name in names:
        return name
    wanted = folded(name)
    matches = [candidate for candidate in names if folded(candidate) == wanted]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"The {kind} {name!r} could be any of {matches}; spell it exactly.")
    by_folded = {folded(candidate): candidate for candidate in names}
    close = difflib.get_close_matches(wanted, by_folded, n=1)
    hint = f" Did you mean {by_folded[close[0]]!r}?" if close else ""
    raise InputError(f"Unknown {kind} {name!r:.80}.{hint} Known: {', '.join(names)}.")


def gist(error: BaseException) -> str:
    """Return a library's complaint as part of one short line."""
    if isinstance(error, ValidationError):
        return _faults(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    first = next(iter(str(error).strip().splitlines()), "") or type(error).__name__
    return textwrap.shorten(first, 120, placeholder=" ...").rstrip(".")


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn a pydantic validation error into an `InputError` of one line."""
    try:
        yield
    except ValidationError as error:
        raise InputError(f"{subject}: {_faults(error)}.") from None


def _faults(error: ValidationError) -> str:
    faults = []
    causes = [one for one in error.errors() if one["type"] != "default_factory_not_called"]
    for fault in causes[:_MOST_FAULTS]:
        where = ".".join(str(part + 1 if isinstance(part, int) else part) for part in fault["loc"])
        if fault["type"] == "extra_forbidden":
            faults.append(f"unknown setting {where!r:.80}")
            continue
        text = fault["msg"].removeprefix("Value error, ").rstrip(".")
        if fault["type"] not in ("value_error", "missing"):
            text += f", not {fault['input']!r:.60}"
        faults.append(f"{where}: {text}" if where else text)
    return "; ".join(faults)


def counted(number: int, noun: str) -> str:
    """Return "1 goal" or "2 goals"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def rounded(value: float, digits: int = 3) -> str:
    """Return a number to so many significant digits, never as a power of ten."""
    return f"{float(f'{value:.{digits}g}'):.12f}".rstrip("0").rstrip(".")
