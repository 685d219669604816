"""How large errors may be, and the forms in which users give their sizes."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ..text.messages import InputError, notify
from .scenarios import ScenarioSet

MAX_SCENARIOS = 10_000
MAX_SHIFT_MM = 100.0
MAX_RANGE_PERCENT = 50.0
MAX_ROTATION_DEG = 90.0
MAX_RANDOM_MM = 20.0
#: A smaller range error was probably given as a fraction.
_LEAST_USUAL_PERCENT = 0.2
#: A smaller rotation was probably given in radians.
_LEAST_USUAL_DEG = 0.1


def _sizes(counts: tuple[int, ...], what: str, most: float, unit: str) -> BeforeValidator:
    """Take one size, or so many for the axes."""
    choices = ", ".join(map(str, (1, *counts[:-1]))) + f" or {counts[-1]}"

    def check(given: Any) -> float | tuple[float, ...]:
        try:
            sizes = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"must be {choices} numbers, not {given!r}") from None
        if sizes.shape not in [(), *zip(counts, strict=True)]:
            raise ValueError(f"must be {choices} numbers, not {given!r}")
        if not ((sizes >= 0) & (sizes <= most)).all():
            raise ValueError(f"{what} must be between 0 and {most:g} {unit}, not {given!r}")
        return tuple(sizes.tolist()) if sizes.ndim else float(sizes)

    return BeforeValidator(check)


Radii = Annotated[float | tuple[float, ...], _sizes((3, 6), "a radius", MAX_SHIFT_MM, "mm")]
Deviations = Annotated[float | tuple[float, ...], _sizes((3,), "an error", MAX_SHIFT_MM, "mm")]
Turns = Annotated[float | tuple[float, ...], _sizes((3,), "an angle", MAX_ROTATION_DEG, "degrees")]
Blur = Annotated[float, Field(allow_inf_nan=False, ge=0, le=MAX_RANDOM_MM)]
Percent = Annotated[float, Field(allow_inf_nan=False, ge=0, le=MAX_RANGE_PERCENT)]
ShiftDirections = Annotated[
    Literal["axes", "edges", "corners", "all"], BeforeValidator(lambda given: str(given).lower())
]


def check_errors(errors: ScenarioSet) -> None:
    if len(errors) > MAX_SCENARIOS:
        raise InputError(f"{len(errors)} scenarios are more than the limit of {MAX_SCENARIOS}.")
    if not np.isfinite([(*s.row, *s.rotation_deg) for s in errors.scenarios]).all():
        raise InputError("Every shift, rotation and range error must be a finite number.")
    if np.abs(errors.displacements_mm).max() > MAX_SHIFT_MM:
        raise InputError(f"A shift is beyond the limit of {MAX_SHIFT_MM:g} mm.")
    if errors.largest_range_percent > MAX_RANGE_PERCENT:
        raise InputError(f"A range error is beyond the limit of {MAX_RANGE_PERCENT:g} %.")
    if np.linalg.norm(errors.rotations_deg, axis=1).max() > MAX_ROTATION_DEG:
        raise InputError(f"A rotation is beyond the limit of {MAX_ROTATION_DEG:g} degrees.")


def mention_odd_sizes(errors: ScenarioSet) -> None:
    percent = errors.largest_range_percent
    if 0 < percent < _LEAST_USUAL_PERCENT:
        notify(f"The range error is only {percent:.2g} %. It is given in percent, as in 3.5.")
    angle = np.abs(errors.rotations_deg).max()
    if 0 < angle < _LEAST_USUAL_DEG:
        notify(f"The largest rotation is only {angle:.2g}. It is given in degrees.")


def check_count(n_scenarios: int) -> None:
    if n_scenarios > MAX_SCENARIOS:
        raise InputError(
            f"On all images, {n_scenarios:,} scenarios are more than the limit of "
            f"{MAX_SCENARIOS:,}. Set share_errors, or ask for fewer."
        )
