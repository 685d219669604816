"""Scenario models: the common base, and the two that are given in millimetres."""

import itertools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, PrivateAttr, computed_field
from pyRadPlan.scenarios import NominalScenario, ScenarioModel
from scipy.special import chdtri

from ...core.arrays import Floats
from ...core.messages import InputError, explained, notify
from ...core.scenarios import NOMINAL, Scenario, ScenarioSet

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
Length = Annotated[float, Field(allow_inf_nan=False, ge=0, le=MAX_SHIFT_MM)]
Percent = Annotated[float, Field(allow_inf_nan=False, ge=0, le=MAX_RANGE_PERCENT)]
Directions = Annotated[
    Literal["axes", "edges", "corners", "all"], BeforeValidator(lambda given: str(given).lower())
]

#: How many axes a direction of each set moves along at once.
_MOVING_AXES = {"axes": (1,), "edges": (1, 2), "corners": (1, 3), "all": (1, 2, 3)}


def sigmas_to_95(dimensions: int) -> float:
    """Return the radius, in sigmas, that holds 95 % of a Gaussian."""
    return float(np.sqrt(chdtri(dimensions, 0.05)))


class ListedScenarios(ScenarioModel):
    """Fills the toolkit's scenario tables from a list of errors and their weights."""

    model_config = ConfigDict(extra="forbid")

    random_mm: Blur = 0.0
    _rotations_deg: Floats = PrivateAttr()

    def __init__(self, ct: Any = None, **settings: Any) -> None:
        with explained(type(self).__name__):
            super().__init__(ct, **settings)

    @abstractmethod
    def errors(self) -> tuple[Floats, Floats]:
        """Return rows of (shift, relative range, absolute range, rotation), and their weights."""

    def update_scenarios(self) -> Floats:
        if self.ct_scen_prob != [(0, 1.0)]:
            raise ValueError("several CT phases are not supported")
        rows, weights = self.errors()
        rows = rows + 0.0  # No negative zeros.
        _check_errors(rows)
        if 0 < (percent := 100 * np.abs(rows[:, 3]).max()) < _LEAST_USUAL_PERCENT:
            notify(f"The range error is only {percent:.2g} %. It is given in percent, as in 3.5.")
        if 0 < (angle := np.abs(rows[:, 5:]).max()) < _LEAST_USUAL_DEG:
            notify(f"The largest rotation is only {angle:.2g}. It is given in degrees.")
        shift_index = _first_seen(np.delete(rows, (3, 4), axis=1))
        range_index = _first_seen(rows[:, 3:5])
        ct_index = np.zeros(len(rows), dtype=int)
        self._ct_scen_ix = ct_index
        self._iso_shift, self._rel_range_shift, self._abs_range_shift = rows[:, :3], *rows.T[3:5]
        self._rotations_deg = rows[:, 5:]
        self._tot_num_scen = len(rows)
        self._tot_num_shift_scen = max(shift_index) + 1
        self._tot_num_range_scen = max(range_index) + 1
        self._scen_prob = self._scen_weight = weights / weights.sum()
        self._linear_mask = np.column_stack((ct_index, shift_index, range_index))
        self._scen_mask = np.zeros((1, self._tot_num_shift_scen, self._tot_num_range_scen), bool)
        self._scen_mask[0, shift_index, range_index] = True
        self._scen_for_prob = np.column_stack((ct_index, rows[:, [0, 1, 2, 4, 3]]))
        return self._scen_for_prob

    def extract_single_scenario(self, scen_num: int) -> ScenarioModel:
        scenario = scenario_set(self).listed[scen_num]
        if scenario.view != NOMINAL:
            raise InputError(
                "The toolkit's own engines know no rotations or random errors. Pass the plan "
                "through scenmargin_plugin.make_robust."
            )
        return single_scenario(scenario)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def max_rel_range_shift(self) -> float:
        """The largest relative range error. The base class returns the absolute one."""
        return float(self.rel_range_shift.max())


def _first_seen(rows: Floats) -> list[int]:
    """Number the distinct rows in the order in which they appear."""
    numbers: dict[tuple[float, ...], int] = {}
    return [numbers.setdefault(tuple(row), len(numbers)) for row in rows]


def _check_errors(rows: Floats) -> None:
    if len(rows) > MAX_SCENARIOS:
        raise ValueError(f"{len(rows)} scenarios are more than the limit of {MAX_SCENARIOS}")
    if not np.isfinite(rows).all():
        raise ValueError("every shift, rotation and range error must be a finite number")
    if np.abs(rows[:, :3]).max() > MAX_SHIFT_MM:
        raise ValueError(f"a shift is beyond the limit of {MAX_SHIFT_MM:g} mm")
    if 100 * np.abs(rows[:, 3]).max() > MAX_RANGE_PERCENT:
        raise ValueError(f"a range error is beyond the limit of {MAX_RANGE_PERCENT:g} %")
    if np.linalg.norm(rows[:, 5:], axis=1).max() > MAX_ROTATION_DEG:
        raise ValueError(f"a rotation is beyond the limit of {MAX_ROTATION_DEG:g} degrees")


