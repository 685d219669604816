"""Further images of a patient, in the planning CT's frame and with all its structures."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .geometry import VoxelGrid
from .region import Region
from .warp import Warp


@dataclass(frozen=True)
class RegistrationQuality:
    #: For each structure that has a contour of its own, the Dice overlap with the carried one.
    overlaps: dict[str, float]
    #: The Dice overlap of all that is denser than lung.
    tissue_overlap: float
    #: The share of the patient that the displacement turns inside out.
    folded: float


@dataclass(frozen=True, eq=False)
class FurtherImage:
    name: str
    is_phase: bool
    grid: VoxelGrid
    #: Where nothing was scanned, they are the planning CT's.
    hu: np.ndarray
    #: Where that is, on a coarse grid.
    unscanned: Region
    regions: dict[str, Region]
    warp: Warp
    quality: RegistrationQuality

    def is_same(self, other: "FurtherImage") -> bool:
        """Two phases may look alike, and each still has its share of the time."""
        is_other_phase = self.is_phase and other.is_phase and self.name != other.name
        return not is_other_phase and self.grid == other.grid and np.array_equal(self.hu, other.hu)


@dataclass(frozen=True, eq=False, repr=False)
class FurtherImages:
    """A run's images, from number 1 on. It never changes, so copies of a plan share it."""

    images: tuple[FurtherImage, ...] = ()
    #: True if the planning CT is itself one of the phases of breathing.
    planning_is_phase: bool = False
    #: True if the errors are dealt out among the images, and False if each has all.
    share_errors: bool = False

    @property
    def n_phases(self) -> int:
        """How many images an accumulated dose is the mean of, or 0 if there is none."""
        count = sum(image.is_phase for image in self.images) + self.planning_is_phase
        return count if count > 1 else 0

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __add__(self, more: "FurtherImages") -> "FurtherImages":
        return FurtherImages(
            self.images + more.images,
            self.planning_is_phase or more.planning_is_phase,
            self.share_errors or more.share_errors,
        )
