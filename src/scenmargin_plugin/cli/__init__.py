"""The ``scenmargin`` command. It reads flags, calls the public functions, and prints."""

import gc
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from textwrap import shorten
from typing import Any

from .. import DISCLAIMER, InputError, Results, compare, evaluate, inspect, on_console, plan
from .cluster import cluster_at
from .parser import parse

_BAD_INPUT = 2
_FAILED = 1
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if arguments is None:
        gc.freeze()  # Else each collection, and the exit, goes through all that is imported.
    with on_console() as say:
        options = parse(sys.argv[1:] if arguments is None else arguments)
        function, debug = options.pop("function"), options.pop("debug")
        try:
            _call(function, options.pop("subject", None), options)
        except KeyboardInterrupt:
            kept = " Solved modes are kept, and the same command carries on from them."
            say(f"Interrupted.{kept if function in (plan, compare) else ''}")
            return _INTERRUPTED
        except Exception as error:
            if debug:
                raise
            say(f"Error: {error if isinstance(error, InputError) else _failure(error)}")
            return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    return 0


def _call(function: Callable[..., Any], subject: str | None, options: dict[str, Any]) -> None:
    if function is evaluate and not options["out"]:
        is_run = "plan" not in options and Path(str(subject), "result.json").exists()
        options["out"] = Path(str(subject) if is_run else "", "evaluation")
    with cluster_at(options.pop("scheduler", None)) as executor:
        options |= {"executor": executor} if executor else {}
        outcome = function(**options) if subject is None else function(subject, **options)
    if outcome is not None:
        print(outcome)
    if isinstance(outcome, Results):
        print(f"Report: {options['out'] / 'report.html'}\n{DISCLAIMER}")
    if function is inspect and (file := options["write_config"]):
        print(f"\nWrote {file}. Edit it, then run: scenmargin plan CASE --config {file}")


def _failure(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "The memory ran out. Use wider spots, a coarser grid or fewer scenarios."
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        return f"{error.filename}: {cause}." if error.filename else cause
    if isinstance(error, BrokenExecutor):
        return f"The workers have stopped: {_brief(error)}. The same command carries on."
    return f"Unexpected {type(error).__name__}: {_brief(error)}. Run with --debug to see where."


def _brief(error: Exception) -> str:
    return shorten(str(error), 120, placeholder=" ...").rstrip(".")
