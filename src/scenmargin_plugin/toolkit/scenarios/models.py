"""The two scenario models that are given in millimetres."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field
from pyRadPlan import scenarios as stock

from ...model.error_limits import (
    Blur,
    Percent,
    Radii,
    ShiftDirections,
    Turns,
    check_errors,
    mention_odd_sizes,
)
from ...model.errors import ErrorModel, ErrorSizes
from ...model.scenarios import Scenario, ScenarioSet
from ...text.messages import InputError, explained
from .sets import scenario_set, toolkit_set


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

    @property
    def sizes(self) -> ErrorSizes:
        return ErrorSizes(self.radius_mm, self.range_percent, self.rotation_deg, self.random_mm)

    def _generate(self) -> stock.ScenarioSet:
        errors = self.sizes.on_margin(self.directions)
        return toolkit_set(errors.scenarios, errors.probabilities)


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
        scenarios = (Scenario.from_row(row, self.random_mm) for row in rows[order])
        errors = ScenarioSet.of(scenarios, weights[order])
        check_errors(errors)
        mention_odd_sizes(errors)
        return toolkit_set(errors.scenarios, weights[order])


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


def error_model(model: stock.ScenarioModel) -> ErrorModel:
    errors = scenario_set(model)
    sizes = model.sizes if isinstance(model, SetupScenarios) else ErrorSizes.largest_in(errors)
    return ErrorModel(errors, sizes, bool(errors.images.any() or model.ct_phase.model_fields_set))
