"""matRad files. The toolkit reads the CT and the masks; the objectives are read here."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat
from pyRadPlan import validate_cst, validate_ct
from pyRadPlan.optimization import objectives as stock

from ..core.messages import InputError, notify
from ..modes import mode_name
from ..toolkit.case import Case, check_size
from ..toolkit.objectives.classes import MaxDoseConstraint, MinDoseConstraint, RobustObjective

#: matRad's classes whose parameters are the toolkit's, in the same order.
_SAME = {
    "SquaredDeviation": (stock.SquaredDeviation, ("d_ref",)),
    "SquaredOverdosing": (stock.SquaredOverdosing, ("d_max",)),
    "SquaredUnderdosing": (stock.SquaredUnderdosing, ("d_min",)),
    "MinDVH": (stock.MinDVH, ("d", "v_min")),
    "MaxDVH": (stock.MaxDVH, ("d", "v_max")),
}
_DIFFERENCES = {"1": "linear", "2": "quadratic"}
_VOI_TYPES = ("TARGET", "OAR", "EXTERNAL", "HELPER")


def read_matrad(path: Path) -> Case:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About MATLAB objects, which are named below.
            contents = read_mat(path, variable_names=["ct", "cst"])
    except Exception as error:
        raise InputError(f"{path} cannot be read as a MATLAB file: {error}") from error
    if "ct" not in contents or "cst" not in contents:
        raise InputError(f"{path} must hold the variables 'ct' and 'cst'.")
    rows = list(contents["cst"])
    if len(rows) > 1 and isinstance(rows[1], str):  # One structure, squeezed to a single row.
        rows = [rows]
    ct = validate_ct(contents["ct"])
    check_size(ct.size[::-1], len(rows))

    read = [
        [pair for entry in _entries(row[5:]) for pair in _read(entry, str(row[1]))] for row in rows
    ]
    # matRad marks every ordinary objective "none". That is a choice only beside a robust one.
    chosen = any(mode != "nominal" for own in read for _, mode in own)
    cst = validate_cst([[*row[:2], _voi_type(row), *row[3:5]] for row in rows], ct)
    for voi, own in zip(cst.vois, read, strict=True):
        voi.objectives = [
            RobustObjective(objective=o, mode=mode) if chosen else o for o, mode in own
        ]
    return Case(path.stem, ct, cst)


def _voi_type(row: list[Any]) -> str:
    if str(row[2]) in _VOI_TYPES:
        return str(row[2])
    notify(f"Structure {row[1]!r} has the matRad type {row[2]!r}, and is read as a HELPER.")
    return "HELPER"


def _entries(cell: Any) -> Iterator[Any]:
    """Yield the objectives in a cell, however MATLAB nested them."""
    if isinstance(cell, dict):
        kinds = cell.get("className", cell.get("type"))
        if isinstance(kinds, list):  # An array of structs comes as a struct of arrays.
            yield from ({key: values[n] for key, values in cell.items()} for n in range(len(kinds)))
        elif cell:
            yield cell
    elif isinstance(cell, list | tuple) or (type(cell) is np.ndarray and cell.dtype.names is None):
        for part in cell.ravel() if isinstance(cell, np.ndarray) else cell:
            yield from _entries(part)
    elif cell is not None:
        yield cell


def _read(entry: Any, structure: str) -> list[tuple[stock.Objective, str]]:
    """Return the objectives for one matRad entry, with their mode; name what cannot be read."""
    if not isinstance(entry, dict):
        notify(
            f"An objective of {structure!r} is a MATLAB object, which cannot be read; "
            "save it as a struct."
        )
        return []
    name = str(entry.get("className", entry.get("type", "without a class")))
    try:
        objectives = _convert(name.rpartition("matRad_")[2], entry)
    except (KeyError, IndexError, TypeError, ValueError):
        notify(
            f"The objective {name} of {structure!r}, "
            f"with the parameters {entry.get('parameters')}, "
            "has no counterpart here and is NOT part of the plan."
        )
        return []
    try:
        mode = mode_name(entry.get("robustness", "none"))
    except InputError:
        notify(
            f"The robustness {entry['robustness']!r} of {name} on {structure!r} has no counterpart "
            "here; the objective is read as if it had none."
        )
        mode = "nominal"
    return [(objective, mode) for objective in objectives]


def _convert(kind: str, entry: dict[str, Any]) -> list[stock.Objective]:
    # The toolkit saves a list that mixes numbers and words as padded strings.
    given = [str(value).strip() for value in np.ravel(np.array(entry["parameters"], dtype=object))]
    if kind == "MinMaxDose":
        least, most = float(given[0]), float(given[1])
        return [MinDoseConstraint(dose_gy=least)] * (least > 0) + (
            [MaxDoseConstraint(dose_gy=most)] if np.isfinite(most) else []
        )
    priority = float(entry["penalty"])
    if kind == "EUD" and len(given) == 3:  # Saved by the toolkit, with its own meaning of k.
        return [
            stock.EUD(
                priority=priority, eud_ref=float(given[0]), k=float(given[1]), f_diff=given[2]
            )
        ]
    if kind == "EUD":
        if float(given[1]) == 0:
            raise ValueError(kind)
        return [stock.EUD(priority=priority, eud_ref=float(given[0]), k=1 / float(given[1]))]
    if kind == "MeanDose":
        difference = given[1].removesuffix(".0").lower() if len(given) > 1 else "linear"
        return [
            stock.MeanDose(
                priority=priority,
                d_ref=float(given[0]),
                f_diff=_DIFFERENCES.get(difference, difference),
            )
        ]
    objective, names = _SAME[kind]
    return [objective(priority=priority, **{name: float(given[n]) for n, name in enumerate(names)})]
