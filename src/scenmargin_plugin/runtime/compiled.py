"""Compiling loops with Numba, and keeping the machine code from run to run.

Numba's own cache looks only at the file of the function itself, although the code of its callees
and the values of constants are compiled into it. It also fails where it finds no folder to write.
"""

import atexit
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parents[1]

_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)


def _first_writable(*places: str | Path) -> Path | None:
    """Return a folder of the plugin's in the first of some places that can be written."""
    for place in places:
        if not place or str(place).startswith("~"):
            continue
        with suppress(OSError):
            folder = Path(place, "scenmargin")
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _private_folder() -> Path:
    """Return one for this process alone: whoever can write the cache can run code."""
    folder = tempfile.mkdtemp(prefix="scenmargin-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


_USERS_CACHE = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111

#: Where compiled code is kept from run to run, if it can be.
LASTING_CACHE = _first_writable(numba.config.CACHE_DIR, _PACKAGE / "__pycache__", _USERS_CACHE)

_FOLDER = LASTING_CACHE or _private_folder()

# Without any folder of Numba's own choice, a read-only toolkit could not even be imported.
if not _first_writable(numba.config.CACHE_DIR, _USERS_CACHE):
    numba.config.CACHE_DIR = str(_FOLDER)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like ``numba.njit(cache=True, **options)``, whose cache is never stale."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba reads this setting once for each function, as it is decorated.
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(_FOLDER / _digest(Path(function.__code__.co_filename)))
        try:
            return numba.njit(cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual

    return decorate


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
