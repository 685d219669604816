"""Scenario doses from the Hong pencil beam, with all that scenarios share done once."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...beams.machine import BaseData
from ...beams.spots import SpotBeam, beam_layout
from ...core.arrays import Floats, Indices, Mask
from ...core.geometry import VoxelGrid
from ...core.memory import require_memory
from ...core.scenarios import NOMINAL, ZERO, Scenario, Vector
from ..stored.operator import Chunk
from ..stored.simd import LANES
from ..stored.source import StoredSource, Voxels
from ..stored.tiles import TiledMatrix, add_dose, padded, split_into_chunks
from .pencil_beam import Rays, cutoff_radii, influence

#: Tiles calculated to estimate the size of the rest.
_SAMPLE_TILES = 64


class Traced(NamedTuple):
    """One beam in one pose. All that is single precision is rounded as the toolkit's."""

    #: Nominal depth of each voxel; NaN where the beam gives no dose.
    depths: Floats
    #: Each ray's distance from the source to the skin.
    skin_mm: Floats
    #: float32: see `Rays.axes`; the beam's rotation, its isocentre, and the source in its frame.
    ray_axes: Floats
    rotation: Floats
    iso_mm: Floats
    source_mm: Floats


class Tracing(Protocol):
    """The patient as the toolkit's ray tracer sees it."""

    grid: VoxelGrid

    def patient_voxels(self) -> Indices: ...

    def depths(self, beam: int, rotation_deg: Vector) -> Floats: ...

    def trace(self, pose: Scenario) -> list[Traced]: ...


class _View(NamedTuple):
    beam: Traced
    rays: Rays


