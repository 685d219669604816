"""The scenarios that plans are judged on, most of which they have not been optimised for."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.scenarios import ScenarioModel

from ..model.scenarios import NOMINAL, ZERO, Scenario
from ..runtime.arrays import Floats
from ..text.messages import InputError
from ..toolkit.scenarios.models import (
    ExplicitScenarios,
    SetupScenarios,
    explicit_settings,
    gaussian_errors,
    sigmas_to_95,
)
from ..toolkit.scenarios.sets import MAX_SCENARIOS, scenario_set
from ..toolkit.stf import rotation_of

Radius = float | Sequence[float]

#: The errors for a plan that was made with none.
USUAL_SETUP_MM, USUAL_RANGE_PERCENT = 3.0, 3.5
_FALLBACK_SAMPLES = 20

#: Unseen shifts across each beam, for how many beams, and over the sphere.
_RING, _MOST_RINGS, _SPHERE = 12, 3, 16

#: Beams within 10 degrees of one line share a ring.
_SAME_AXIS = np.cos(np.radians(10))

_DIAGONALS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))


class Sigmas(NamedTuple):
    """The standard deviations of Gaussian errors. A course's setting has the same name."""

    systematic_mm: Floats
    range_sd_percent: float
    rotation_deg: Floats
    random_mm: float
    range_sd_mm: float


class Errors(NamedTuple):
    """The size of each kind of error."""

    setup_mm: Radius
    range_percent: float
    rotation_deg: Radius = 0.0
    random_mm: float = 0.0
    #: A range error that does not grow with depth.
    range_mm: float = 0.0

    @classmethod
    def of(cls, model: ScenarioModel) -> "Errors":
        """Return those that a plan was made for, or the usual ones if it was made with none."""
        if set(planned := errors_of(model)) == {NOMINAL}:
            return cls(USUAL_SETUP_MM, USUAL_RANGE_PERCENT)
        if isinstance(model, SetupScenarios):
            return cls(model.radius_mm, model.range_percent, model.rotation_deg, model.random_mm)
        largest = (np.abs(sizes).max(axis=0).tolist() for sizes in zip(*planned, strict=True))
        setup_mm, relative, range_mm, rotation_deg, random_mm, _ = largest
        return cls(setup_mm, 100 * relative, rotation_deg, random_mm, range_mm)

    def sigmas(self) -> Sigmas:
        """Return the Gaussians of which 95 % of the errors are within these sizes."""
        model = scenario_set(SetupScenarios(self.setup_mm, "axes", *self[1:4]))
        shifts, turns = (
            (sizes := np.abs(vectors).max(axis=0)) / sigmas_to_95(int(np.count_nonzero(sizes)) or 1)
            for vectors in (model.displacements_mm, model.rotations_deg)
        )
        percent, range_mm = (size / sigmas_to_95(1) for size in (self.range_percent, self.range_mm))
        return Sigmas(shifts, percent, turns, self.random_mm, range_mm)

    def preset(self) -> list[Scenario]:
        model = SetupScenarios(self.setup_mm, "corners", *self[1:4])
        return self.with_shifts(_shifts_mm(model)[1:])

    def with_shifts(self, shifts: Floats) -> list[Scenario]:
        """Return each shift with either range error, and with the diagonal rotations in turn."""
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


def errors_of(model: ScenarioModel) -> list[Scenario]:
    """Return a model's distinct errors, whichever CT phases it has them on."""
    return list(dict.fromkeys(s._replace(image=0) for s in scenario_set(model).scenarios))


def _shifts_mm(model: ScenarioModel) -> Floats:
    return np.array(list(dict.fromkeys(s.iso_shift_mm for s in errors_of(model))))


