"""Values as exporters write them, which is not always as the standard asks."""

import numpy as np
from pydicom import Dataset
from pydicom.multival import MultiValue

from ...runtime.arrays import Floats


def numbers(dataset: Dataset, keyword: str) -> Floats:
    """Return a decimal string's numbers, or none. Raise a `ValueError` for anything else.

    They are taken from the bytes: a value over 64 kB comes without its type, and some exporters
    write a decimal comma.
    """
    value = dataset.get_item(keyword).value if keyword in dataset else None
    written = value.decode("latin-1") if isinstance(value, bytes) else _joined(value)
    parts = written.strip(" \0\\").replace(",", ".")
    return np.array(parts.split("\\") if parts else [], dtype=float)


def floats(dataset: Dataset, keyword: str) -> Floats:
    """Return binary floating-point numbers, or none. Over 64 kB they come as bare bytes."""
    value = dataset.get(keyword)
    if isinstance(value, bytes):
        return np.frombuffer(value, "<f4").astype(float)
    return np.array([] if value is None else value, dtype=float, ndmin=1)


def number(dataset: Dataset, keyword: str, default: float) -> float:
    return float(next(iter(numbers(dataset, keyword)), default))


def text(dataset: Dataset, keyword: str) -> str:
    """Return a string whole, even if a backslash in it has made it several values."""
    return _joined(dataset.get(keyword)).strip(" \0")


def _joined(value: object) -> str:
    if value is None:
        return ""
    return "\\".join(map(str, value)) if isinstance(value, MultiValue) else str(value)
