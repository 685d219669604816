"""The two ways in which the plugin speaks up: an error for bad input, a notice for the rest."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil
from pydantic import ValidationError


class InputError(ValueError):
    """An input cannot be used. The message names it and says what to do."""


class Notice(UserWarning):
    """The work goes on, in a way that the user should know about."""


_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)


def notify(message: str) -> None:
    """Raise a `Notice` as a warning."""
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


def match_name(name: str, known: Iterable[str], kind: str) -> str:
    """Return the one known name that `name` means, whatever its letter case."""
    names = list(dict.fromkeys(known))
    if name in names:
        return name
    folded = name.strip().casefold()
    matches = [candidate for candidate in names if candidate.strip().casefold() == folded]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"The {kind} {name!r} could be any of {matches}; spell it exactly.")
    by_folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(folded, by_folded, n=1)
    hint = f" Did you mean {by_folded[close[0]]!r}?" if close else ""
    raise InputError(f"Unknown {kind} {name!r}.{hint} Known: {', '.join(names)}.")


def require_memory(needed_bytes: float, job: str, advice: str) -> None:
    """Refuse a job that would not fit in the memory that is free now."""
    available = psutil.virtual_memory().available
    if needed_bytes > available:
        raise InputError(
            f"{job} would need about {needed_bytes / 1e9:.1f} GB, but only "
            f"{available / 1e9:.1f} GB of memory is available. {advice}"
        )


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn a pydantic validation error into an `InputError` of one line a fault."""
    try:
        yield
    except ValidationError as error:
        faults = []
        for fault in error.errors(include_url=False):
            where = ".".join(
                str(part + 1 if isinstance(part, int) else part) for part in fault["loc"]
            )
            if fault["type"] == "extra_forbidden":
                faults.append(f"unknown setting {where!r}")
                continue
            text = fault["msg"].removeprefix("Value error, ").rstrip(".")
            if fault["type"] not in ("value_error", "missing"):
                text += f", not {fault['input']!r:.60}"
            faults.append(f"{where}: {text}" if where else text)
        raise InputError(f"{subject}: {'; '.join(faults)}.") from None
