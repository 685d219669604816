"""Compiling loops with Numba, and keeping the machine code from run to run.

Numba's own cache looks only at the file of the function itself, although the code of its callees
and the values of constants are compiled into it. It also fails where it finds no folder to write.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parents[1]

_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like ``numba.njit(cache=True, **options)``, whose cache is never stale."""

    def decorate(function: Callable[..., Any]) -> Any:
        if (folder := cache_folder()) is None:
            return numba.njit(**options)(function)
        # Numba reads this setting once for each function, as it is decorated.
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder / _digest(Path(function.__code__.co_filename)))
        try:
            return numba.njit(cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual

    return decorate


@cache
def cache_folder() -> Path | None:
    """Return the first usual place for compiled code that can be written, if there is one.

    A shared temporary folder is none of them: whoever can write the cache can run code.
    """
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for place in (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", users):
        if not place or str(place).startswith("~"):
            continue
        with suppress(OSError):
            folder = Path(place, "scenmargin")
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _digest(module: Path) -> str:
    """Return a digest of a module, and of all that it imports from the package, however deeply."""
    found, waiting = {module}, [module]
    while waiting:
        new = _imported_by(waiting.pop()) - found
        found |= new
        waiting.extend(new)
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(found)))).hexdigest()[:16]


@cache
def _imported_by(module: Path) -> set[Path]:
    paths = (
        module.parents[len(dots) - 1].joinpath(*name.decode().split("."))
        for dots, name in _RELATIVE_IMPORT.findall(module.read_bytes())
    )
    return {path / "__init__.py" if path.is_dir() else path.with_suffix(".py") for path in paths}
