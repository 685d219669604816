"""The variables of a MATLAB file of any version, as dicts, lists and arrays."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pymatreader import read_mat

from ...runtime.memory import require_memory


def read_variables(path: Path, names: Sequence[str]) -> dict[str, Any]:
    """A cell of several rows and columns is a list of rows; one of a single entry is that entry."""
    with path.open("rb") as stream:
        is_hdf5 = stream.read(10) == b"MATLAB 7.3"
    if is_hdf5:
        # pymatreader loses the shape of such a file's cells, and reads an empty array as its size.
        with h5py.File(path, "r") as file:
            return {name: _value(file[name]) for name in names if name in file}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About MATLAB objects, which their reader names.
        return dict(read_mat(path, variable_names=names))


def _value(node: Any) -> Any:
    if isinstance(node, h5py.Group):
        return {name: _value(part) for name, part in node.items()}
    kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
    if "MATLAB_empty" in node.attrs:
        return "" if kind == "char" else np.zeros(0)
    if "MATLAB_object_decode" in node.attrs:
        return kind
    require_memory(2 * node.nbytes, f"An array of {node.size:,} numbers", "Crop the CT.")
    values = np.squeeze(node[()].T)
    if kind == "char":
        return values.astype("<u2").tobytes().decode("utf-16-le", "replace")
    return _followed(values.tolist(), node.file) if values.dtype == object else values[()]


def _followed(references: Any, file: h5py.File) -> Any:
    if isinstance(references, list):
        return [_followed(part, file) for part in references]
    return _value(file[references])