class ExactSource(StoredSource):
    """Traces each pose once, and calculates only the voxels that are asked for."""

    def __init__(self, data: BaseData, beams: Sequence[SpotBeam], tracing: Tracing) -> None:
        super().__init__()
        self.grid = tracing.grid
        self.beams, self.beam_axes, self.centre_mm = beam_layout(
            [len(b.rays) for b in beams], [b.frame for b in beams]
        )
        self._data, self._spots, self._tracing = data, beams, tracing

    @cached_property
    def _nominal(self) -> list[_View]:
        return self._trace(NOMINAL)

    def calculate(
        self, scenarios: Sequence[Scenario], chunks: Sequence[Sequence[Indices]]
    ) -> list[list[Chunk]]:
        views = self._views(scenarios[0])
        return [
            [
                Chunk(voxels, [self._influence(view, scenario, voxels) for view in views])
                for voxels in own
            ]
            for scenario, own in zip(scenarios, chunks, strict=True)
        ]

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        views = self._views(scenarios[0])
        wanted = np.arange(self.grid.n_voxels) if voxels is None else np.unique(voxels)
        reached = [
            split_into_chunks(self.grid, wanted[~np.isnan(v.beam.depths[wanted])]) for v in views
        ]
        for scenario in scenarios:
            dose = np.zeros((len(weights), len(views), len(wanted)))
            for beam, view in enumerate(views):
                own = np.ascontiguousarray(weights[:, self.beams[beam]], dtype=np.float64)
                for chunk in reached[beam]:
                    matrix = self._influence(view, scenario, chunk, np.abs(own).max(axis=0) > 0)
                    parts = np.zeros((len(weights), padded(len(chunk))))
                    for plan, part in zip(own, parts, strict=True):
                        add_dose(*matrix, plan, part)
                    dose[:, beam, np.searchsorted(wanted, chunk)] = parts[:, : len(chunk)]
            yield dose if voxels is None else dose[:, :, np.searchsorted(wanted, voxels)]

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        voxels = self._tracing.patient_voxels()
        needed = 6 * self.estimate_bytes({scenario: voxels})
        require_memory(needed, "This scenario's whole matrix", "Multiply with `@` instead.")
        (chunks,) = self.calculate([scenario], [split_into_chunks(self.grid, voxels)])
        stacked = sparse.vstack(
            [sparse.hstack([m.to_sparse(len(c.voxels)) for m in c.matrices]) for c in chunks], "csc"
        )
        rows = np.concatenate([chunk.voxels for chunk in chunks])[stacked.indices]
        shape = (self.grid.n_voxels, self.n_spots)
        return sparse.csc_array((stacked.data, rows, stacked.indptr), shape=shape).sorted_indices()

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        return self._tracing.depths(beam, rotation_deg)

    def estimate_bytes(self, request: Voxels) -> float:
        # Scenarios that ask for equally many voxels ask, in practice, for the same ones.
        samples = {len(voxels): voxels for voxels in request.values()}
        sizes = {count: self._sampled_bytes(voxels) for count, voxels in samples.items()}
        return sum(sizes[len(voxels)] for voxels in request.values())

    def _sampled_bytes(self, voxels: Indices) -> float:
        ordered = np.concatenate(split_into_chunks(self.grid, voxels))
        tiles = np.resize(ordered, padded(len(ordered))).reshape(-1, LANES)
        sample = np.random.default_rng(0).permutation(tiles)[:_SAMPLE_TILES].ravel()
        size = sum(self._influence(view, NOMINAL, sample).nbytes for view in self._nominal)
        return size * tiles.size / len(sample)

    def _views(self, scenario: Scenario) -> list[_View]:
        return self._nominal if scenario.pose == NOMINAL else self._trace(scenario.pose)

    def _trace(self, pose: Scenario) -> list[_View]:
        rims = np.full(self._data.rim_kernel.shape[:2], np.nan)
        return [
            _View(traced, self._rays(spots, traced, rims, pose.random_mm**2))
            for spots, traced in zip(self._spots, self._tracing.trace(pose), strict=True)
        ]

    def _rays(self, data: SpotBeam, traced: Traced, rims: Floats, blur: float) -> Rays:
        """Return a beam's spots at these skin distances, and fill in the rims not yet known.

        As in the toolkit, an energy's spots keep the cut-off of the first beam that uses it, while
        each ray's cone follows its own beam's. `blur` is the variance of random errors.
        """
        skin_mm = traced.skin_mm[data.rays]
        variances, widest = np.empty(len(skin_mm)), np.full(len(rims), -1.0)
        for focus, spots in data.foci:
            variances[spots] = focus.line(skin_mm[spots]) ** 2 + blur
            clamped = np.interp(skin_mm[spots], focus.distances_mm, focus.sigmas_mm).max() ** 2
            energy = data.energies[spots[0]]
            widest[energy] = max(widest[energy], clamped + blur)
        radii = cutoff_radii(self._data, widest)
        first_use = (widest >= 0) & np.isnan(rims[:, 0])
        rims[first_use] = radii[first_use] ** 2
        highest = np.zeros(len(data.rays_mm), dtype=int)
        np.maximum.at(highest, data.rays, data.energies)
        cones = (radii.max(axis=1)[highest] / data.frame.source_mm) ** 2
        return Rays(
            traced.ray_axes,
            cones.astype(np.float32),
            np.searchsorted(data.rays, np.arange(len(cones) + 1)),
            data.energies,
            variances,
            data.offsets_at(skin_mm),
            rims,
        )

    def _influence(
        self, view: _View, scenario: Scenario, voxels: Indices, spots: Mask | None = None
    ) -> TiledMatrix:
        beam, count = view.beam, len(voxels)
        # Single precision, step for step as in the toolkit: see `pencil_beam`.
        relative = self.grid.positions_mm(voxels).astype(np.float32) - beam.iso_mm
        points, depths = np.ones((padded(count), 3), np.float32), np.full(padded(count), np.nan)
        points[:count] = relative @ beam.rotation - beam.source_mm
        depths[:count] = scenario.depth(beam.depths[voxels].astype(np.float64))
        wanted = np.ones(len(view.rays.energies), dtype=bool) if spots is None else spots
        return TiledMatrix(*influence(self._data, view.rays, points, depths, wanted))
