"""What can be calculated from finished plans."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np

from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats, Mask
from ...study.study import Study
from ..evaluator import Evaluator
from ..results import PlanResult

Plans = Mapping[str, PlanResult]


class Quantity(ABC):
    """Fills some fields of each `PlanResult`: the dose, the LET, the courses, and so on.

    It is made before any optimisation, so that what it cannot do is refused at once.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.study = evaluator, evaluator.study

    @staticmethod
    def is_asked_for(study: Study) -> bool:
        return True

    def read_by(self, evaluator: Evaluator) -> Self:
        other = copy.copy(self)
        other.evaluator = evaluator
        return other

    @abstractmethod
    def added_to(self, plans: Plans, spots: Spots) -> Iterable[PlanResult]:
        """Return each of some plans that share their spots, with this quantity's fields."""


def weights_of(plans: Plans) -> Floats:
    return np.array([plan.weights for plan in plans.values()])


def as_cubes(values: Floats, inside: Mask) -> Floats:
    """Put the values of the marked voxels, which run along the last axis, into cubes."""
    cubes = np.zeros((*values.shape[:-1], *inside.shape), dtype=np.float32)
    cubes[..., inside] = values
    return cubes
