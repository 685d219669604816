"""What every mode provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...dose.let import LetQuantity
from ...dose.operator import DoseOperator, OperatorSource
from ...model.motion import Motions
from ...model.sampling import Sample
from ...model.scenarios import Scenario, ScenarioSet
from ...runtime.arrays import Floats, Indices
from ..criteria.base import Criterion, Score
from .doses import Doses, Summand
from .maximum import Maximum, power_mean

Made = TypeVar("Made")


@dataclass(frozen=True)
class ModeContext:
    """What a mode may know about the plan."""

    scenarios: ScenarioSet
    #: Each beam's direction of travel, as a unit vector.
    beam_axes: Floats
    #: Returns a beam's cube of water-equivalent depths, in a scenario's image and rotation.
    depths: Callable[[int, Scenario], Floats]
    #: The point that the patient turns about.
    centre_mm: Floats
    #: What the worst-case modes take of the scenarios' values.
    maximum: Maximum = power_mean
    #: How much wider than the shifts a target's geometric margin is.
    extra_margin_mm: float = 0.0
    _made: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, scenarios: ScenarioSet, source: OperatorSource, *options: Any) -> "ModeContext":
        depths = partial(_depths, source)
        return cls(scenarios, source.beam_axes, depths, source.centre_mm, *options)

    def with_beams(self, source: OperatorSource) -> "ModeContext":
        """Return that of other beams on the same isocentre. It keeps what is made for all beams."""
        other = self.of(self.scenarios, source, self.maximum, self.extra_margin_mm)
        other._made.update({key: made for key, made in self._made.items() if not key[-1]})
        return other

    @property
    def motions(self) -> Motions:
        return self.scenarios.motions(self.centre_mm)

    def once(self, make: Callable[..., Made], structure: Sample, *beam: int) -> Made:
        """Return ``make(structure, self)``, or that for one beam: the same object every time."""
        if (key := (make, structure, beam)) not in self._made:
            self._made[key] = make(structure, self, *beam)
        return self._made[key]


def _depths(source: OperatorSource, beam: int, scenario: Scenario) -> Floats:
    return source.on_image(scenario.image).depths(beam, scenario.rotation_deg)


class ObjectiveTerm(NamedTuple):
    """One objective on one structure."""

    structure: Sample
    criterion: Criterion
    priority: float
    #: What it reads, if not the dose.
    quantity: LetQuantity | None = None

    def bound(self, repeats: int = 1) -> Criterion:
        """Return the criterion for the structure's own voxels, listed `repeats` times over."""
        if not self.criterion.is_local:
            return self.criterion
        return self.criterion.at(np.tile(self.structure.cells, (repeats, 1)))


class Mode(ABC):
    """A way of making objectives robust."""

    #: True if the mode gives voxels unequal weights, which the criterion must then accept.
    weights_voxels = False

    #: True if those weights take no account of range errors.
    ignores_range = False

    #: False if it reads the nominal dose alone.
    reads_scenarios = True

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        """Return the points whose dose the mode reads. A hard constraint holds in all of them."""
        return {s: structure.on(s.image) for s in context.scenarios.scenarios}

    def margin_weights(self, structure: Sample, context: ModeContext) -> Floats | None:
        """Return the weights p, of shape (scenarios, voxels), if the mode has such weights."""
        return None

    @abstractmethod
    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        """Return the summands for all the terms that take this mode."""


def scenario_rows(structure: Sample, context: ModeContext, operator: DoseOperator) -> list[Indices]:
    """Return the structure's rows in each scenario. Their number differs from image to image."""
    return [operator.rows(s, structure.on(s.image)) for s in context.scenarios.scenarios]


def with_shares(structure: Sample, context: ModeContext, weights: Sequence[Floats]) -> Floats:
    """Return each scenario's weights times the volumes of their points, one after another."""
    pairs = zip(context.scenarios.images, weights, strict=True)
    return np.concatenate(
        [structure.on(image).shares * image_weights for image, image_weights in pairs]
    )


def weighted_summand(
    term: ObjectiveTerm, criterion: Criterion, rows: Indices, weights: Floats
) -> Summand:
    """Return the summand that scores some rows under fixed weights."""

    def summand(doses: Doses) -> float:
        read = doses.of(term.quantity)
        return criterion.score_rows(
            read.total, read.total_gradient, rows, weights, term.structure.volume, term.priority
        )

    return summand


class EachScenario:
    """Scores one term in each scenario separately."""

    def __init__(self, term: ObjectiveTerm, context: ModeContext, operator: DoseOperator) -> None:
        self._term, self._criterion = term, term.bound()
        self._rows = scenario_rows(term.structure, context, operator)
        self._samples = [term.structure.on(image) for image in context.scenarios.images]

    def __call__(self, doses: Doses) -> list[Score]:
        read = doses.of(self._term.quantity)
        return [
            self._criterion.score(read.at(rows), sample.shares, sample.volume)
            for rows, sample in zip(self._rows, self._samples, strict=True)
        ]

    def values(self, scores: list[Score]) -> Floats:
        return self._term.priority * np.array([score.value for score in scores])

    def add_gradient(self, doses: Doses, scores: list[Score], factors: Floats) -> None:
        """Add the gradient of ``factors @ values``."""
        read = doses.of(self._term.quantity)
        for rows, score, factor in zip(self._rows, scores, factors, strict=True):
            read.add_gradient(rows, score.by_dose, self._term.priority * factor)
