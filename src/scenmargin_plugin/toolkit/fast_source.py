"""Scenario doses from the toolkit's Hong pencil beam, with all that scenarios share done once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pyRadPlan import CT, StructureSet
from pyRadPlan.core import Grid
from pyRadPlan.dose.engines import ParticleHongPencilBeamEngine
from pyRadPlan.geometry.lps import get_beam_rotation_matrix
from pyRadPlan.stf import Beam
from scipy import sparse

from ..core.arrays import Floats, Indices, Mask
from ..core.messages import require_memory
from ..core.scenarios import NOMINAL, Scenario, Shift
from ..dose.operator import Request
from ..dose.pencil_beam import Rays, cutoff_radii, influence
from ..dose.simd import LANES
from ..dose.stored import StoredSource
from ..dose.tiled_operator import Chunk
from ..dose.tiles import TiledMatrix, add_dose, padded, split_into_chunks
from .anatomy import density_on, mask_on, union_mask, voxel_grid
from .base_data import BeamData, read_machine
from .tracing import Tracer, beam_layout

#: The water-equivalent thickness of a millimetre of air.
_AIR = 0.0011

#: Tiles calculated to estimate the size of the rest.
_SAMPLE_TILES = 64


class _View(NamedTuple):
    """One beam at one isocentre shift."""

    beam: Beam
    rays: Rays
    #: Nominal depth of each voxel; NaN where the beam gives no dose.
    depths: Floats


class FastSource(StoredSource):
    """Traces each isocentre shift once, and calculates only the voxels that are asked for."""

    def __init__(
        self,
        engine: ParticleHongPencilBeamEngine,
        ct: CT,
        cst: StructureSet,
        beams: list[Beam],
        grid: Grid,
    ) -> None:
        super().__init__()
        self.grid = voxel_grid(grid)
        self.beams, self.beam_axes = beam_layout(beams)
        self._density = density_on(ct, cst, grid, engine.hlut, engine.ignore_outside_densities)
        self._outside = ~mask_on(union_mask(cst.vois), grid, extrapolate="nearest").ravel()
        self._data, self._beam_data = read_machine(engine, beams)
        self._cutoff_mm = engine.geometric_lateral_cutoff
        self._skin_density = engine.ssd_density_threshold
        machine = engine._machine
        self._air = _AIR if engine.air_offset_correction else 0.0
        self._nozzle_mm = machine.sad - machine.bams_to_iso_dist + machine.fit_air_offset
        self._nominal = self._trace(NOMINAL.iso_shift_mm)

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
        reached = [split_into_chunks(self.grid, wanted[~np.isnan(v.depths[wanted])]) for v in views]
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
        voxels = np.flatnonzero(~self._outside)
        needed = 6 * self.estimate_bytes({scenario: voxels})
        require_memory(needed, "This scenario's whole matrix", "Multiply with `@` instead.")
        (chunks,) = self.calculate([scenario], [split_into_chunks(self.grid, voxels)])
        stacked = sparse.vstack(
            [sparse.hstack([m.to_sparse(len(c.voxels)) for m in c.matrices]) for c in chunks], "csc"
        )
        rows = np.concatenate([chunk.voxels for chunk in chunks])[stacked.indices]
        shape = (self.grid.n_voxels, self.n_spots)
        return sparse.csc_array((stacked.data, rows, stacked.indptr), shape=shape).sorted_indices()

    def depths(self, beam: int) -> Floats:
        tracer = Tracer(self._density, self._cutoff_mm)
        return tracer.depths(self._beam_data[beam].geometry)

    def estimate_bytes(self, request: Request) -> float:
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
        shift = scenario.iso_shift_mm
        return self._trace(shift) if any(shift) else self._nominal

    def _trace(self, shift: Shift) -> list[_View]:
        tracer = Tracer(self._density, self._cutoff_mm)
        views = []
        rims = np.full(self._data.rim_kernel.shape[:2], np.nan)
        for data in self._beam_data:
            beam = data.geometry.model_copy(update={"iso_center": data.geometry.iso_center + shift})
            depths = tracer.depths(beam).ravel()
            depths[self._outside | (depths >= data.depth_limit_mm)] = np.nan
            skin_mm = tracer.skin_distances(beam, self._skin_density)[data.rays]
            views.append(_View(beam, self._rays(data, skin_mm, rims), depths))
        return views

    def _rays(self, data: BeamData, skin_mm: Floats, rims: Floats) -> Rays:
        """Return a beam's spots at these skin distances, and fill in the rims not yet known.

        As in the toolkit, an energy's spots keep the cut-off of the first beam that uses it, while
        each ray's cone follows its own beam's.
        """
        variances, widest = np.empty(len(skin_mm)), np.full(len(rims), -1.0)
        for focus, spots in data.foci:
            variances[spots] = focus.line(skin_mm[spots]) ** 2
            clamped = np.interp(skin_mm[spots], focus.distances_mm, focus.sigmas_mm).max() ** 2
            energy = data.energies[spots[0]]
            widest[energy] = max(widest[energy], clamped)
        radii = cutoff_radii(self._data, widest)
        first_use = (widest >= 0) & np.isnan(rims[:, 0])
        rims[first_use] = radii[first_use] ** 2
        highest = np.zeros(len(data.ray_axes), dtype=int)
        np.maximum.at(highest, data.rays, data.energies)
        cones = (radii.max(axis=1)[highest] / data.geometry.sad) ** 2
        offsets = data.offsets - self._air * (skin_mm - self._nozzle_mm)
        return Rays(
            data.ray_axes,
            cones.astype(np.float32),
            data.starts,
            data.energies,
            variances,
            offsets,
            rims,
        )

    def _influence(
        self, view: _View, scenario: Scenario, voxels: Indices, spots: Mask | None = None
    ) -> TiledMatrix:
        beam, count = view.beam, len(voxels)
        # Single precision, step for step as in the toolkit: see `dose.pencil_beam`.
        angles = (np.asarray(a, dtype=np.float32) for a in (beam.gantry_angle, beam.couch_angle))
        rotation = get_beam_rotation_matrix(*angles).astype(np.float32)
        relative = self.grid.positions_mm(voxels).astype(np.float32) - beam.iso_center.astype(
            np.float32
        )
        points, depths = np.ones((padded(count), 3), np.float32), np.full(padded(count), np.nan)
        points[:count] = relative @ rotation - beam.source_point_bev.astype(np.float32)
        depths[:count] = scenario.depth(view.depths[voxels].astype(np.float64))
        wanted = np.ones(len(view.rays.energies), dtype=bool) if spots is None else spots
        return TiledMatrix(*influence(self._data, view.rays, points, depths, wanted))
