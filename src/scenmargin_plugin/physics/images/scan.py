"""An image as it was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from pydicom import Dataset

from ...model.geometry import VoxelGrid
from ...model.region import Region
from ...text.units import AIR_HU


@dataclass(frozen=True, eq=False)
class Scan:
    name: str
    grid: VoxelGrid
    hu: np.ndarray
    #: Its own contours, of which there may be none.
    regions: Mapping[str, Region] = field(default_factory=dict)
    #: True for a phase of breathing.
    is_phase: bool = False
    #: For DICOM: the patient's ID, and the frame of reference.
    patient: str | None = None
    frame: str | None = None
    #: For DICOM: its slices' UIDs, and the registration objects beside it, with their files' names.
    slices: frozenset[str] = frozenset()
    registrations: tuple[tuple[str, Dataset], ...] = ()
    #: The tube voltage, or 0 if that is not known.
    kv: float = 0.0
    #: A phase's percentage of the cycle, or of the breath's depth.
    percent: float | None = None
    #: The structures whose density its file overrides.
    overridden: tuple[str, ...] = ()

    def is_same(self, other: "Scan") -> bool:
        """Padding may differ: a stored run keeps the value that it was read with."""
        pairs = zip(self.hu, other.hu, strict=False)
        return self.grid == other.grid and all(
            np.array_equal(*np.maximum(planes, AIR_HU)) for planes in pairs
        )
