"""What every criterion provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from ...runtime.arrays import Floats, Indices
from ...runtime.rows import add_at, take


class Score(NamedTuple):
    """A criterion's value, and its (n,) derivatives with respect to the doses and the weights."""

    value: float
    by_dose: Floats
    by_weight: Floats | None


class Criterion(ABC):
    """A function of weighted doses.

    Splitting one entry into several with the same dose and the same total weight must leave the
    value unchanged. That is all that the equivalence of scenario and geometric margins needs.
    """

    #: False if `score` ignores the weights, and is right only where they are all 1.
    takes_weights = True

    #: True if the entries must be the voxels of the dose grid, and not scattered points.
    needs_voxels = False

    #: True if the criterion differs from place to place, and must be bound with `at`.
    is_local = False

    def at(self, points: Floats) -> "Criterion":
        """Return the criterion for entries at these (x, y, z) voxel coordinates in the patient."""
        return self

    @abstractmethod
    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        """Score (n,) doses in Gy, each of which stands for the volume in (n,) `weights`.

        `volume` is the structure's own, without any margin, in the unit of the weights.
        """

    def score_rows(
        self,
        doses: Floats,
        dose_gradient: Floats,
        rows: Indices,
        weights: Floats,
        volume: float,
        factor: float,
    ) -> float:
        """Return `factor` times the value of ``doses[rows]``, and add to `dose_gradient`."""
        score = self.score(take(doses, rows), weights, volume)
        add_at(dose_gradient, rows, score.by_dose, factor)
        return factor * score.value


class VoxelPenalty(Criterion):
    """A sum of one penalty a voxel: ``sum(weights * phi(dose)) / volume``."""

    @abstractmethod
    def penalty(self, dose: Floats) -> tuple[Floats, Floats]:
        """Return phi and its derivative, as new arrays."""

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        penalty, derivative = self.penalty(dose)
        penalty /= volume
        derivative *= weights
        derivative /= volume
        return Score(float(weights @ penalty), derivative, penalty)


@dataclass(frozen=True)
class OfScaledDose(Criterion):
    """A criterion of a multiple of the dose, such as the physical part of an RBE-weighted one."""

    criterion: Criterion
    factor: float

    @property
    def is_local(self) -> bool:  # type: ignore[override]
        return self.criterion.is_local

    def at(self, points: Floats) -> Criterion:
        return OfScaledDose(self.criterion.at(points), self.factor)

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        score = self.criterion.score(self.factor * dose, weights, volume)
        return score._replace(by_dose=self.factor * score.by_dose)
