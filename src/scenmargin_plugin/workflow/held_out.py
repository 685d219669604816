"""Scenarios to evaluate on, which a plan has not been optimised for."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.scenarios import ScenarioModel

from ..core.arrays import Floats
from ..core.messages import InputError
from ..core.scenarios import ZERO, Scenario
from ..toolkit.scenarios.matrad import RandomScenarios
from ..toolkit.scenarios.models import (
    MAX_SCENARIOS,
    ExplicitScenarios,
    SetupScenarios,
    scenario_set,
    sigmas_to_95,
)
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


class Errors(NamedTuple):
    """The sizes of a plan's errors, in the order in which `preset_scenarios` takes them."""

    setup_mm: Radius
    range_percent: float
    rotation_deg: Radius = 0.0
    random_mm: float = 0.0

    @classmethod
    def of(cls, model: ScenarioModel) -> "Errors":
        """Return those that a plan was made for, or the usual ones if it was made with none."""
        own = scenario_set(model)
        if not own.has_errors:
            return cls(USUAL_SETUP_MM, USUAL_RANGE_PERCENT)
        if isinstance(model, SetupScenarios):
            return cls(model.radius_mm, model.range_percent, model.rotation_deg, model.random_mm)
        setup_mm, rotation_deg = (
            np.abs(vectors).max(axis=0).tolist()
            for vectors in (own.displacements_mm, own.rotations_deg)
        )
        percent = float(100 * np.abs(model.rel_range_shift).max())
        return cls(setup_mm, percent, rotation_deg, own.random_mm)

    def overruled(self, **given: Any) -> "Errors":
        return self._replace(**{name: size for name, size in given.items() if size is not None})

    def deviations(self) -> tuple[Floats, float, Floats]:
        """Return the standard deviations of which 95 % of the errors are within these sizes."""
        model = scenario_set(SetupScenarios(self.setup_mm, "axes", *self[1:]))
        shifts, turns = (
            (sizes := np.abs(vectors).max(axis=0)) / sigmas_to_95(int(np.count_nonzero(sizes)) or 1)
            for vectors in (model.displacements_mm, model.rotations_deg)
        )
        return shifts, self.range_percent / sigmas_to_95(1), turns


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
    errors = Errors(setup_mm, range_percent, rotation_deg, random_mm)
    errors.deviations()  # Checks the sizes.
    return _combined(SetupScenarios(setup_mm, "corners").iso_shift[1:], errors)


def _combined(shifts: Floats, errors: Errors) -> ScenarioModel:
    """Return each shift with either range error, and with the diagonal rotations in turn."""
    ranges = dict.fromkeys((-errors.range_percent, errors.range_percent))
    rows = np.array([(*s, error) for error in ranges for s in (shifts if len(shifts) else [ZERO])])
    turns = _full_length(_DIAGONALS, errors.rotation_deg)
    count = max(len(rows), len(turns))
    rows, turns = np.resize(rows, (count, 4)), np.resize(turns, (count, 3))
    return ExplicitScenarios(rows[:, :3], rows[:, 3], None, turns, errors.random_mm)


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
    if not 1 <= count < MAX_SCENARIOS:
        raise InputError(
            f"The number of random errors must be from 1 to {MAX_SCENARIOS - 1}, not {count}."
        )
    shifts, percent, turns = Errors(setup_mm, range_percent, rotation_deg).deviations()
    return RandomScenarios(
        n_samples=count + 1,
        seed=seed,
        shift_sd=tuple(shifts),
        range_rel_sd=percent,
        range_abs_sd=0,
        rotation_deg=turns,
        random_mm=random_mm,
    )


def default_scenarios(
    model: ScenarioModel, stf: SteeringInformation, errors: Errors | None = None
) -> list[Scenario]:
    """Return a plan's own scenarios, and unseen ones of the same size that are as hard.

    The preset alone is too easy: a beam feels only the part of a shift that lies across it, and a
    diagonal has little along any one axis. So full-length shifts follow, all round each beam and
    all over the sphere. Where the plan has seen all of them, random errors take their place.
    """
    own, errors = scenario_set(model).with_nominal, errors or Errors.of(model)
    models = preset_scenarios(*errors), _combined(_full_length(_directions(stf), errors[0]), errors)
    others = [scenario for each in models for scenario in scenario_set(each).scenarios]
    if set(others) <= set(own):
        others += scenario_set(random_errors(_FALLBACK_SAMPLES, **errors._asdict())).scenarios
    return list(dict.fromkeys([*own, *others]))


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
    axes = SetupScenarios(setup_mm, "axes").iso_shift
    reach = np.where(directions < 0, -axes.min(axis=0), axes.max(axis=0))
    directions = np.round(directions, 12) * (reach > 0)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return (reach * directions)[lengths[:, 0] > 0] / lengths[lengths[:, 0] > 0]
