"""The points at which the optimiser reads each structure."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyRadPlan import StructureSet

from ...model.geometry import GridStructure
from ...model.images import FurtherImages
from ...model.region import Region
from ...model.sampling import (
    NEAR_MM,
    PLANNING,
    Cloud,
    Sample,
    Sampling,
    sample_points,
    surface_points,
)
from ...text.messages import InputError
from ..anatomy import ahead_of, in_play, region_of, structure_on, voxel_grid
from ..engines.route import POINTS, Route
from .options import RobustOptions


class Samples:
    """Makes each sample once, so that objectives on one structure share their doses."""

    def __init__(
        self,
        cst: StructureSet,
        route: Route,
        options: RobustOptions,
        margin_mm: float,
        series: FurtherImages,
        regions: Mapping[str, Region] | None = None,
        phases: Sequence[StructureSet] = (),
    ) -> None:
        """`regions` stand for the structures' own, in a further image.

        `phases` are the structures in the later phases of a CT, which are read on one dose grid.
        """
        self._phases = [
            Samples(phase, route, options, margin_mm, FurtherImages()) for phase in phases
        ]
        self._regions, self.has_images = regions, bool(series.images)
        self._further = [
            (Samples(cst, route, options, margin_mm, FurtherImages(), image.regions), image.warp)
            for image in series.images
        ]
        self._cst, self._route, self._options, self._margin_mm = cst, route, options, margin_mm
        self._in_play = in_play(cst, options.ignore_idle)
        self._sampling, self._made = PLANNING, dict[tuple[Any, ...], Any]()

    def at_sampling(self, sampling: Sampling) -> "Samples":
        """Return the samples of the same structures at another sampling."""
        other = copy.copy(self)
        other._sampling, other.near = sampling, self.near
        other._further = [(samples.at_sampling(sampling), warp) for samples, warp in self._further]
        return other

    def for_aim(self, voi: Any, needs_voxels: bool) -> Sample:
        if self._route.sampling is POINTS and not needs_voxels:
            return self._once(self._cloud, voi, self._sampling)
        return self._once(self._voxels, voi)

    def cloud(self, name: str, sampling: Sampling) -> Cloud:
        """Return the points that a structure's objectives have at a sampling."""
        voi = next(voi for voi in self._cst.vois if voi.name == name)
        return self._once(self.at_sampling(sampling)._cloud, voi, sampling)

    def for_limit(self, voi: Any) -> Sample:
        return self._once(
            self._with_surface if self._route.sampling is POINTS else self._voxels, voi
        )

    def check(self, voi: Any) -> None:
        """Refuse a structure of which nothing is left to read."""
        if self._route.sampling is POINTS:
            self._once(self._claimed, voi)
        else:
            self._once(self._voxels, voi)

    def patient(self) -> Cloud:
        """Return points of all structures together, close enough to find a hot spot."""
        region = Region.union(map(self.region, self._cst.vois))
        return self.scattered("patient", False, region, PLANNING._replace(step_mm=2.0))

    @cached_property
    def targets(self) -> Region:
        """The targets together; all structures where there is none."""
        targets = [voi for voi in self._in_play.vois if voi.voi_type == "TARGET"]
        return Region.union(map(self.region, targets or self._cst.vois))

    @cached_property
    def near(self) -> Region:
        """Where the dose has steep gradients in some scenario."""
        return self.targets.surroundings(NEAR_MM + self._margin_mm)

    def region(self, voi: Any) -> Region:
        return self._regions[voi.name] if self._regions else self._once(region_of, voi)

    def _once(self, make: Any, voi: Any, *more: Any) -> Any:
        # A copy of a structure that has other objectives has the same mask.
        if (key := (voi.name, id(voi.mask), make.__name__, *more)) not in self._made:
            self._made[key] = make(voi, *more)
        return self._made[key]

    def _claimed(self, voi: Any) -> Region:
        """Return a structure's CT voxels, less what structures of higher priority claim."""
        region = self.region(voi)
        if not region.count:
            raise InputError(f"Structure {voi.name!r} has objectives, but is empty; remove them.")
        if self._options.apply_overlap and (ahead := ahead_of(voi, self._cst)):
            region = region.without(Region.union(map(self.region, ahead)))
        if not region.count:
            raise _covered(voi)
        return region

    def _cloud(self, voi: Any, sampling: Sampling) -> Cloud:
        """An objective on a large organ is a mean over many points. So the further images share as
        many as the planning CT has, each at other places."""
        cloud, count = self._once(self._points_here, voi, sampling), len(self._further)
        is_shared = not cloud.is_target and sampling.is_large(cloud.region)
        further = [
            samples._points_here(voi, sampling.shared(number, count) if is_shared else sampling)
            for number, (samples, _) in enumerate(self._further)
        ]
        return self._on_images(cloud, further)

    def _points_here(self, voi: Any, sampling: Sampling) -> Cloud:
        region = self._once(self._claimed, voi)
        return self.scattered(voi.name, voi.voi_type == "TARGET", region, sampling)

    def _on_images(self, cloud: Cloud, further: Sequence[Any]) -> Cloud:
        """Give a cloud its counterparts. A share is the same volume in all, so a structure that
        has grown weighs more."""
        elsewhere, alone = [], replace(cloud, elsewhere=())
        for on_image, (_, warp) in zip(further, self._further, strict=True):
            shares = on_image.shares * on_image.share_cc / cloud.share_cc
            cells = cloud.cells + warp.displacements(cloud.positions_mm) / cloud.grid.spacing_mm
            elsewhere.append(
                (
                    replace(on_image, shares=shares, share_cc=cloud.share_cc),
                    replace(alone, cells=cells),
                )
            )
        return replace(cloud, elsewhere=tuple(elsewhere))

    def scattered(self, name: str, is_target: bool, region: Region, sampling: Sampling) -> Cloud:
        points, grid = sample_points(region, self.near, sampling), voxel_grid(self._route.grid)
        cells, weights = (points.positions_mm - grid.origin_mm) / grid.spacing_mm, points.weights
        return Cloud(
            name, is_target, grid, cells, weights, region, region.volume_cc / weights.sum()
        )

    def _with_surface(self, voi: Any) -> Cloud:
        cloud = self._once(self._points_here, voi, PLANNING)
        surface = surface_points(cloud.region, self.near, PLANNING.step_mm / 2, PLANNING.phase)
        cells = np.vstack((cloud.cells, (surface - cloud.grid.origin_mm) / cloud.grid.spacing_mm))
        cloud = replace(cloud, cells=cells, shares=np.ones(len(cells)))
        return self._on_images(cloud, [samples.for_limit(voi) for samples, _ in self._further])

    def _voxels(self, voi: Any) -> GridStructure:
        in_phases = (
            samples._voxels_here(next(v for v in samples._cst.vois if v.name == voi.name))
            for samples in self._phases
        )
        return replace(self._voxels_here(voi), elsewhere=tuple(in_phases))

    def _voxels_here(self, voi: Any) -> GridStructure:
        cst, grid, options = self._cst, self._route.grid, self._options
        structure = structure_on(cst, voi, grid, options.apply_overlap, options.partial_volumes)
        if len(structure.voxels):
            return structure
        self._once(self._claimed, voi)
        if len(structure_on(cst, voi, grid, False, options.partial_volumes).voxels):
            raise _covered(voi)
        raise InputError(
            f"Structure {voi.name!r} has no voxel on the {self._route.step_mm:g} mm dose grid; "
            "use a finer grid."
        )


def _covered(voi: Any) -> InputError:
    return InputError(
        f"Structure {voi.name!r} has no voxel left: structures of higher overlap priority cover "
        "it. Change the priorities, or set apply_overlap to false."
    )
