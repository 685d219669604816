"""Progress, reported to the toolkit's observers, such as its GUI, and on the console."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from pyRadPlan.core import ComputeCancelledError, ProgressReporter

from ..runtime.progress import Progress, progress_bar


@contextmanager
def reported(reporter: ProgressReporter, name: str) -> Iterator[Progress]:
    with ExitStack() as stack:
        on_console = stack.enter_context(progress_bar(name, reporter.console_progress))
        opened = cache(lambda total: stack.enter_context(reporter.progress(name, total)))

        def advance(done: int, total: int) -> None:
            opened(total).update(done)
            on_console(done, total)
            if not reporter.checkpoint():
                raise ComputeCancelledError(f"Stopped on request: {name}.")

        yield advance
