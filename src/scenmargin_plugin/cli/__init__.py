"""The ``scenmargin`` command."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ..core.messages import InputError, Notice, gist
from ..report.tables import printable
from . import commands
from .arguments import with_negatives_attached
from .parser import build_parser
from .stages import showing_stages

_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = with_negatives_attached(sys.argv[1:] if arguments is None else arguments)
    options = vars(build_parser().parse_args(words))
    command, debug = options.pop("command"), options.pop("debug")
    try:
        with _reporting():
            command(**options)
    except KeyboardInterrupt:
        resumes = command in (commands.plan, commands.compare)
        kept = " Solved modes are kept, and the same command carries on from them."
        _say(f"Interrupted.{kept if resumes else ''}")
        return _INTERRUPTED
    except Exception as error:
        if debug:
            raise
        if isinstance(error, InputError):
            _say(f"Error: {error}")
            return _BAD_INPUT
        _say(f"Error: {_failure(error)}")
        return _FAILED
    return 0


def _failure(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "The memory ran out. Use wider spots, a coarser grid or fewer scenarios."
    if isinstance(error, OSError):
        return (
            f"{error.filename}: {gist(error)}." if error.filename else error.strerror or str(error)
        )
    if isinstance(error, BrokenExecutor):
        return f"The workers have stopped: {gist(error)}."
    return f"Unexpected {type(error).__name__}: {gist(error)}. Run with --debug to see where."


def _say(text: str) -> None:
    """Write to standard error, above any progress bar."""
    tqdm.write("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


@contextmanager
def _reporting() -> Iterator[None]:
    """Show the stages of the work, and each warning once, as plain lines."""
    seen: set[str] = set()

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say(f"{'Note' if issubclass(category, Notice) else 'Warning'}: {message}")

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name in any script, on any terminal.
    with showing_stages(_say), warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        # The toolkit raises this on every run without a GPU.
        warnings.filterwarnings("ignore", "Requested GPU device")

        warnings.showwarning = show
        yield
