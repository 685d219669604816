"""The dose operator over sparse matrices."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model.sampling import Sample
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.parallel import map_threads
from ..operator import DoseOperator, voxels_of

#: A narrowed copy is made only if it has no more than this share of the spots.
NARROWED_SHARE = 0.6


class StoredRows(NamedTuple):
    """Some voxels in rising order, and each beam's (voxels, spots) matrix in one scenario."""

    voxels: Indices
    matrices: Sequence[sparse.csc_array]


class _MatrixBlock(NamedTuple):
    matrix: sparse.csc_array
    beam: int
    #: The spot of each column.
    spots: Indices
    rows: slice


class SparseOperator(DoseOperator):
    """Stacks the scenarios' rows, and shares their products among threads."""

    def __init__(self, stored: Mapping[Scenario, StoredRows], beams: Sequence[slice]) -> None:
        self.n_spots, self.n_beams, self.n_rows = beams[-1].stop, len(beams), 0
        self._lookup: dict[Scenario, tuple[Indices, int]] = {}
        self._blocks: list[_MatrixBlock] = []
        spots = np.arange(self.n_spots)
        for scenario, (voxels, matrices) in stored.items():
            rows = slice(self.n_rows, self.n_rows + len(voxels))
            self._lookup[scenario], self.n_rows = (voxels, rows.start), rows.stop
            for beam, matrix in enumerate(matrices):
                self._blocks.append(_MatrixBlock(matrix, beam, spots[beams[beam]], rows))

    def narrowed(self, spots: Mask) -> DoseOperator:
        def narrow(block: _MatrixBlock) -> _MatrixBlock:
            kept = spots[block.spots]
            return block._replace(matrix=block.matrix[:, kept], spots=block.spots[kept])

        return self if spots.mean() > NARROWED_SHARE else self._with_each(narrow)

    def precise(self) -> DoseOperator:
        return self._with_each(lambda block: block._replace(matrix=block.matrix.astype(np.float64)))

    def _with_each(self, change: Callable[[_MatrixBlock], _MatrixBlock]) -> "SparseOperator":
        changed = copy.copy(self)
        changed._blocks = map_threads(change, self._blocks)
        return changed

    def rows(self, scenario: Scenario, sample: Sample) -> Indices:
        (held, first), voxels = self._lookup[scenario], voxels_of(sample)
        places = np.searchsorted(held, voxels).clip(max=len(held) - 1)
        if not np.array_equal(held[places], voxels):
            raise LookupError("The dose operator was asked for voxels that were not requested.")
        return first + places

    def forward(self, weights: Floats) -> Floats:
        if weights.shape != (self.n_spots,):
            raise ValueError(f"Expected {self.n_spots} weights, not {weights.shape}.")
        dose = np.empty((self.n_beams, self.n_rows))

        def fill(block: _MatrixBlock) -> None:
            # With a vector of another precision, SciPy would convert the whole matrix.
            matrix, beam, spots, rows = block
            dose[beam, rows] = matrix @ weights[spots].astype(matrix.dtype)

        map_threads(fill, self._blocks)
        return dose

    def adjoint(self, dose_gradient: Floats, squared: bool = False) -> Floats:
        def product(block: _MatrixBlock) -> Floats | float:
            if not (by_row := dose_gradient[block.beam, block.rows]).any():
                return 0.0
            matrix = block.matrix.power(2) if squared else block.matrix
            return matrix.T @ by_row.astype(matrix.dtype)

        gradient = np.zeros(self.n_spots)
        for block, part in zip(self._blocks, map_threads(product, self._blocks), strict=True):
            gradient[block.spots] += part
        return gradient
