"""What every mode provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numba import njit

from ..core.arrays import Floats, Indices
from ..core.sampling import Sample
from ..core.scenarios import Scenario, ScenarioSet
from ..criteria.base import Criterion, Score
from ..dose.operator import DoseOperator


@dataclass(frozen=True)
class Setting:
    """What a mode may know about the plan."""

    scenarios: ScenarioSet
    #: Each beam's direction of travel, as a unit vector.
    beam_axes: Floats
    #: Returns a beam's cube of nominal water-equivalent depths.
    depths: Callable[[int], Floats]
    #: The exponent of the power mean that stands in for a maximum.
    exponent: float = 10.0
    #: The PTVs and PRVs made so far. An operator knows a sample by its identity.
    expanded: dict[Sample, Sample] = field(default_factory=dict, init=False)


class Aim(NamedTuple):
    """One objective on one structure."""

    structure: Sample
    criterion: Criterion
    priority: float

    def bound(self, repeats: int = 1) -> Criterion:
        """Return the criterion for the structure's own voxels, listed `repeats` times over."""
        if not self.criterion.is_local:
            return self.criterion
        return self.criterion.at(np.tile(self.structure.cells, (repeats, 1)))


class Doses:
    """The dose in the operator's rows, and the objective's slope there, which terms add to."""

    def __init__(self, beams: Floats) -> None:
        self.beams = beams
        self.total: Floats = beams.sum(axis=0) if len(beams) > 1 else beams[0]
        self.total_slopes: Floats = np.zeros(len(self.total))
        self._beam_slopes: Floats | None = None

    def at(self, rows: Indices) -> Floats:
        return _take(self.total, rows)

    def add_slopes(self, rows: Indices, slopes: Floats, factor: float = 1.0) -> None:
        """Add a derivative with respect to the total dose."""
        _add_at(
            self.total_slopes, rows, np.asarray(slopes, float).reshape(rows.shape), float(factor)
        )

    def beam_slopes(self) -> Floats:
        """Return the array to which a derivative with respect to each beam's dose is added."""
        if self._beam_slopes is None:
            self._beam_slopes = np.zeros(self.beams.shape)
        return self._beam_slopes

    def slopes(self) -> Floats:
        """Return the whole derivative with respect to each beam's dose."""
        if self._beam_slopes is None:
            return np.broadcast_to(self.total_slopes, self.beams.shape)
        return self._beam_slopes + self.total_slopes


@njit(cache=True, nogil=True)
def _take(values: Floats, rows: Indices) -> Floats:
    taken = np.empty(len(rows))
    for n in range(len(rows)):
        taken[n] = values[np.uint64(rows[n])]
    return taken


@njit(cache=True, nogil=True)
def _add_at(sums: Floats, rows: Indices, added: Floats, factor: float) -> None:
    for n in range(len(rows)):
        if added[n] != 0:
            sums[np.uint64(rows[n])] += factor * added[n]


#: Returns its part of the objective, and adds its slopes to the `Doses`.
Term = Callable[[Doses], float]


class Mode(ABC):
    """A way of making objectives robust."""

    #: True if the mode gives voxels unequal weights, which the criterion must then accept.
    weights_voxels = False

    #: True if those weights take no account of range errors.
    ignores_range = False

    #: False if it reads the nominal dose alone.
    reads_scenarios = True

    def request(self, structure: Sample, setting: Setting) -> Mapping[Scenario, Sample]:
        """Return the points whose dose the mode reads. A hard constraint holds in all of them."""
        return dict.fromkeys(setting.scenarios.scenarios, structure)

    def margin_weights(self, structure: Sample, setting: Setting) -> Floats | None:
        """Return the weights p, of shape (scenarios, voxels), if the mode has such weights."""
        return None

    @abstractmethod
    def terms(self, aims: Sequence[Aim], setting: Setting, operator: DoseOperator) -> list[Term]:
        """Return the terms for all the aims that take this mode."""


def scenario_rows(structure: Sample, setting: Setting, operator: DoseOperator) -> Indices:
    """Return the structure's rows, of shape (scenarios, voxels)."""
    return np.stack([operator.rows(s, structure) for s in setting.scenarios.scenarios])


def weighted_term(aim: Aim, criterion: Criterion, rows: Indices, weights: Floats) -> Term:
    """Return the term that scores some rows under fixed weights."""

    def term(doses: Doses) -> float:
        score = criterion.score(doses.at(rows), weights, aim.structure.volume)
        doses.add_slopes(rows, score.by_dose, aim.priority)
        return aim.priority * score.value

    return term


class EachScenario:
    """Scores one aim in each scenario separately."""

    def __init__(self, aim: Aim, setting: Setting, operator: DoseOperator) -> None:
        self._aim, self._criterion = aim, aim.bound()
        self._rows = scenario_rows(aim.structure, setting, operator)

    def __call__(self, doses: Doses) -> list[Score]:
        structure = self._aim.structure
        return [
            self._criterion.score(doses.at(rows), structure.shares, structure.volume)
            for rows in self._rows
        ]

    def values(self, scores: list[Score]) -> Floats:
        return self._aim.priority * np.array([score.value for score in scores])

    def add_slopes(self, doses: Doses, scores: list[Score], factors: Floats) -> None:
        """Add the slopes of ``factors @ values``."""
        for rows, score, factor in zip(self._rows, scores, factors, strict=True):
            doses.add_slopes(rows, score.by_dose, self._aim.priority * factor)
