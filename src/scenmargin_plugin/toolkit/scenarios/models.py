"""The two scenario models that are given in millimetres."""

import itertools
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from pyRadPlan import scenarios as stock
from scipy.special import chdtri

from ...model.scenarios import Scenario
from ...runtime.arrays import Floats
from ...text.messages import InputError, explained, notify
from .sets import (
    MAX_RANDOM_MM,
    MAX_RANGE_PERCENT,
    MAX_ROTATION_DEG,
    MAX_SHIFT_MM,
    check_errors,
    toolkit_set,
)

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
Length = Annotated[float, Field(allow_inf_nan=False, ge=0, le=MAX_SHIFT_MM)]
Percent = Annotated[float, Field(allow_inf_nan=False, ge=0, le=MAX_RANGE_PERCENT)]
ShiftDirections = Annotated[
    Literal["axes", "edges", "corners", "all"], BeforeValidator(lambda given: str(given).lower())
]

#: How many axes a direction of each set moves along at once.
_MOVING_AXES = {"axes": (1,), "edges": (1, 2), "corners": (1, 3), "all": (1, 2, 3)}


def sigmas_to_95(dimensions: int) -> float:
    """Return the radius, in sigmas, that holds 95 % of a Gaussian."""
    return float(np.sqrt(chdtri(dimensions, 0.05)))


def _listed(rows: Floats, weights: Floats, random_mm: float) -> stock.ScenarioSet:
    """Return the set for rows of (shift, relative range, absolute range, rotation)."""
    check_errors(rows)
    mention_odd_sizes(rows)
    return toolkit_set([Scenario.from_row(row, random_mm) for row in rows], weights)


def mention_odd_sizes(rows: Floats) -> None:
    if 0 < (percent := 100 * np.abs(rows[:, 3]).max()) < _LEAST_USUAL_PERCENT:
        notify(f"The range error is only {percent:.2g} %. It is given in percent, as in 3.5.")
    if 0 < (angle := np.abs(rows[:, 5:]).max(initial=0)) < _LEAST_USUAL_DEG:
        notify(f"The largest rotation is only {angle:.2g}. It is given in degrees.")


