"""Ion doses spot by spot: the reference for beam tables, and the source of their matrices.

It sums the pencils that the tables are made of, without their short cuts. Every pose is traced
afresh, and a spot has the width that it has at each voxel's own distance.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..model.dose_grid import voxels_with_dose
from ..model.geometry import VoxelGrid
from ..model.scenarios import NOMINAL, ZERO, Scenario, Vector
from ..physics.beams.frame import Frame, beam_layout
from ..physics.beams.patient import Patient
from ..physics.beams.pencil import IonField, Pencil
from ..physics.beams.tracing import depth_cube, depths_at
from ..runtime.arrays import Floats, Indices, Mask
from ..runtime.compiled import compiled
from ..runtime.memory import require_memory
from .stored.source import ENTRY_BYTES, StoredSource, Voxels

#: A Gaussian is cut off where it has only this share of its spot's dose left.
_LOST = 3e-4

#: Voxels that are calculated to estimate the size of the rest.
_SAMPLE_VOXELS = 500

#: Spots that are calculated at once. It bounds the memory of a dose without its matrix.
_TOGETHER = 128


class DirectSource(StoredSource):
    def __init__(self, patient: Patient, fields: Sequence[IonField], grid: VoxelGrid) -> None:
        super().__init__()
        self.grid, self._patient, self._fields = grid, patient, fields
        self.beams, self.beam_axes, self.centre_mm = beam_layout(
            [len(field.spots_mm) for field in fields], [field.frame for field in fields]
        )

    @cached_property
    def _inside(self) -> Mask:
        return voxels_with_dose(self._patient.inside, self.grid).ravel()

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        frame = self._frame(beam, Scenario(rotation_deg=rotation_deg))
        return depth_cube(self._patient, frame, self.grid)

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        voxels = np.arange(self.grid.n_voxels)
        needed = 3 * self.estimate_bytes({scenario: np.flatnonzero(self._inside)})
        require_memory(needed, "This scenario's whole matrix", "Multiply with `@` instead.")
        return sparse.hstack(self.beam_matrices(scenario, voxels), format="csc").sorted_indices()

    def beam_matrices(self, scenario: Scenario, voxels: Indices) -> list[sparse.csc_array]:
        matrices = []
        for beam, field in enumerate(self._fields):
            every = np.ones(len(field.spots_mm), dtype=bool)
            spots, columns = zip(*self._columns(beam, scenario, voxels, every), strict=True)
            matrices.append(sparse.hstack(columns, "csc")[:, np.argsort(np.concatenate(spots))])
        return matrices

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        voxels = np.arange(self.grid.n_voxels) if voxels is None else voxels
        for scenario in scenarios:
            dose = np.zeros((len(weights), len(self.beams), len(voxels)))
            for beam, members in enumerate(self.beams):
                of_beam = weights[:, members]
                wanted = np.asarray(of_beam.any(axis=0))
                for spots, columns in self._columns(beam, scenario, voxels, wanted):
                    dose[:, beam] += (columns @ of_beam[:, spots].T).T
            yield dose

    def estimate_bytes(self, request: Voxels) -> float:
        largest = max(request.values(), key=len)
        sample = np.random.default_rng(0).permutation(largest)[:_SAMPLE_VOXELS]
        entries = sum(matrix.nnz for matrix in self.beam_matrices(NOMINAL, sample))
        return ENTRY_BYTES * entries / len(sample) * sum(map(len, request.values()))

    def _frame(self, beam: int, scenario: Scenario) -> Frame:
        frame = self._fields[beam].frame
        shifted = frame._replace(iso_mm=frame.iso_mm + scenario.iso_shift_mm)
        return shifted.turned(scenario.turn, self.centre_mm)

    def _columns(
        self, beam: int, scenario: Scenario, voxels: Indices, wanted: Mask
    ) -> Iterator[tuple[Indices, sparse.csc_array]]:
        """Yield the wanted spots of a beam a few at a time, with their (voxels, spots) matrix."""
        field, frame = self._fields[beam], self._frame(beam, scenario)
        rows = np.flatnonzero(self._inside[voxels])
        seen_mm = frame.seen(self.grid.positions_mm(voxels[rows]))
        across_mm = frame.across(seen_mm)
        depths_mm = scenario.depth(depths_at(self._patient, frame, seen_mm))
        # In order across the beam, the voxels within a spot's reach are one stretch.
        order = np.argsort(across_mm[:, 0])
        for members, pencil in field.layers:
            if not len(members := members[wanted[members]]):
                continue
            reached = order[depths_mm[order] <= pencil.depths_mm[-1]]
            terms = _gaussians(pencil, frame, depths_mm[reached], seen_mm[reached, 1], scenario)
            reach_mm = math.sqrt((terms[..., 3] / terms[..., 1]).max(initial=0))
            places_mm = np.ascontiguousarray(across_mm[reached].T, np.float32)
            for spots in np.array_split(members, math.ceil(len(members) / _TOGETHER)):
                spots_mm = field.spots_mm[spots]
                spans = np.searchsorted(places_mm[0], spots_mm[:, :1] + (-reach_mm, reach_mm))
                values, hit, starts = _summed(terms, places_mm, spots_mm, spans)
                entries = values, rows[reached[hit]].astype(np.int32), starts
                yield spots, sparse.csc_array(entries, shape=(len(voxels), len(spots)))


def _gaussians(
    pencil: Pencil, frame: Frame, depths_mm: Floats, along_mm: Floats, scenario: Scenario
) -> Floats:
    """Return for each voxel and Gaussian its height, two precisions, and the largest exponent."""
    place = np.interp(depths_mm, pencil.depths_mm, np.arange(len(pencil.depths_mm)))
    doses = _between(pencil.doses, place)
    there = pencil._replace(variances=_between(pencil.variances, place))
    variances = there.variances_at(along_mm) + scenario.random_mm**2
    shares = doses / np.maximum(doses.sum(axis=0), np.finfo(float).tiny)
    heights = doses / (2 * np.pi * np.sqrt(variances.prod(axis=1)))
    precisions = 0.5 * frame.widening(along_mm).T ** 2 / variances
    reach = np.log(np.maximum(shares / _LOST, 1))
    terms = np.stack((heights, precisions[:, 0], precisions[:, 1], reach))
    return np.ascontiguousarray(terms.T, np.float32)


def _between(values: Floats, places: Floats) -> Floats:
    """Interpolate along the last axis."""
    below = np.minimum(places.astype(int), values.shape[-1] - 2)
    return values[..., below] + (places - below) * (values[..., below + 1] - values[..., below])


@compiled(nogil=True, fastmath=True)
def _summed(
    terms: Floats, places_mm: Floats, spots_mm: Floats, spans: Indices
) -> tuple[Floats, Indices, Indices]:
    """Return the doses of some spots as compressed sparse columns, each over its span of voxels."""
    # Only the pages that are written take memory.
    room = (spans[:, 1] - spans[:, 0]).sum()
    values, voxels = np.empty(room, np.float32), np.empty(room, np.int32)
    starts, size = np.zeros(len(spans) + 1, np.int32), 0
    for spot in range(len(spans)):
        u, v = np.float32(spots_mm[spot, 0]), np.float32(spots_mm[spot, 1])
        for n in range(spans[spot, 0], spans[spot, 1]):
            a, b, dose = places_mm[0, n] - u, places_mm[1, n] - v, np.float32(0)
            for k in range(terms.shape[1]):
                exponent = a * a * terms[n, k, 1] + b * b * terms[n, k, 2]
                if exponent < terms[n, k, 3]:
                    dose += terms[n, k, 0] * math.exp(-exponent)
            if dose > 0:
                values[size], voxels[size] = dose, n
                size += 1
        starts[spot + 1] = size
    return values[:size].copy(), voxels[:size], starts
