"""The two interfaces between dose calculation and everything downstream."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from ..core.arrays import Floats, Indices, Mask
from ..core.geometry import VoxelGrid
from ..core.scenarios import Scenario

#: The voxels whose dose is wanted in each scenario.
Request = Mapping[Scenario, Indices]

#: Told how many steps are done, and of how many.
Progress = Callable[[int, int], None]


def quiet(done: int, total: int) -> None:
    """Show no progress."""


class DoseOperator(ABC):
    """The linear map from spot weights to dose over (beam, row). A row is a (scenario, voxel)."""

    n_spots: int
    n_beams: int
    n_rows: int

    @abstractmethod
    def rows(self, scenario: Scenario, voxels: Indices) -> Indices:
        """Return the rows of some of the requested voxels."""

    @abstractmethod
    def forward(self, weights: Floats) -> Floats:
        """Return the dose, of shape (beams, rows)."""

    @abstractmethod
    def adjoint(self, slopes: Floats, squared: bool = False) -> Floats:
        """Return the transposed product with `slopes`, of shape (beams, rows).

        With `squared`, the entries are squared first, which gives the diagonal of a Hessian.
        """

    def narrowed(self, spots: Mask) -> "DoseOperator":
        """Return an operator that need only be right for the marked spots, if that is faster."""
        return self


class DoseSource(ABC):
    """Calculates the dose of a fixed set of spots in any scenario. It can be pickled."""

    grid: VoxelGrid
    #: The spots of each beam.
    beams: Sequence[slice]
    #: Each beam's direction of travel, as a unit vector in LPS.
    beam_axes: Floats

    @property
    def n_spots(self) -> int:
        return int(self.beams[-1].stop)

    @abstractmethod
    def operator(self, request: Request, progress: Progress = quiet) -> DoseOperator:
        """Return an operator that holds at least the requested rows."""

    @abstractmethod
    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        """Yield each scenario's dose, of shape (plans, beams, voxels), for (plans, spots) weights.

        The scenarios share one isocentre shift. The default is every voxel of the grid.
        """

    @abstractmethod
    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        """Return a scenario's whole influence matrix, of shape (voxels, spots)."""

    @abstractmethod
    def depths(self, beam: int) -> Floats:
        """Return the cube of nominal water-equivalent depths; NaN where there is none."""

    def total_dose(self, weights: Floats, scenario: Scenario) -> Floats:
        """Return the dose of one plan in every voxel."""
        return next(self.doses(np.atleast_2d(weights), [scenario]))[0].sum(axis=0)
