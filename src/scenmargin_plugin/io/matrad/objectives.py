"""matRad's objectives and constraints, old and new, as the toolkit's."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyRadPlan.optimization import objectives as stock

from ...objectives.modes import mode_name
from ...text.messages import InputError, notify
from ...toolkit.objectives.classes import MaxDoseConstraint, MinDoseConstraint

#: matRad's classes whose parameters are the toolkit's, in the same order.
_SAME = {
    "SquaredDeviation": (stock.SquaredDeviation, ("d_ref",)),
    "SquaredOverdosing": (stock.SquaredOverdosing, ("d_max",)),
    "SquaredUnderdosing": (stock.SquaredUnderdosing, ("d_min",)),
    "MinDVH": (stock.MinDVH, ("d", "v_min")),
    "MaxDVH": (stock.MaxDVH, ("d", "v_max")),
}
_DIFFERENCES = {"1": "linear", "2": "quadratic"}

#: The types of matRad 2, as today's class and its parameters: the name of a field, or a number.
_OLD: dict[str, tuple[str, tuple[str | float, ...]]] = {
    "square deviation": ("SquaredDeviation", ("dose",)),
    "square overdosing": ("SquaredOverdosing", ("dose",)),
    "square underdosing": ("SquaredUnderdosing", ("dose",)),
    "min DVH objective": ("MinDVH", ("dose", "volume")),
    "max DVH objective": ("MaxDVH", ("dose", "volume")),
    "mean": ("MeanDose", ("dose",)),
    "EUD": ("EUD", ("dose", "EUD")),
    "min dose constraint": ("MinMaxDose", ("dose", np.inf)),
    "max dose constraint": ("MinMaxDose", (0, "dose")),
}


class Fractions(NamedTuple):
    number: int
    #: True if the file gives the number.
    known: bool


def read_objectives(
    cell: Any, structure: str, fractions: Fractions
) -> list[tuple[stock.Objective, str]]:
    """Return the objectives in a structure's cell, each with its mode."""
    return [pair for entry in _entries(cell) for pair in _read(entry, structure, fractions)]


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


def _read(entry: Any, structure: str, fractions: Fractions) -> list[tuple[stock.Objective, str]]:
    """Return the objectives for one matRad entry, with their mode; name what cannot be read."""
    if not isinstance(entry, dict):
        notify(
            f"An objective of {structure!r} is a MATLAB object, which cannot be read; "
            "save it as a struct."
        )
        return []
    name = str(entry.get("className", entry.get("type", "without a class")))
    try:
        kind, given = _class_and_parameters(name, entry)
        objectives = _convert(kind, given, entry)
    except (KeyError, IndexError, TypeError, ValueError):
        notify(
            f"The objective {name} of {structure!r} has no counterpart here, or parameters that "
            "cannot be used, and is NOT part of the plan."
        )
        return []
    if kind == "MeanDose" and given[1:2] in ([], ["1"]):
        objectives = [_for_the_course(objectives[0], structure, fractions)]
    try:
        mode = mode_name(
            str(entry["robustness"]) if np.size(entry.get("robustness", [])) else "none"
        )
    except InputError:
        notify(
            f"The robustness {entry['robustness']!r} of {name} on {structure!r} has no counterpart "
            "here; the objective is read as if it had none."
        )
        mode = "nominal"
    return [(objective, mode) for objective in objectives]


def _for_the_course(mean: stock.MeanDose, structure: str, fractions: Fractions) -> stock.MeanDose:
    """matRad optimises one fraction. A course of n makes squares n² times as large, but this n."""
    source = "the file's pln" if fractions.known else "the setting fractions; the file has no pln"
    notify(
        f"The linear MeanDose of {structure!r} gets {fractions.number} times its penalty, which "
        f"keeps matRad's balance at {fractions.number} fractions (from {source})."
    )
    return mean.model_copy(update={"priority": mean.priority * fractions.number})


def _class_and_parameters(name: str, entry: dict[str, Any]) -> tuple[str, list[str]]:
    if "className" in entry:
        kind = name.rpartition("matRad_")[2]
        values = list(np.ravel(np.array(entry.get("parameters", []), dtype=object)))
    else:
        kind, fields = _OLD[name]
        values = [
            entry.get(source, np.nan) if isinstance(source, str) else source for source in fields
        ]
    # A mean or an EUD once had no reference dose.
    if kind in ("MeanDose", "EUD") and not (values and np.isfinite(np.float64(values[0])).any()):
        values[:1] = [0]
    # The toolkit saves a list that mixes numbers and words as padded strings.
    return kind, [str(value).strip().removesuffix(".0") for value in values]


def _convert(kind: str, given: list[str], entry: dict[str, Any]) -> list[stock.Objective]:
    if kind == "MinMaxDose":
        least, most = float(given[0]), float(given[1])
        return [MinDoseConstraint(dose_gy=least)] * (least > 0) + (
            [MaxDoseConstraint(dose_gy=most)] if np.isfinite(most) else []
        )
    priority = float(entry["penalty"])
    if kind == "EUD" and len(given) == 3:  # Saved by the toolkit, with its own meaning of k.
        numbers = {"eud_ref": float(given[0]), "k": float(given[1])}
        return [
            stock.EUD(priority=priority, f_diff=_DIFFERENCES.get(given[2], given[2]), **numbers)
        ]
    if kind == "EUD":
        if float(given[1]) == 0:
            raise ValueError(kind)
        return [stock.EUD(priority=priority, eud_ref=float(given[0]), k=1 / float(given[1]))]
    if kind == "MeanDose":
        difference = given[1].lower() if len(given) > 1 else "linear"
        return [
            stock.MeanDose(
                priority=priority,
                d_ref=float(given[0]),
                f_diff=_DIFFERENCES.get(difference, difference),
            )
        ]
    objective, names = _SAME[kind]
    return [objective(priority=priority, **{name: float(given[n]) for n, name in enumerate(names)})]
