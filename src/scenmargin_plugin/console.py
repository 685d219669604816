"""The stages and notices of a run as plain lines, and a sign of life from a long stage."""

import logging
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from .runtime.progress import LOG_INTERVAL_S, ConsoleBar
from .text.files import printable
from .text.messages import Notice

#: The `extra` of a logged stage that lasts as long as the user likes, and needs no reminder.
WAITS_FOR_USER = {"waits_for_user": True}


class _Stages(logging.Handler):
    """Says each stage as it begins, and again while it goes on with no bar to show for it."""

    def __init__(self, say: Callable[[str], None], interval_s: float) -> None:
        super().__init__()
        self._say, self._interval_s = say, interval_s
        self._stage, self._began, self._said = "Working", time.monotonic(), time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self._stage = record.getMessage()
        self._began = time.monotonic()
        self._said = math.inf if hasattr(record, "waits_for_user") else self._began
        self._say(f"{self._stage} ...")

    def remind(self, finished: threading.Event) -> None:
        while not finished.wait(self._interval_s / 10):
            if (now := time.monotonic()) - max(
                self._said, ConsoleBar.last_shown
            ) > self._interval_s:
                self._said = now
                self._say(f"{self._stage} ... {now - self._began:.0f} s so far")


@contextmanager
def showing_stages(
    say: Callable[[str], None], interval_s: float = LOG_INTERVAL_S
) -> Iterator[None]:
    logger, stages = logging.getLogger("scenmargin_plugin"), _Stages(say, interval_s)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(stages)
    reminder = threading.Thread(target=stages.remind, args=[finished := threading.Event()])
    reminder.start()
    try:
        yield
    finally:
        finished.set()
        reminder.join()
        logger.removeHandler(stages)
        logger.setLevel(level)


def _say(text: str) -> None:
    """Write to standard error, above any progress bar."""
    tqdm.write("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


@contextmanager
def on_console() -> Iterator[Callable[[str], None]]:
    """Within this block, show each stage and each notice once, as the commands do.

    It yields a function that writes a line of your own in the same way.

    Examples
    --------
    >>> with on_console() as say:
    ...     say("Planning the first patient")
    """
    seen: set[str] = set()

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say(f"{'Note' if issubclass(category, Notice) else 'Warning'}: {message}")

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name in any script, on any terminal.
    with showing_stages(_say), warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        # Dask raises this for every task that holds a patient's CT.
        warnings.filterwarnings("ignore", "Sending large graph")
        warnings.showwarning = show
        yield _say
