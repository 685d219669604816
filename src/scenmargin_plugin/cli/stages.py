"""The stages of a command as plain lines, and a sign of life from those that take long."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..toolkit.progress import LOG_INTERVAL_S, ConsoleBar


class _Stages(logging.Handler):
    """Says each stage as it begins, and again while it goes on with no bar to show for it."""

    def __init__(self, say: Callable[[str], None], interval_s: float) -> None:
        super().__init__()
        self._say, self._interval_s = say, interval_s
        self._stage, self._began, self._said = "Working", time.monotonic(), time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self._stage = record.getMessage()
        self._began = self._said = time.monotonic()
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
