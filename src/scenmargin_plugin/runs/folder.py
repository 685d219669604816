"""Writing files so that a failure leaves what was there, and nothing is overwritten unasked."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from filelock import FileLock, Timeout

from ..text.messages import InputError, gist

#: Its presence says that a folder's run is whole, so it leaves first and arrives last.
RESULT = "result.json"

_LOCK = ".scenmargin-lock"
_STAGING = ".scenmargin-staging"

#: Holds the files that are being replaced, and the list of those that are taking their place.
_ASIDE = ".scenmargin-earlier"
_ARRIVING = ".arriving.json"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system holds the lock, so it ends with the process."""
    lineage = (folder.absolute(), *folder.absolute().parents)
    nearest = next(path for path in lineage if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    try:
        _put_back(folder)
        yield
    finally:
        # Removed while it is held: filelock does not accept a lock on a file that is gone.
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for made in lineage[: lineage.index(nearest)]:
                made.rmdir()


def check_free(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse, before any long work, a folder that holds these files."""
    taken = [path for name in names for path in folder.glob(name)]
    if taken and not overwrite:
        raise InputError(f"{taken[0]} exists already. Choose another folder, or pass --overwrite.")


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Yield a stream whose contents become `path` only once they are whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=_STAGING) as staging:
        with Path(staging, path.name).open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _move([path.name], Path(staging), path.parent)


def write_text(path: Path, text: str, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite.")
    with atomic_file(path) as stream:
        stream.write(text.encode())


@contextmanager
def staged(folder: Path, replacing: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder. When the block ends well, its files move into a `claimed` folder.

    The files of an earlier run there, which its result lists or `replacing` matches, go. Any
    others stay. If one file cannot be moved, none is.
    """
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    try:
        yield staging
        new = files_in(staging)
        old = {*new, *(listed_in_result(folder) if RESULT in new else ())}
        old |= {
            path.relative_to(folder).as_posix()
            for pattern in replacing
            for path in folder.glob(pattern)
        }
        _exchange(folder, staging, [name for name in old if (folder / name).is_file()], new)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def listed_in_result(folder: Path) -> set[str]:
    try:
        listed = set(json.loads((folder / RESULT).read_text("utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return set()
    # Only files that are really there, so that an edited list cannot reach outside the folder.
    return listed.intersection(files_in(folder))


def _exchange(folder: Path, staging: Path, old: list[str], new: list[str]) -> None:
    aside = folder / _ASIDE
    try:
        aside.mkdir()
        _move(_result_last(old)[::-1], folder, aside)
        (staging / _ARRIVING).write_text(json.dumps(new), "utf-8")
        (staging / _ARRIVING).replace(aside / _ARRIVING)
        _move(_result_last(new), staging, folder)
        aside.replace(staging / _ASIDE)
    except BaseException:
        _put_back(folder)
        raise
    _prune(folder, old)


def _put_back(folder: Path) -> None:
    """Undo an exchange that did not finish, be it this process's or that of one that was killed."""
    if not (aside := folder / _ASIDE).is_dir():
        return
    if (aside / _ARRIVING).exists():
        new = json.loads((aside / _ARRIVING).read_text("utf-8"))
        for name in _result_last(set(new) & set(files_in(folder)))[::-1]:
            (folder / name).unlink()
        (aside / _ARRIVING).unlink()
        _prune(folder, new)
    _move(_result_last(files_in(aside)), aside, folder)
    shutil.rmtree(aside)


def _result_last(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (name == RESULT, name))


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        try:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).replace(target / name)
        except OSError as error:
            raise type(error)(
                f"{name} cannot be replaced: {gist(error)}. Close it in other programs, and run "
                "the same command again. Nothing is lost."
            ) from error


def _prune(folder: Path, names: Iterable[str]) -> None:
    """Remove the subfolders that the going of these files has left empty."""
    for name in names:
        with suppress(OSError):
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()
