"""Reading one DICOM file that belongs to a case: a plan or a dose."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pydicom import Dataset
from pydicom.uid import UID

from ...text.messages import InputError, notify
from .scan import MAX_FILE_BYTES, DicomFile
from .values import text


@contextmanager
def opened(path: Path, kind: UID, identity: Dataset | None) -> Iterator[Dataset]:
    """Yield the file's contents. In whatever way their reading fails, name the file."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is beyond the limit of {MAX_FILE_BYTES / 1e9:.0f} GB.")
    name = kind.name.removesuffix(" Storage")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pydicom")
            dataset = DicomFile(path.name, lambda: path.open("rb"), Dataset()).read()
            if (found := UID(dataset.SOPClassUID)) != kind:
                raise InputError(f"{path} is no {name}, but {found.name.removesuffix(' Storage')}.")
            _check_patient(dataset, identity, path)
            yield dataset
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is truncated or damaged, or no {name}. Export it again."
        ) from error


def _check_patient(dataset: Dataset, identity: Dataset | None, path: Path) -> None:
    if identity is None:
        notify(
            f"The case is no DICOM case, so it cannot be checked that {path.name} belongs to it."
        )
    elif (patient_id := text(dataset, "PatientID")) != (other := text(identity, "PatientID")):
        raise InputError(
            f"{path} is of another patient ({patient_id!r}) than the case ({other!r})."
        )
    elif text(dataset, "FrameOfReferenceUID") not in ("", identity.FrameOfReferenceUID):
        raise InputError(f"{path} is in another frame of reference than the case.")
