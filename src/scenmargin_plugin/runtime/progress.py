"""Progress bars on the console."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from tqdm import tqdm

#: No step is silent for longer than this.
LOG_INTERVAL_S = 10.0
#: Told how many steps are done, and of how many.
Progress = Callable[[int, int], None]


class ConsoleBar(tqdm):
    #: When any bar was last drawn, by `time.monotonic`.
    last_shown = -float("inf")

    def display(self, *args: Any, **kwargs: Any) -> Any:
        ConsoleBar.last_shown = time.monotonic()
        return super().display(*args, **kwargs)


def quiet(done: int, total: int) -> None:
    """Show no progress."""


@contextmanager
def progress_bar(name: str, shown: bool = True) -> Iterator[Progress]:
    """The bar opens at the first step, so work that has none shows none."""
    with ExitStack() as stack:
        opened = cache(lambda: stack.enter_context(console_bar(name, shown=shown)))

        def advance(done: int, total: int) -> None:
            bar = opened()
            bar.total = total
            bar.update(done - bar.n)

        yield advance


def console_bar(name: str, total: int | None = None, shown: bool = True) -> tqdm:
    """Return a bar that is live on a terminal, and sparing in a log file or a notebook."""
    live = sys.stderr is not None and sys.stderr.isatty()
    # A little sooner than the commands' own reminder, which cannot tell the time left.
    waits = dict.fromkeys(("delay", "mininterval", "maxinterval"), 0.8 * LOG_INTERVAL_S)
    pace = {} if live else waits
    return ConsoleBar(desc=name, total=total, leave=False, disable=not shown, **pace)
