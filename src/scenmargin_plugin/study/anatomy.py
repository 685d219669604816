"""A case's structures, as one engine's doses are read in them."""

from collections.abc import Collection
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ..dose.engine import DoseEngine
from ..model.case import Case
from ..model.dose_grid import on_grid, voxels_with_dose
from ..model.geometry import GridStructure
from ..model.region import Region
from ..model.sampling import FINAL, NEAR_MM, Points, Sampling, sample_points
from ..runtime.arrays import Floats, Mask
from ..text.messages import InputError

#: Stands for a plan's margin, so that the points are the same whatever plan is judged.
_USUAL_MARGIN_MM = 5.0


class Combined(Enum):
    """Regions that are read like structures, but have no contour of their own."""

    PATIENT = auto()
    #: The targets that the plans aim at, as far as they lie in the patient.
    TARGETS = auto()


class Anatomy:
    """A case's whole structures, without overlap priorities."""

    def __init__(self, case: Case, planned: Collection[str], engine: DoseEngine) -> None:
        """The `planned` structures are those that the plans aim at or spare."""
        self._case = case
        self._engine = engine
        self.grid = engine.grid_for(case)
        self.regions = {name: region for name, region in case.regions.items() if region.count}
        self.empty = [name for name in case.structures if name not in self.regions]
        self.outer = [name for name in case.outer if name in self.regions]
        self.target_names = [name for name in case.targets if name in self.regions]
        self.aimed = [name for name in self.target_names if name in planned] or self.target_names

    def __getitem__(self, key: str | Combined) -> Region:
        if key is Combined.TARGETS:
            return self._targets_in_patient
        return self.patient if key is Combined.PATIENT else self.regions[key]

    @cached_property
    def patient(self) -> Region:
        return self._case.union(self.outer or self.regions)

    @cached_property
    def targets(self) -> Region:
        return self._case.union(self.aimed)

    @cached_property
    def _targets_in_patient(self) -> Region:
        return self.targets.within(self.patient)

    @cached_property
    def with_dose(self) -> Mask:
        """The voxels of the grid that have a dose."""
        return voxels_with_dose(self._case.inside, self.grid)

    @property
    def voxels_mm(self) -> Floats:
        """Their centres, of shape (n, 3)."""
        return self.grid.positions_mm(np.flatnonzero(self.with_dose))

    @cached_property
    def _near(self) -> Region:
        return self.targets.surroundings(NEAR_MM + _USUAL_MARGIN_MM)

    def on_grid(self, name: str) -> GridStructure:
        return on_grid(self._case.structures[name], self.grid)

    def points(self, region: Region, sampling: Sampling = FINAL) -> Points:
        """Return scattered points. A dose model that has only the CT's grid gets its voxels."""
        if self._engine.scatters_points:
            return sample_points(region, self._near, sampling)
        return Points(region.centres_mm(), region.count, region.volume_cc)

    def check_filled(self, names: Collection[str]) -> None:
        if empty := [name for name in names if name in self.empty]:
            raise InputError(f"Structure {empty[0]!r} is empty.")