class SetupScenarios(ListedScenarios):
    """The nominal scenario, and setup errors on the surface of a margin.

    Parameters
    ----------
    radius_mm : float, or 3 or 6 floats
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

    radius_mm: Radii
    directions: Directions = "edges"
    range_percent: Percent = 0.0
    rotation_deg: Turns = 0.0

    def __init__(
        self,
        radius_mm: float | Sequence[float],
        directions: Directions = "edges",
        range_percent: float = 0.0,
        rotation_deg: float | Sequence[float] = 0.0,
        random_mm: float = 0.0,
    ) -> None:
        super().__init__(
            radius_mm=radius_mm,
            directions=directions,
            range_percent=range_percent,
            rotation_deg=rotation_deg,
            random_mm=random_mm,
        )

    def errors(self) -> tuple[Floats, Floats]:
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
        return rows, np.exp(-0.5 * distances)


class ExplicitScenarios(ListedScenarios):
    """Scenarios given one by one.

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

    Notes
    -----
    The nominal scenario always comes first. It is moved there if it is in the list, and is added
    if it is not: with probability 0 where probabilities are given.
    """

    name: ClassVar[str] = "Explicit Scenarios"
    short_name: ClassVar[str] = "explicitScen"

    iso_shifts_mm: tuple[tuple[float, float, float], ...] = Field(min_length=1)
    range_percent: tuple[float, ...] | None = None
    probabilities: tuple[Annotated[float, Field(allow_inf_nan=False, ge=0)], ...] | None = None
    rotation_deg: tuple[tuple[float, float, float], ...] | None = None

    def __init__(
        self,
        iso_shifts_mm: Any,
        range_percent: Any = None,
        probabilities: Any = None,
        rotation_deg: Any = None,
        random_mm: float = 0.0,
    ) -> None:
        super().__init__(
            iso_shifts_mm=iso_shifts_mm,
            range_percent=range_percent,
            probabilities=probabilities,
            rotation_deg=rotation_deg,
            random_mm=random_mm,
        )

    def errors(self) -> tuple[Floats, Floats]:
        count = len(self.iso_shifts_mm)
        ranges = np.zeros(count) if self.range_percent is None else np.array(self.range_percent)
        weights = np.ones(count) if self.probabilities is None else np.array(self.probabilities)
        turns = np.zeros((count, 3)) if self.rotation_deg is None else self.rotation_deg
        if {len(ranges), len(weights), len(turns)} != {count}:
            raise ValueError(
                f"range_percent, probabilities and rotation_deg need one value for each of {count} "
                "shifts"
            )
        if not weights.any():
            raise ValueError("the probabilities are all 0")
        rows = np.column_stack((self.iso_shifts_mm, ranges / 100, np.zeros(count), turns))
        if rows.any(axis=1).all():
            rows = np.vstack((np.zeros(8), rows))
            weights = np.append(float(self.probabilities is None), weights)
        nominal = int(np.argmin(rows.any(axis=1)))
        order = [nominal, *range(nominal), *range(nominal + 1, len(rows))]
        return rows[order], weights[order]


def scenario_set(model: ScenarioModel) -> ScenarioSet:
    """Read any of the toolkit's scenario models."""
    if model.num_of_ct_scen != 1:
        raise InputError("The scenario model has several CT phases, which are not supported.")
    rows = np.column_stack((model.iso_shift, model.rel_range_shift, model.abs_range_shift))
    random_mm = 0.0
    if isinstance(model, ListedScenarios):
        rows, random_mm = np.hstack((rows, model._rotations_deg)), model.random_mm
    scenarios = tuple(Scenario.from_row(row, random_mm) for row in rows)
    if scenarios[0] != Scenario(random_mm=random_mm):
        raise InputError(f"The first scenario of {type(model).__name__} must be the nominal one.")
    weights = np.asarray(model.scen_weight, dtype=np.float64)
    return ScenarioSet(scenarios, weights / weights.sum())


def single_scenario(scenario: Scenario) -> ScenarioModel:
    """Return a model of one scenario, which is all that the toolkit's engines can take."""
    model = NominalScenario()
    model._iso_shift = np.array([scenario.iso_shift_mm])
    model._rel_range_shift = np.array([scenario.range_rel])
    model._abs_range_shift = np.array([scenario.range_abs_mm])
    return model