class SetupScenarios(stock.ScenarioModel):
    """The nominal scenario, and setup errors on the surface of a margin.

    Parameters
    ----------
    radius_mm : float, or 3 or 6 floats, default 5
        The length of the shifts: one value, one for each of x, y and z, or one for each of -x, +x,
        -y, +y, -z and +z. These name the way that the patient moves, which is the side on which
        the margin grows. A radius of 0 leaves out every shift with a part in that direction.
    directions : {"edges", "axes", "corners", "all"}
        The axes and their pairs (18 shifts), the axes (6), the axes and body diagonals (14), or
        all of these (26).
    range_percent : float
        If not 0, each setup scenario comes with no range error, overshoot and undershoot.
    rotation_deg : float or 3 floats
        If not 0, each of those comes unturned, and turned by this angle either way about x, y and
        z through the isocentre: seven times as many. An angle of 0 leaves its axis out.
    random_mm : float
        The standard deviation, along each axis, of the setup error from fraction to fraction. It
        blurs the dose of every scenario.

    Notes
    -----
    Probabilities are Gaussian, with 95 % of the setup errors inside the radius and 95 % of the
    range errors and rotations inside their sizes, normalised over the set.
    """

    name: ClassVar[str] = "Setup Scenarios"
    short_name: ClassVar[str] = "setupScen"

    model_config = ConfigDict(extra="forbid", alias_generator=None)

    # The base class has these as settings, for its Gaussian models.
    setup: ClassVar[Any] = stock.SetupUncertainty()
    range: ClassVar[Any] = stock.RangeUncertainty()
    ct_phase: ClassVar[Any] = stock.CTPhaseUncertainty()
    wc_sigma: ClassVar[float] = 1.0
    distribution: Annotated[Literal["independent_gaussian"], Field(exclude=True)] = (
        "independent_gaussian"
    )

    radius_mm: Radii = 5.0
    directions: ShiftDirections = "edges"
    range_percent: Percent = 0.0
    rotation_deg: Turns = 0.0
    random_mm: Blur = 0.0

    def __init__(
        self,
        radius_mm: float | Sequence[float] = 5.0,
        directions: ShiftDirections = "edges",
        range_percent: float = 0.0,
        rotation_deg: float | Sequence[float] = 0.0,
        random_mm: float = 0.0,
        **others: Any,
    ) -> None:
        with explained("SetupScenarios"):
            super().__init__(
                radius_mm=radius_mm,
                directions=directions,
                range_percent=range_percent,
                rotation_deg=rotation_deg,
                random_mm=random_mm,
                **others,
            )
        self.scenarios()  # Its notices come now, and once.

    def to_matrad(self, context: str = "mat-file") -> dict[str, Any]:
        raise InputError("matRad has no model like SetupScenarios. Save the plan with 'wcScen'.")

    def _generate(self) -> stock.ScenarioSet:
        radii = np.repeat(self.radius_mm, 6 // np.size(self.radius_mm)).reshape(3, 2)
        signs = np.array(
            [
                sign
                for count in _MOVING_AXES[self.directions]
                for axes in itertools.combinations(range(3), count)
                for sign in itertools.product(*((-1, 1) if a in axes else (0,) for a in range(3)))
            ]
        )
        # An isocentre shift toward minus is a displacement of the patient toward plus.
        reach = np.where(signs < 0, radii[:, 1], radii[:, 0])
        shifts = signs * reach / np.linalg.norm(signs, axis=1, keepdims=True)
        shifts = np.vstack((np.zeros(3), shifts[((reach > 0) | (signs == 0)).all(axis=1)]))
        ranges = np.array([0, -1, 1] if self.range_percent else [0]) * self.range_percent / 100
        axes = np.diag(np.broadcast_to(self.rotation_deg, 3))
        turns = [np.zeros(3), *(sign * axis for axis in axes if axis.any() for sign in (-1, 1))]
        rows = np.array([(*s, error, 0, *t) for t in turns for error in ranges for s in shifts])
        distances = sum(
            sigmas_to_95(max(int(kind.any(axis=0).sum()), 1)) ** 2 * kind.any(axis=1)
            for kind in np.split(rows, (3, 5), axis=1)
        )
        return _listed(rows, np.exp(-0.5 * distances), self.random_mm)


class _ErrorList(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    iso_shifts_mm: tuple[tuple[float, float, float], ...] = Field(min_length=1)
    range_percent: tuple[float, ...] | None
    probabilities: tuple[Annotated[float, Field(ge=0)], ...] | None
    rotation_deg: tuple[tuple[float, float, float], ...] | None
    random_mm: Blur
    range_mm: tuple[float, ...] | None

    def listed(self) -> stock.ScenarioSet:
        count = len(self.iso_shifts_mm)
        percent, range_mm = (
            np.zeros(count) if given is None else np.array(given)
            for given in (self.range_percent, self.range_mm)
        )
        weights = np.ones(count) if self.probabilities is None else np.array(self.probabilities)
        turns = np.zeros((count, 3)) if self.rotation_deg is None else self.rotation_deg
        if {len(percent), len(range_mm), len(weights), len(turns)} != {count}:
            raise InputError(
                "The range errors, probabilities and rotations need one value for each of "
                f"{count} shifts."
            )
        if not weights.any():
            raise InputError("The probabilities are all 0.")
        rows = np.column_stack((self.iso_shifts_mm, percent / 100, range_mm, turns))
        if rows.any(axis=1).all():
            rows = np.vstack((np.zeros(8), rows))
            weights = np.append(float(self.probabilities is None), weights)
        nominal = int(np.argmin(rows.any(axis=1)))
        order = [nominal, *range(nominal), *range(nominal + 1, len(rows))]
        return _listed(rows[order], weights[order], self.random_mm)


class ExplicitScenarios(stock.ExplicitScenarioModel):
    """The toolkit's explicit model, from lists of errors.

    Parameters
    ----------
    iso_shifts_mm : array of shape (n, 3)
        Isocentre shifts in LPS. The patient moves the opposite way.
    range_percent : n floats, optional
        Each scenario's range error; a positive one is an undershoot.
    probabilities : n floats, optional
        They are normalised; by default all are equal.
    rotation_deg : array of shape (n, 3), optional
        The patient turns about each vector through the isocentre, by its length, right-handed and
        before the shift.
    random_mm : float
        As in `SetupScenarios`.
    range_mm : n floats, optional
        A further range error that does not grow with depth.

    Notes
    -----
    The nominal scenario always comes first. It is moved there if it is in the list, and is added
    if it is not: with probability 0 where probabilities are given.
    """

    def __init__(
        self,
        iso_shifts_mm: Any,
        range_percent: Any = None,
        probabilities: Any = None,
        rotation_deg: Any = None,
        random_mm: float = 0.0,
        range_mm: Any = None,
    ) -> None:
        with explained("ExplicitScenarios"):
            errors = _ErrorList(
                iso_shifts_mm=iso_shifts_mm,
                range_percent=range_percent,
                probabilities=probabilities,
                rotation_deg=rotation_deg,
                random_mm=random_mm,
                range_mm=range_mm,
            )
        super().__init__(scenario_set=errors.listed())


def explicit_settings(scenarios: Sequence[Scenario]) -> dict[str, Any]:
    """Return the arguments of `ExplicitScenarios` that give these scenarios."""
    shifts, relative, absolute, turns, random_mm, images = map(
        np.array, zip(*scenarios, strict=True)
    )
    if images.any():
        raise InputError("These scenarios cannot name CT phases. Give those as images.")
    errors = {
        "range_percent": np.round(100 * relative, 10),
        "range_mm": absolute,
        "rotation_deg": turns,
        "random_mm": random_mm[0],
    }
    given = {name: values.tolist() for name, values in errors.items() if values.any()}
    return {"iso_shifts_mm": shifts.tolist(), **given}


def gaussian_errors(count: int, seed: int, sds: Floats, random_mm: float) -> list[Scenario]:
    """Return the nominal scenario and `count` samples. `sds` is a row of standard deviations."""
    # Rotations are drawn last, so that a seed's shifts and range errors do not depend on them.
    draw = np.random.default_rng(seed).standard_normal
    rows = np.hstack([draw((count + 1, columns)) for columns in (5, 3)]) * sds
    rows[0] = 0
    return [Scenario.from_row(row, random_mm) for row in rows]
