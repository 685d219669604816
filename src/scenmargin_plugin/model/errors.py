"""From the sizes of errors to scenarios."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ..runtime.arrays import Floats
from ..text.messages import InputError
from .error_limits import MAX_SCENARIOS, check_count, check_errors, mention_odd_sizes
from .images import FurtherImages
from .scenarios import NOMINAL, ZERO, Scenario, ScenarioSet

Radius = float | Sequence[float]

#: The errors for a plan that was made with none.
USUAL_SETUP_MM = 3.0
USUAL_RANGE_PERCENT = 3.5
#: How many axes a direction of each set moves along at once.
_MOVING_AXES = {"axes": (1,), "edges": (1, 2), "corners": (1, 3), "all": (1, 2, 3)}
_DIAGONALS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))


def sigmas_to_95(dimensions: int) -> float:
    """Return the radius, in sigmas, that holds 95 % of a Gaussian."""
    return float(np.sqrt(chdtri(dimensions, 0.05)))


class Sigmas(NamedTuple):
    """The standard deviations of Gaussian errors. A course's setting has the same name."""

    systematic_mm: Floats
    range_sd_percent: float
    rotation_deg: Floats
    random_mm: float
    range_sd_mm: float


class ErrorSizes(NamedTuple):
    """The size of each kind of error, within which 95 % of them lie."""

    #: One radius; one for each of x, y and z; or one for each of -x, +x, -y, +y, -z and +z.
    setup_mm: Radius
    range_percent: float
    rotation_deg: Radius = 0.0
    #: This one is a standard deviation.
    random_mm: float = 0.0
    #: A range error that does not grow with depth.
    range_mm: float = 0.0

    @classmethod
    def largest_in(cls, errors: ScenarioSet) -> "ErrorSizes":
        return cls(
            np.abs(errors.displacements_mm).max(axis=0).tolist(),
            errors.largest_range_percent,
            np.abs(errors.rotations_deg).max(axis=0).tolist(),
            errors.random_mm,
            max(abs(scenario.range_abs_mm) for scenario in errors.scenarios),
        )

    def on_margin(self, directions: str) -> ScenarioSet:
        """Return no shift and those on the margin's surface, each with each range error and turn.

        The probabilities are the Gaussian's densities there.
        """
        shifts = np.vstack((ZERO, _surface_shifts(self.setup_mm, directions)))
        ranges = np.array([0, -1, 1] if self.range_percent else [0]) * self.range_percent / 100
        axes = np.diag(np.broadcast_to(self.rotation_deg, 3))
        about_axes = [
            np.zeros(3),
            *(sign * axis for axis in axes if axis.any() for sign in (-1, 1)),
        ]
        crossed = itertools.product(about_axes, ranges, shifts)
        turns, ranges, shifts = map(np.array, zip(*crossed, strict=True))
        squared_sigmas = np.zeros(len(ranges))
        for kind in (shifts, ranges[:, None], turns):
            squared_sigmas += _sigmas_to_95_of(kind.any(axis=0)) ** 2 * kind.any(axis=1)
        rows = np.column_stack((shifts, ranges, np.zeros(len(ranges)), turns))
        scenarios = (Scenario.from_row(row, self.random_mm) for row in rows)
        errors = ScenarioSet.of(scenarios, np.exp(-0.5 * squared_sigmas))
        check_errors(errors)
        mention_odd_sizes(errors)
        return errors

    def sigmas(self) -> Sigmas:
        shifts = _radii_mm(self.setup_mm).max(axis=1)
        turns = np.broadcast_to(self.rotation_deg, 3)
        return Sigmas(
            shifts / _sigmas_to_95_of(shifts),
            self.range_percent / sigmas_to_95(1),
            turns / _sigmas_to_95_of(turns),
            self.random_mm,
            self.range_mm / sigmas_to_95(1),
        )

    def preset(self) -> list[Scenario]:
        """Return the nominal scenario, and those along the axes and the body diagonals."""
        return self._with_shifts(_surface_shifts(self.setup_mm, "corners"))

    def along(self, directions: Floats) -> list[Scenario]:
        """Return the nominal scenario, and those of full length along some (n, 3) directions."""
        return self._with_shifts(_full_length(directions, self.setup_mm))

    def _with_shifts(self, shifts: Floats) -> list[Scenario]:
        """Give each shift either range error, and the diagonal rotations in turn."""
        signs = (-1, 1) if self.range_percent or self.range_mm else (0,)
        ranges = np.outer(signs, (self.range_percent / 100, self.range_mm))
        rows = [(*s, *error) for error in ranges for s in (shifts if len(shifts) else [ZERO])]
        turns = _full_length(_DIAGONALS, self.rotation_deg)
        count = max(len(rows), len(turns))
        table = np.hstack((np.resize(rows, (count, 5)), np.resize(turns, (count, 3))))
        return [Scenario.from_row(row, self.random_mm) for row in (np.zeros(8), *table)]

    def drawn(self, count: int, seed: int = 0) -> list[Scenario]:
        if not 1 <= count < MAX_SCENARIOS:
            raise InputError(
                f"The number of random errors must be from 1 to {MAX_SCENARIOS - 1}, not {count}."
            )
        sigmas = self.sigmas()
        ranges = sigmas.range_sd_percent / 100, sigmas.range_sd_mm
        sds = np.array([*sigmas.systematic_mm, *ranges, *sigmas.rotation_deg])
        return gaussian_errors(count, seed, sds, self.random_mm)


