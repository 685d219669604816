"""The two interfaces between dose calculation and everything downstream."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import distance_transform_edt

from ..model.geometry import GridStructure, VoxelGrid
from ..model.sampling import Sample
from ..model.scenarios import NOMINAL, ZERO, Scenario, Vector
from ..runtime.arrays import Floats, Indices, Mask
from ..runtime.progress import Progress, quiet
from .courses import CourseSource, StaticCloud
from .probe import GridProbe, Probe

#: The samples whose dose is wanted in each scenario.
DoseRequest = Mapping[Scenario, Sequence[Sample]]


def voxels_of(sample: Sample) -> Indices:
    """Return a sample's voxels, for a source that knows no other points."""
    if not isinstance(sample, GridStructure):
        raise TypeError("Only beam tables give the dose between the voxels of a grid.")
    return sample.voxels


def all_voxels(request: DoseRequest) -> dict[Scenario, Indices]:
    """Return the distinct voxels that are wanted in each scenario."""
    merged = {
        s: np.sort(np.concatenate([*map(voxels_of, samples)])) for s, samples in request.items()
    }
    return {s: voxels[np.diff(voxels, prepend=-1) > 0] for s, voxels in merged.items()}


def working_bytes(n_rows: int, n_beams: int) -> int:
    """Return what a solve needs for its vectors of doses, gradients and indices."""
    return n_rows * (96 + 24 * n_beams)


@dataclass(frozen=True)
class LetRows:
    """The rows whose LET is known, and for each the row that holds its dose times that LET."""

    doses: Indices
    products: Indices

    #: Those hold the LET in this unit, in keV/µm. So they stay below the dose, from which the
    #: solver takes its scales.
    UNIT = 10.0


NO_LET = LetRows(np.zeros(0, int), np.zeros(0, int))


class DoseOperator(ABC):
    """The linear map from spot weights to dose over (beam, row). A row is a (scenario, point)."""

    n_spots: int
    n_beams: int
    n_rows: int
    let_rows = NO_LET

    @abstractmethod
    def rows(self, scenario: Scenario, sample: Sample) -> Indices:
        """Return the (points,) rows of a requested sample. Points without dose may share one."""

    @abstractmethod
    def forward(self, weights: Floats) -> Floats:
        """Return the (beams, rows) dose in Gy, of (spots,) weights in millions of particles."""

    @abstractmethod
    def adjoint(self, dose_gradient: Floats, squared: bool = False) -> Floats:
        """Return the (spots,) gradient by the weights, from the (beams, rows) one by the dose.

        With `squared`, the entries are squared first, which gives the diagonal of a Hessian.
        That serves only to scale the spots, and may be rough.
        """

    def narrowed(self, spots: Mask) -> "DoseOperator":
        """Return an operator that need only be right for the marked spots, if that is faster."""
        return self

    def precise(self) -> "DoseOperator":
        """Return an operator that is linear to double precision, as finite differences need."""
        return self


class OperatorSource(ABC):
    """All that an optimiser needs of a fixed set of spots. It can be pickled."""

    grid: VoxelGrid
    #: The spots of each beam.
    beams: Sequence[slice]
    #: (beams, 3): the directions of travel, as unit vectors in LPS.
    beam_axes: Floats
    #: The mean of the isocentres, which the patient turns about.
    centre_mm: Floats

    @property
    def n_spots(self) -> int:
        return int(self.beams[-1].stop)

    @abstractmethod
    def operator(self, request: DoseRequest, progress: Progress = quiet) -> DoseOperator:
        """Return an operator that holds at least the requested rows."""

    def let_operator(self, request: DoseRequest) -> DoseOperator:
        """Return what `operator` does, for the dose times its LET."""
        raise TypeError("Only beam tables give the LET.")

    @abstractmethod
    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        """Return the [z, y, x] water-equivalent depths in mm, without range error; NaN for none."""

    @abstractmethod
    def on_image(self, image: int) -> "OperatorSource":
        """Return the source whose depths are those of an image."""


class DoseSource(OperatorSource):
    """Calculates the dose of a fixed set of spots in any scenario."""

    @abstractmethod
    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        """Yield each scenario's (plans, beams, voxels) dose in Gy, for (plans, spots) weights.

        The scenarios differ in range alone. The default is every voxel of the grid.
        """

    @abstractmethod
    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        """Return a scenario's whole influence matrix, of shape (voxels, spots)."""

    def on_image(self, image: int) -> "DoseSource":
        """Return the source whose grid doses and depths are those of an image."""
        if image:
            raise TypeError("Only beam tables know images other than the planning CT.")
        return self

    def probe(
        self, points_mm: Floats, scenarios: Sequence[Scenario], inside: Mask | None = None
    ) -> Probe:
        """Return what reads the dose at (n, 3) points. `inside` marks the patient's voxels."""
        inside = np.ones(self.grid.shape, dtype=bool) if inside is None else inside
        return GridProbe(self, inside, points_mm)

    def let_probes(self, points_mm: Floats, scenarios: Sequence[Scenario]) -> tuple[Probe, Probe]:
        """Return what reads the dose, and what reads it times its LET."""
        raise TypeError("Only beam tables give the LET.")

    def courses(
        self, points_mm: Floats, systematic: Sequence[Scenario], inside: Mask
    ) -> CourseSource:
        """Return what gives the dose of whole courses at some points, for their systematic errors.

        Here the nominal dose stays put. It goes on beyond the skin, which the patient takes along.
        """
        nearest = distance_transform_edt(
            ~inside, self.grid.spacing_mm[::-1], return_distances=False, return_indices=True
        )

        def static_cloud(weights: Floats) -> StaticCloud:
            totals = next(self.doses(weights, [NOMINAL])).sum(axis=1)
            cubes = [dose.reshape(self.grid.shape)[tuple(nearest)] for dose in totals]
            return StaticCloud(self.grid, cubes, self.centre_mm, points_mm)

        return static_cloud

    def load(self, request: DoseRequest, progress: Progress = quiet) -> None:
        """Calculate ahead of `operator` whatever the source keeps between requests."""

    def total_dose(self, weights: Floats, scenario: Scenario) -> Floats:
        """Return the (voxels,) dose of one plan."""
        return next(self.doses(np.atleast_2d(weights), [scenario]))[0].sum(axis=0)
