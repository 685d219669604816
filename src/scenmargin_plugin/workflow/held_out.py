"""Scenarios to evaluate on, which a plan has not been optimised for."""

from collections.abc import Sequence

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.scenarios import ScenarioModel

from ..core.arrays import Floats
from ..core.messages import InputError
from ..core.scenarios import Scenario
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


def preset_scenarios(setup_mm: Radius = 3.0, range_percent: float = 3.5) -> ScenarioModel:
    """Return the nominal scenario and 28 more: 14 shifts, each with undershoot and overshoot.

    The shifts run along the axes and the body diagonals. With no range error there are 14.
    """
    shifts = SetupScenarios(setup_mm, "corners", range_percent)
    rows = np.column_stack((shifts.iso_shift, 100 * shifts.rel_range_shift))
    wanted = (rows[:, :3].any(axis=1) | (not np.any(setup_mm))) & (
        (rows[:, 3] != 0) | (not range_percent)
    )
    return ExplicitScenarios(rows[wanted, :3], rows[wanted, 3])


def random_errors(
    count: int, setup_mm: Radius = 3.0, range_percent: float = 3.5, seed: int = 0
) -> ScenarioModel:
    """Return the nominal scenario and `count` Gaussian errors.

    95 % of the shifts lie within `setup_mm`, and 95 % of the range errors within `range_percent`.
    """
    if not 1 <= count < MAX_SCENARIOS:
        raise InputError(
            f"The number of random errors must be from 1 to {MAX_SCENARIOS - 1}, not {count}."
        )
    radii = np.abs(SetupScenarios(setup_mm, "axes", range_percent).iso_shift).max(axis=0)
    return RandomScenarios(
        n_samples=count + 1,
        seed=seed,
        shift_sd=tuple(radii / sigmas_to_95(int(np.count_nonzero(radii)) or 1)),
        range_rel_sd=range_percent / sigmas_to_95(1),
        range_abs_sd=0,
    )


def error_sizes(model: ScenarioModel) -> tuple[Radius, float]:
    """Return the setup radius and range error that a plan was made for."""
    if len(set(scenario_set(model).scenarios)) == 1:
        return USUAL_SETUP_MM, USUAL_RANGE_PERCENT
    if isinstance(model, SetupScenarios):
        return model.radius_mm, model.range_percent
    return np.abs(model.iso_shift).max(axis=0).tolist(), float(
        100 * np.abs(model.rel_range_shift).max()
    )


def default_scenarios(model: ScenarioModel, stf: SteeringInformation) -> list[Scenario]:
    """Return a plan's own scenarios, and unseen ones of the same size that are as hard.

    The preset alone is too easy: a beam feels only the part of a shift that lies across it, and a
    diagonal has little along any one axis. So full-length shifts follow, all round each beam and
    all over the sphere. Where the plan has seen all of them, random errors take their place.
    """
    own, (setup_mm, range_percent) = scenario_set(model).scenarios, error_sizes(model)
    shifts = _full_length(_directions(stf), setup_mm)
    errors = [-range_percent / 100, range_percent / 100]
    others = [
        *scenario_set(preset_scenarios(setup_mm, range_percent)).scenarios,
        *(Scenario.from_row((*shift, error, 0)) for shift in shifts for error in errors),
    ]
    if set(others) <= set(own):
        others += scenario_set(random_errors(_FALLBACK_SAMPLES, setup_mm, range_percent)).scenarios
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
