"""Progress, reported the toolkit's way: to its observers (the GUI) and to the console."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pyRadPlan.core import ComputeCancelledError, ProgressReporter
from tqdm import tqdm

_LOG_INTERVAL_S = 20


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
    pace = {} if live else dict.fromkeys(("delay", "mininterval", "maxinterval"), _LOG_INTERVAL_S)
    return tqdm(desc=name, total=total, leave=False, disable=not reporter.console_progress, **pace)