class ErrorModel(NamedTuple):
    """The errors that a plan is made for."""

    scenarios: ScenarioSet
    sizes: ErrorSizes
    #: True if the scenarios say which image they are on. Else each image gets them.
    names_images: bool = False

    @property
    def judged_sizes(self) -> ErrorSizes:
        """The sizes that the plan is judged under: its own, or the usual ones if it has none."""
        if self.scenarios.errors == [NOMINAL]:
            return ErrorSizes(USUAL_SETUP_MM, USUAL_RANGE_PERCENT)
        return self.sizes

    def on(self, further: FurtherImages) -> ScenarioSet:
        """Return the scenarios of the planning CT and of its further images."""
        last = self.scenarios.images.max()
        if last > len(further.images):
            raise InputError(
                f"The scenarios name the CT phase {last}, but the phases are counted from 0 to "
                f"{len(further.images)}."
            )
        if self.names_images:
            return self.scenarios
        crossed = self.scenarios.on_images(len(further.images), further.share_errors)
        check_count(len(crossed))
        return crossed


def gaussian_errors(count: int, seed: int, sds: Floats, random_mm: float) -> list[Scenario]:
    """Return the nominal scenario and `count` samples. `sds` is a row of standard deviations."""
    # Rotations are drawn last, so that a seed's shifts and range errors do not depend on them.
    draw = np.random.default_rng(seed).standard_normal
    rows = np.hstack([draw((count + 1, columns)) for columns in (5, 3)]) * sds
    rows[0] = 0
    return [Scenario.from_row(row, random_mm) for row in rows]


def _sigmas_to_95_of(sizes: Any) -> float:
    return sigmas_to_95(max(int(np.count_nonzero(sizes)), 1))


def _radii_mm(setup_mm: Radius) -> Floats:
    """Return how far the patient moves along each axis, toward minus and toward plus: (3, 2)."""
    return np.repeat(np.asarray(setup_mm, float), 6 // np.size(setup_mm)).reshape(3, 2)


def _reach_mm(directions: Floats, setup_mm: Radius) -> Floats:
    """An isocentre shift toward minus is a displacement of the patient toward plus."""
    radii = _radii_mm(setup_mm)
    return np.where(directions < 0, radii[:, 1], radii[:, 0])


def _surface_shifts(setup_mm: Radius, directions: str) -> Floats:
    """Leave out each shift that has a part along which the radius is 0."""
    signs = np.array(
        [
            sign
            for count in _MOVING_AXES[directions]
            for axes in itertools.combinations(range(3), count)
            for sign in itertools.product(*((-1, 1) if a in axes else (0,) for a in range(3)))
        ]
    )
    reach = _reach_mm(signs, setup_mm)
    shifts = signs * reach / np.linalg.norm(signs, axis=1, keepdims=True)
    return shifts[((reach > 0) | (signs == 0)).all(axis=1)]


def _full_length(directions: Floats, setup_mm: Radius) -> Floats:
    """Return shifts on the surface of a margin. They have no part along which its radius is 0."""
    reach = _reach_mm(directions, setup_mm)
    directions = np.round(directions, 12) * (reach > 0)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return (reach * directions)[lengths[:, 0] > 0] / lengths[lengths[:, 0] > 0]
