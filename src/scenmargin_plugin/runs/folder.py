"""Writing files so that a failure leaves what was there, and nothing is overwritten unasked."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ..core.messages import InputError

#: Its presence says that a folder's run is whole, so it is removed first and written last.
SEAL = "result.json"

_STAGING = ".scenmargin-staging"


def check_free(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse, before any long work, a folder that cannot be written or holds these files."""
    taken = [path for name in names for path in folder.glob(name)]
    if taken and not overwrite:
        raise InputError(f"{taken[0]} exists already. Choose another folder, or pass --overwrite.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Yield a stream whose contents become `path` only once they are whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=_STAGING) as staging:
        partial = Path(staging, "file")
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)


@contextmanager
def staged(folder: Path, replacing: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder. When the block ends well, its files move into `folder`.

    The files of an earlier run there, which its seal lists or `replacing` matches, go. Any
    others stay.
    """
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir(parents=True)
    try:
        yield staging
        names = files_in(staging)
        if SEAL in names:
            _remove_run(folder)
        for path in [path for pattern in replacing for path in folder.glob(pattern)]:
            path.unlink()
        for name in sorted(names, key=lambda name: name == SEAL):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (staging / name).replace(folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def _remove_run(folder: Path) -> None:
    try:
        listed = set(json.loads((folder / SEAL).read_text("utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return
    (folder / SEAL).unlink()
    # Only files that are really there, so that an edited list cannot reach outside the folder.
    for name in listed.intersection(files_in(folder)):
        (folder / name).unlink()
        for parent in Path(name).parents[:-1]:
            if not any((folder / parent).iterdir()):
                (folder / parent).rmdir()
