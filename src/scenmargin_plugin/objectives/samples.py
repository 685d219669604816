"""The points at which the optimiser reads each structure."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..model.case import Case, Structure
from ..model.dose_grid import on_grid
from ..model.geometry import GridStructure, VoxelGrid
from ..model.region import Region
from ..model.sampling import (
    NEAR_MM,
    PLANNING,
    Cloud,
    Sample,
    Sampling,
    sample_points,
    surface_points,
)
from ..runtime.arrays import Floats
from ..text.messages import InputError
from .setup import PlanSetup


class Samples:
    """Makes each sample once, so that objectives on one structure share their doses."""

    def __init__(
        self,
        case: Case,
        setup: PlanSetup,
        margin_mm: float = 0.0,
        phases: Sequence[Case] = (),
        grid: VoxelGrid | None = None,
    ) -> None:
        """`margin_mm` is the longest shift. All images are read on the planning CT's dose `grid`.

        `phases` are the later ones of a CT that is not registered, as in a dij of the toolkit's.
        """
        self._case = case
        self._options = setup.options
        self._margin_mm = margin_mm
        self._scatters = setup.engine.scatters_points
        self.grid = grid or setup.engine.grid_for(case)
        elsewhere = partial(Samples, setup=setup, margin_mm=margin_mm, grid=self.grid)
        self._phases = list(map(elsewhere, phases))
        self._further = [(elsewhere(case.on(image)), image.warp) for image in case.further.images]
        self._made: dict[tuple[Any, ...], Any] = {}

    def for_objective(self, name: str, sampling: Sampling = PLANNING) -> Sample:
        return self.cloud(name, sampling) if self._scatters else self.voxels(name)

    def for_limit(self, name: str) -> Sample:
        return self._once(self._with_surface, name) if self._scatters else self.voxels(name)

    def cloud(self, name: str, sampling: Sampling) -> Cloud:
        return self._once(self._cloud, name, sampling)

    def voxels(self, name: str) -> GridStructure:
        return self._once(self._voxels, name)

    def check(self, name: str) -> None:
        """Refuse a structure of which nothing is left to read."""
        self._once(self._claimed if self._scatters else self._voxels, name)

    def patient(self) -> Cloud:
        """Return points of all structures together, close enough to find a hot spot."""
        return self.scattered("patient", False, self._case.inside, PLANNING._replace(step_mm=2.0))

    @cached_property
    def targets(self) -> Region:
        """The targets together; all structures where there is none."""
        case = self._case
        return case.union(case.covered_targets(self._options.ignore_idle) or case.structures)

    @cached_property
    def near(self) -> Region:
        """Where the dose has steep gradients in some scenario."""
        return self.targets.surroundings(NEAR_MM + self._margin_mm)

    def scattered(self, name: str, is_target: bool, region: Region, sampling: Sampling) -> Cloud:
        points = sample_points(region, self.near, sampling)
        share_cc = region.volume_cc / points.weights.sum()
        cells = self._cells(points.positions_mm)
        return Cloud(name, is_target, self.grid, cells, points.weights, region, share_cc)

    def _cells(self, points_mm: Floats) -> Floats:
        return (points_mm - self.grid.origin_mm) / self.grid.spacing_mm

    def _once(self, make: Callable[..., Any], *arguments: Any) -> Any:
        key = (make.__name__, *arguments)
        if key not in self._made:
            self._made[key] = make(*arguments)
        return self._made[key]

    def _claimed(self, name: str) -> Structure:
        """Return a structure less what those of higher priority claim. Idle ones claim nothing."""
        case, structure = self._case, self._case.structures[name]
        if not structure.region.count:
            raise InputError(f"Structure {name!r} has objectives, but is empty; remove them.")
        priority = structure.overlap_priority
        ahead = [
            other for other in case.planned if case.structures[other].overlap_priority < priority
        ]
        if self._options.apply_overlap and ahead:
            structure = replace(structure, region=structure.region.without(case.union(ahead)))
        if not structure.region.count:
            raise _covered(name)
        return structure

    def _cloud(self, name: str, sampling: Sampling) -> Cloud:
        """An objective on a large organ is a mean over many points. So the further images share as
        many as the planning CT has, each at other places."""
        cloud, count = self._once(self._points_here, name, sampling), len(self._further)
        is_shared = not cloud.is_target and sampling.is_large(cloud.region)
        further = [
            samples._points_here(name, sampling.shared(number, count) if is_shared else sampling)
            for number, (samples, _) in enumerate(self._further)
        ]
        return self._on_images(cloud, further)

    def _points_here(self, name: str, sampling: Sampling) -> Cloud:
        structure = self._once(self._claimed, name)
        return self.scattered(name, structure.is_target, structure.region, sampling)

    def _on_images(self, cloud: Cloud, further: Sequence[Any]) -> Cloud:
        """Give a cloud its counterparts. A share is the same volume in all, so a structure that
        has grown weighs more."""
        elsewhere = []
        for on_image, (_, warp) in zip(further, self._further, strict=True):
            shares = on_image.shares * on_image.share_cc / cloud.share_cc
            cells = cloud.cells + warp.displacements(cloud.positions_mm) / cloud.grid.spacing_mm
            there = replace(on_image, shares=shares, share_cc=cloud.share_cc)
            elsewhere.append((there, replace(cloud, cells=cells, elsewhere=())))
        return replace(cloud, elsewhere=tuple(elsewhere))

    def _with_surface(self, name: str) -> Cloud:
        cloud = self._once(self._points_here, name, PLANNING)
        surface = surface_points(cloud.region, self.near, PLANNING.step_mm / 2, PLANNING.phase)
        cells = np.vstack((cloud.cells, self._cells(surface)))
        cloud = replace(cloud, cells=cells, shares=np.ones(len(cells)))
        return self._on_images(cloud, [samples.for_limit(name) for samples, _ in self._further])

    def _voxels(self, name: str) -> GridStructure:
        put = partial(on_grid, grid=self.grid, partial_volumes=self._options.partial_volumes)
        structure = put(self._once(self._claimed, name))
        if len(structure.voxels):
            return replace(structure, elsewhere=tuple(phase.voxels(name) for phase in self._phases))
        if len(put(self._case.structures[name]).voxels):
            raise _covered(name)
        raise InputError(
            f"Structure {name!r} has no voxel on the {max(self.grid.spacing_mm):g} mm dose grid; "
            "use a finer grid."
        )


def _covered(name: str) -> InputError:
    return InputError(
        f"Structure {name!r} has no voxel left: structures of higher overlap priority cover "
        "it. Change the priorities, or set apply_overlap to false."
    )
