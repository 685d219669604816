"""The points at which the final calculation reads a case."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyRadPlan import StructureSet

from ..core.arrays import Floats, Mask
from ..core.geometry import Structure
from ..core.region import Region
from ..core.sampling import FINAL, NEAR_MM, Density, Points, sample_points
from ..core.scenarios import Scenario
from ..dose.operator import DoseSource
from ..evaluation.indices import Index
from ..evaluation.sweep import Sweep
from ..toolkit.anatomy import outer_contours, region_of, structure_on, voxels_with_dose
from ..toolkit.engines.route import Route

#: Stands for a plan's margin, so that the points are the same whatever plan is judged.
_USUAL_MARGIN_MM = 5.0

_FEW_POINTS = 30


class Anatomy:
    """A case's whole structures, without overlap priorities."""

    def __init__(self, cst: StructureSet, planned: Collection[str] = ()) -> None:
        """The `planned` structures have objectives."""
        self.planned = planned
        self._cst, self._vois = cst, {voi.name: voi for voi in cst.vois}
        everything = {name: region_of(voi) for name, voi in self._vois.items()}
        self.regions = {name: region for name, region in everything.items() if region.count}
        self.empty = [name for name in everything if name not in self.regions]
        self.target_names = [n for n in self.regions if self._vois[n].voi_type == "TARGET"]
        self.outer = [voi.name for voi in outer_contours(cst) if voi.name in self.regions]

    @cached_property
    def patient(self) -> Region:
        return Region.union(self.regions[name] for name in self.outer or self.regions)

    @cached_property
    def targets(self) -> Region:
        """The targets that the plan aims at."""
        aimed = [name for name in self.target_names if name in self.planned]
        return Region.union(self.regions[name] for name in aimed or self.target_names)

    @cached_property
    def _near(self) -> Region:
        return self.targets.surroundings(NEAR_MM + _USUAL_MARGIN_MM)

    def on_grid(self, name: str, route: Route) -> Structure:
        return structure_on(self._cst, self._vois[name], route.grid)

    def with_dose(self, route: Route) -> Mask:
        return voxels_with_dose(Region.union(self.regions.values()), route.grid)

    def points(self, region: Region, route: Route, density: Density = FINAL) -> Points:
        """Return scattered points. A dose model that has only the CT's grid gets its voxels."""
        if not route.scattered:
            return Points(region.centres_mm(), region.count, region.volume_cc)
        return sample_points(region, self._near, density)

    def holding(self, points_mm: Floats) -> list[list[str]]:
        """Return for each point the structures that it lies in, the smallest first."""
        names = sorted(self.regions, key=lambda name: self.regions[name].count)
        inside = {name: self.regions[name].contains(points_mm) for name in names}
        return [[name for name in names if inside[name][n]] for n in range(len(points_mm))]


class View(NamedTuple):
    """One image, and the scenarios in which the final calculation reads it."""

    anatomy: Anatomy
    route: Route
    source: DoseSource
    scenarios: Sequence[Scenario]
    #: Takes the planning CT's points there.
    warp: Callable[[Floats], Floats] = np.asarray
    density: Density = FINAL

    def sweep(
        self, wanted: Iterable[tuple[Region, Sequence[Index]]], further_mm: Floats | None = None
    ) -> Sweep:
        structures = [
            (self.anatomy.points(region, self.route, self._density(region, indices)), indices)
            for region, indices in wanted
        ]
        inside = self.anatomy.with_dose(self.route)
        return Sweep(self.source, inside, self.scenarios, structures, further_mm)

    def _density(self, region: Region, indices: Sequence[Index]) -> Density:
        """Read as closely as ever for an index that rests on a few points."""
        point_cc = min(self.density.step_mm**3 / 1000, region.volume_cc / self.density.least_points)
        tails_cc = (index.tail_cc(region.volume_cc) for index in indices)
        return FINAL if min(tails_cc, default=0) < _FEW_POINTS * point_cc else self.density