class Judging(NamedTuple):
    """The errors that a study's plans are judged under."""

    #: The size of the unseen scenarios.
    errors: Errors
    #: Those of the simulated courses' `Sigmas` that do not follow from `errors`.
    course_sigmas: dict[str, Any]
    #: Scenarios that the user has chosen.
    chosen: Sequence[Scenario] = ()
    #: False if those take the place of the plan's own and the unseen ones.
    with_default: bool = True

    def scenarios(self, model: ScenarioModel, stf: SteeringInformation) -> list[Scenario]:
        """Return the distinct ones for a plan that was made with some model, the nominal first."""
        default = default_scenarios(model, stf, self.errors) if self.with_default else []
        return list(dict.fromkeys([NOMINAL, *default, *self.chosen]))


def preset_scenarios(
    setup_mm: Radius = 3.0,
    range_percent: float = 3.5,
    rotation_deg: Radius = 0.0,
    random_mm: float = 0.0,
) -> ScenarioModel:
    """Return the nominal scenario and 28 more: 14 shifts, each with undershoot and overshoot.

    The shifts run along the axes and the body diagonals. With no range error there are 14. They
    take turns with the rotations by `rotation_deg` about the eight diagonals.
    """
    errors = Errors(setup_mm, range_percent, rotation_deg, random_mm).preset()[1:]
    return ExplicitScenarios(**explicit_settings(errors))


def random_errors(
    count: int,
    setup_mm: Radius = 3.0,
    range_percent: float = 3.5,
    seed: int = 0,
    rotation_deg: Radius = 0.0,
    random_mm: float = 0.0,
) -> ScenarioModel:
    """Return the nominal scenario and `count` Gaussian errors.

    95 % of the shifts lie within `setup_mm`, and so with the range errors and the rotations.
    """
    errors = Errors(setup_mm, range_percent, rotation_deg, random_mm).drawn(count, seed)
    return ExplicitScenarios(**explicit_settings(errors))


def default_scenarios(
    model: ScenarioModel, stf: SteeringInformation, errors: Errors
) -> list[Scenario]:
    """Return the scenarios that a plan was made for, and unseen ones that are as hard.

    The preset alone is too easy: a beam feels only the part of a shift that lies across it, and a
    diagonal has little along any one axis. So full-length shifts follow, all round each beam and
    all over the sphere. Where the plan has seen all of them, random errors take their place.
    """
    planned = [NOMINAL, *errors_of(model)]
    unseen = errors.preset() + errors.with_shifts(_full_length(_directions(stf), errors.setup_mm))
    if set(unseen) <= set(planned):
        unseen += errors.drawn(_FALLBACK_SAMPLES)
    return list(dict.fromkeys([*planned, *unseen]))


def _directions(stf: SteeringInformation) -> Floats:
    """Return a ring of unit vectors across each ion beam, and a Fibonacci lattice of the sphere.

    A photon dose stays put, so no direction is harder for lying across a beam.
    """
    rotations: list[Floats] = []
    for rotation in (rotation_of(beam) for beam in stf.beams if beam.radiation_mode != "photons"):
        if all(abs(rotation[:, 1] @ other[:, 1]) < _SAME_AXIS for other in rotations):
            rotations.append(rotation)
    # Off the beam's own axes and diagonals, which plans are commonly optimised for.
    turns = 2 * np.pi * (np.arange(_RING) + 0.25) / _RING
    ring = np.column_stack((np.cos(turns), 0 * turns, np.sin(turns)))
    heights = 1 - (2 * np.arange(_SPHERE) + 1) / _SPHERE
    turns, radii = np.pi * (3 - np.sqrt(5)) * (np.arange(_SPHERE) + 0.5), np.sqrt(1 - heights**2)
    sphere = np.column_stack((radii * np.cos(turns), radii * np.sin(turns), heights))
    return np.vstack([*(ring @ rotation.T for rotation in rotations[:_MOST_RINGS]), sphere])


def _full_length(directions: Floats, setup_mm: Radius) -> Floats:
    """Return shifts on the surface of a margin. They have no part along which its radius is 0."""
    axes = _shifts_mm(SetupScenarios(setup_mm, "axes"))
    reach = np.where(directions < 0, -axes.min(axis=0), axes.max(axis=0))
    directions = np.round(directions, 12) * (reach > 0)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return (reach * directions)[lengths[:, 0] > 0] / lengths[lengths[:, 0] > 0]
