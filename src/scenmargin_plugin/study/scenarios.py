"""The scenarios that plans are judged on, most of which they have not been optimised for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.errors import ErrorSizes
from ..model.scenarios import NOMINAL, Scenario, ScenarioSet
from ..physics.spots.spots import Spots
from ..runtime.arrays import Floats

_FALLBACK_SAMPLES = 20

#: Unseen shifts across each beam, for how many beams, and over the sphere.
_RING = 12
_MOST_RINGS = 3
_SPHERE = 16
_STEERING_SPHERE = 40

#: Beams within 10 degrees of one line share a ring.
_SAME_AXIS = np.cos(np.radians(10))


class Judging(NamedTuple):
    """The errors that a study's plans are judged under."""

    #: The size of the unseen scenarios.
    sizes: ErrorSizes
    #: Those of the simulated courses' `Sigmas` that do not follow from `sizes`.
    course_sigmas: Mapping[str, Any] = {}
    #: Scenarios that the user has chosen.
    chosen: Sequence[Scenario] = ()
    #: False if those take the place of the plan's own and the unseen ones.
    with_default: bool = True
    #: True for a search, whose unseen scenarios are not those of the verdict.
    steers: bool = False

    def scenarios(self, planned: ScenarioSet, spots: Spots) -> list[Scenario]:
        """Return the distinct ones for a plan that was made for some, the nominal first."""
        unseen = steering_scenarios if self.steers else default_scenarios
        default = unseen(planned, spots, self.sizes) if self.with_default else []
        return list(dict.fromkeys([NOMINAL, *default, *self.chosen]))


def default_scenarios(planned: ScenarioSet, spots: Spots, sizes: ErrorSizes) -> list[Scenario]:
    """Return the scenarios that a plan was made for, and unseen ones that are as hard.

    The preset alone is too easy: a beam feels only the part of a shift that lies across it, and a
    diagonal has little along any one axis. So full-length shifts follow, all round each beam and
    all over the sphere. Where the plan has seen all of them, random errors take their place.
    """
    seen = [NOMINAL, *planned.errors]
    unseen = sizes.preset() + sizes.along(_directions(spots))
    if set(unseen) <= set(seen):
        unseen += sizes.drawn(_FALLBACK_SAMPLES)
    return list(dict.fromkeys([*seen, *unseen]))


def steering_scenarios(planned: ScenarioSet, spots: Spots, sizes: ErrorSizes) -> list[Scenario]:
    """Return the plan's own, and others that lie between those of the verdict, and closer."""
    seen = [NOMINAL, *planned.errors]
    others = sizes.along(_directions(spots, 0.75, _STEERING_SPHERE))
    if set(others) <= set(seen):
        others += sizes.drawn(5 * _FALLBACK_SAMPLES, seed=1)
    return list(dict.fromkeys([*seen, *others]))


def _directions(spots: Spots, phase: float = 0.25, count: int = _SPHERE) -> Floats:
    """Return a ring of unit vectors across each ion beam, and a Fibonacci lattice of the sphere.

    A photon dose stays put, so no direction is harder for lying across a beam.
    """
    rotations: list[Floats] = []
    ion_beams = () if spots.machine.radiation == "photons" else spots.beams
    for rotation in (beam.frame.rotation for beam in ion_beams):
        if all(abs(rotation[:, 1] @ other[:, 1]) < _SAME_AXIS for other in rotations):
            rotations.append(rotation)
    # Off the beam's own axes and diagonals, which plans are commonly optimised for.
    turns = 2 * np.pi * (np.arange(_RING) + phase) / _RING
    ring = np.column_stack((np.cos(turns), 0 * turns, np.sin(turns)))
    heights = 1 - (2 * np.arange(count) + 1) / count
    turns, radii = np.pi * (3 - np.sqrt(5)) * (np.arange(count) + 0.5), np.sqrt(1 - heights**2)
    sphere = np.column_stack((radii * np.cos(turns), radii * np.sin(turns), heights))
    return np.vstack([*(ring @ rotation.T for rotation in rotations[:_MOST_RINGS]), sphere])
