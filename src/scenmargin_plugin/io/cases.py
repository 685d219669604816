"""One door for every kind of case."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import resources
from pathlib import Path

from pyRadPlan import load_patient
from pyRadPlan.io import get_importer

from ..model.case import Case, check_extent, check_size
from ..model.itk import plainly_named
from ..text.files import check_named
from ..text.messages import InputError, gist, match_name, notify
from ..toolkit.case import loaded_case
from .body import with_outer_contour
from .dicom.reader import read_dicom
from .dicom.scan import NoDicomError
from .matrad.reader import read_matrad
from .phantoms import built_in_phantoms, read_phantom

#: The toolkit's formats in which a case is a folder of images.
_IMAGES = ("nifti", "nrrd", "meta")

PathLike = str | os.PathLike[str]


def built_in_cases() -> list[str]:
    """Return the names that `load_case` knows.

    Examples
    --------
    >>> "tg119" in built_in_cases()
    True
    """
    return ["tg119", *built_in_phantoms()]


def read_case(
    case: PathLike,
    series: str | None = None,
    structure_set: str | None = None,
    fractions: int | None = None,
) -> Case:
    """`fractions` sets the balance of a matRad file's objectives, if it has no plan of its own."""
    path, name = Path(case), os.fspath(case)
    check_named(name)
    if is_built_in(case) or not path.exists():
        if path.suffix or len(path.parts) != 1:
            raise InputError(f"There is no file or folder {name!r}.")
        known = match_name(name, built_in_cases(), "file or built-in case")
        if path.exists() and not (path / "solved").is_dir():
            notify(f"{name!r} is the built-in case. For your own of that name, write ./{name}.")
        loaded = replace(_built_in(known), built_in=True)
    else:
        with readable(path):
            loaded = _from_path(path, series, structure_set, fractions)
    if loaded.identity is None and (series or structure_set):
        raise InputError(
            f"{name} is no DICOM case, so it has no series or structure sets to choose from."
        )
    check_extent(loaded.grid)
    return with_outer_contour(loaded)


@contextmanager
def readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # The readers underneath fail in every way there is on a damaged file.
        cause = (
            gist(error)
            if isinstance(error, PermissionError)
            else "it is damaged, or is no case in the format that its name says"
        )
        raise InputError(f"{path} cannot be read: {cause}. Export it again.") from error


def is_built_in(case: PathLike) -> bool:
    """A bare built-in name wins over a folder of that name, such as an earlier run's output."""
    return isinstance(case, str) and case.lower() in built_in_cases()


def may_be_dicom(path: Path) -> bool:
    suffix = path.suffix.lower()
    return path.is_dir() or suffix == ".zip" or (not suffix and zipfile.is_zipfile(path))


def _built_in(name: str) -> Case:
    if name != "tg119":
        return read_phantom(built_in_phantoms()[name])
    with resources.as_file(resources.files("pyRadPlan.data.phantoms") / "TG119.mat") as path:
        return replace(read_matrad(path, built_in=True), name=name)


def _from_path(
    path: Path, series: str | None, structure_set: str | None, fractions: int | None
) -> Case:
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix == ".toml":
        return read_phantom(path)
    if suffix == ".mat":
        return read_matrad(path, fractions)
    if suffix == ".dcm":
        raise InputError(
            f"{path} is one DICOM file; give the folder that holds the CT and the structure set."
        )
    if may_be_dicom(path):
        try:
            return read_dicom(path, series, structure_set)
        except NoDicomError:
            if not (
                path.is_dir() and any(get_importer(f).handles_directory(path) for f in _IMAGES)
            ):
                raise
    with plainly_named(path) as plain:
        ct, cst = load_patient(plain)
    if cst is None or not cst.vois:
        raise InputError(f"{path} holds no structures.")
    check_size(ct.size[::-1], len(cst.vois))
    return loaded_case(path.resolve().stem, ct, cst.vois)
