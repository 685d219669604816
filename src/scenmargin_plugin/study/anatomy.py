"""A case's structures, as the final calculation reads them."""

from collections.abc import Collection
from enum import Enum, auto
from functools import cached_property

from pyRadPlan import StructureSet

from ..model.geometry import GridStructure
from ..model.region import Region
from ..model.sampling import FINAL, NEAR_MM, Points, Sampling, sample_points
from ..runtime.arrays import Mask
from ..text.messages import InputError
from ..toolkit.anatomy import outer_contours, region_of, structure_on, voxels_with_dose
from ..toolkit.engines.route import VOXELS, Route

#: Stands for a plan's margin, so that the points are the same whatever plan is judged.
_USUAL_MARGIN_MM = 5.0


class Combined(Enum):
    """Regions that are read like structures, but have no contour of their own."""

    PATIENT = auto()
    #: The targets that the plans aim at, as far as they lie in the patient.
    TARGETS = auto()


class Anatomy:
    """A case's whole structures, without overlap priorities."""

    def __init__(self, cst: StructureSet, planned: Collection[str] = ()) -> None:
        """The `planned` structures have objectives."""
        self._cst, self._planned, self._vois = cst, planned, {voi.name: voi for voi in cst.vois}
        everything = {name: region_of(voi) for name, voi in self._vois.items()}
        self.regions = {name: region for name, region in everything.items() if region.count}
        self.empty = [name for name in everything if name not in self.regions]
        self.target_names = [n for n in self.regions if self._vois[n].voi_type == "TARGET"]
        self.outer = [voi.name for voi in outer_contours(cst) if voi.name in self.regions]

    def __getitem__(self, key: str | Combined) -> Region:
        if key is Combined.TARGETS:
            return self.targets.within(self.patient)
        return self.patient if key is Combined.PATIENT else self.regions[key]

    @cached_property
    def patient(self) -> Region:
        return Region.union(self.regions[name] for name in self.outer or self.regions)

    @property
    def aimed(self) -> list[str]:
        """The targets that have objectives; all, if none has."""
        return [name for name in self.target_names if name in self._planned] or self.target_names

    @cached_property
    def targets(self) -> Region:
        return Region.union(self.regions[name] for name in self.aimed)

    @cached_property
    def _near(self) -> Region:
        return self.targets.surroundings(NEAR_MM + _USUAL_MARGIN_MM)

    def on_grid(self, name: str, route: Route) -> GridStructure:
        return structure_on(self._cst, self._vois[name], route.grid)

    def with_dose(self, route: Route) -> Mask:
        return voxels_with_dose(Region.union(self.regions.values()), route.grid)

    def points(self, region: Region, route: Route, sampling: Sampling = FINAL) -> Points:
        """Return scattered points. A dose model that has only the CT's grid gets its voxels."""
        if route.sampling is VOXELS:
            return Points(region.centres_mm(), region.count, region.volume_cc)
        return sample_points(region, self._near, sampling)

    def check_filled(self, names: Collection[str]) -> None:
        if empty := [name for name in names if name in self.empty]:
            raise InputError(f"Structure {empty[0]!r} is empty.")
