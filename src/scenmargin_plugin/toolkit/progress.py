"""Progress, reported the toolkit's way: to its observers (the GUI) and to the console."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from pyRadPlan.core import ComputeCancelledError, ProgressReporter
from tqdm import tqdm


@contextmanager
def progress_bar(reporter: ProgressReporter, name: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to tell how many steps of how many are done. It opens the bar when called."""
    with ExitStack() as stack:
        opened = []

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
    """Return a bar that shows on a terminal, and stays out of log files."""
    return tqdm(
        desc=name, total=total, leave=False, disable=None if reporter.console_progress else True
    )
