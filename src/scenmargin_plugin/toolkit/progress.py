"""Progress, reported the toolkit's way: to its observers (the GUI) and to the console."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pyRadPlan.core import ComputeCancelledError, ProgressReporter
from tqdm import tqdm

#: No step is silent for longer than this.
LOG_INTERVAL_S = 10.0


class ConsoleBar(tqdm):
    #: When any bar was last drawn, by `time.monotonic`.
    last_shown = -float("inf")

    def display(self, *args: Any, **kwargs: Any) -> Any:
        ConsoleBar.last_shown = time.monotonic()
        return super().display(*args, **kwargs)


@contextmanager
def progress_bar(reporter: ProgressReporter, name: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes the steps done and their total. Its first call opens the bar."""
    with ExitStack() as stack:
        opened: list[Any] = []

        def advance(done: int, total: int) -> None:
            if not opened:
                opened.append(stack.enter_context(reporter.progress(name, total)))
                opened.append(stack.enter_context(console_bar(reporter, name, total)))
            handle, bar = opened
            handle.update(done)
            bar.update(done - bar.n)
            if not reporter.checkpoint():
                raise ComputeCancelledError(f"Stopped on request: {name}.")

        yield advance


def console_bar(reporter: ProgressReporter, name: str, total: int | None = None) -> tqdm:
    """Return a bar that is live on a terminal, and sparing in a log file or a notebook."""
    live = sys.stderr is not None and sys.stderr.isatty()
    # A little sooner than the commands' own reminder, which cannot tell the time left.
    waits = dict.fromkeys(("delay", "mininterval", "maxinterval"), 0.8 * LOG_INTERVAL_S)
    pace = {} if live else waits
    return ConsoleBar(
        desc=name, total=total, leave=False, disable=not reporter.console_progress, **pace
    )
