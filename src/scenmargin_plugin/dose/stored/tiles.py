"""A sparse matrix format for dose: spot by spot, eight neighbouring voxels at a time.

A spot that reaches a voxel mostly reaches its neighbours, so one 16-bit index serves a tile of
eight values, and both products are vector operations on a stream. Leaving a spot out is
cutting one stretch from that stream.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from ...core.arrays import Floats, Indices, Mask
from ...core.geometry import VoxelGrid
from .simd import LANES, gather, scatter

#: Voxels in a chunk. Its dose, 32 kB, stays in the first-level cache during a product.
CHUNK_VOXELS = 4096


class TiledMatrix(NamedTuple):
    """The influence of one beam's spots on one chunk of voxels, in one scenario."""

    #: Spot n owns entries ``starts[n]:starts[n + 1]``. int32.
    starts: Indices
    #: Each entry's tile within the chunk. uint16.
    tiles: Indices
    #: Each entry's eight doses. float32.
    values: Floats

    @classmethod
    def from_sparse(cls, matrix: sparse.sparray) -> "TiledMatrix":
        """Convert a (chunk voxels, spots) matrix."""
        by_spot = sparse.csr_array(matrix.T, copy=True)
        by_spot.resize((by_spot.shape[0], padded(by_spot.shape[1])))
        blocks = by_spot.tobsr(blocksize=(1, LANES))
        return cls(
            blocks.indptr.astype(np.int32),
            blocks.indices.astype(np.uint16),
            np.ascontiguousarray(blocks.data[:, 0], dtype=np.float32),
        )

    def to_sparse(self, n_voxels: int) -> sparse.csr_array:
        """Return the (chunk voxels, spots) matrix."""
        shape = (len(self.starts) - 1, padded(n_voxels))
        blocks = (self.values[:, None], self.tiles.astype(np.int32), self.starts)
        matrix = sparse.bsr_array(blocks, shape=shape).T.tocsr()[:n_voxels]
        matrix.eliminate_zeros()
        return matrix

    def keeping(self, spots: Mask) -> "TiledMatrix":
        """Return a copy in which the other spots have no entries."""
        starts = np.zeros_like(self.starts)
        np.cumsum(np.diff(self.starts) * spots, out=starts[1:])
        kept = TiledMatrix(
            starts, np.empty(starts[-1], np.uint16), np.empty((starts[-1], LANES), np.float32)
        )
        _copy_entries(self, kept)
        return kept

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


def padded(n_voxels: int) -> int:
    """Round up to whole tiles."""
    return -(-n_voxels // LANES) * LANES


def split_into_chunks(grid: VoxelGrid, voxels: Indices) -> list[Indices]:
    """Order voxels so that each eight lie close together, and cut the order into chunks."""
    cells = grid.cells(voxels).astype(np.int64)
    morton = np.zeros(len(voxels), dtype=np.int64)
    for bit in range(max(grid.size).bit_length()):
        for axis in range(3):
            morton |= (cells[:, axis] >> bit & 1) << (3 * bit + axis)
    # Whole 2 x 2 x 2 cubes go first, so that the ragged surface cannot push them out of step.
    _, cube, counts = np.unique(morton >> 3, return_inverse=True, return_counts=True)
    ordered = voxels[np.lexsort((morton, counts[cube] < LANES))]
    return [ordered[n : n + CHUNK_VOXELS] for n in range(0, len(ordered), CHUNK_VOXELS)]


@njit(cache=True, nogil=True)
def add_dose(
    starts: Indices, tiles: Indices, values: Floats, weights: Floats, dose: Floats
) -> None:
    """Add a tiled matrix's product with `weights` to `dose`, which is contiguous and padded."""
    for spot in range(len(weights)):
        if weights[spot] != 0:
            scatter(values, tiles, starts[spot], starts[spot + 1], dose, weights[spot])


@njit(cache=True, nogil=True)
def add_gradient(
    starts: Indices, tiles: Indices, values: Floats, slopes: Floats, squared: bool, gradient: Floats
) -> None:
    """Add a tiled matrix's transposed product with `slopes` to `gradient`."""
    if not slopes.any():
        return
    for spot in range(len(gradient)):
        start, stop = starts[spot], starts[spot + 1]
        # Two calls, so that each is compiled without the choice in its loop.
        if stop > start and squared:
            gradient[spot] += gather(values, tiles, start, stop, slopes, True)
        elif stop > start:
            gradient[spot] += gather(values, tiles, start, stop, slopes, False)


@njit(cache=True, nogil=True)
def _copy_entries(source: TiledMatrix, kept: TiledMatrix) -> None:
    for spot in range(len(kept.starts) - 1):
        offset = source.starts[spot] - kept.starts[spot]
        for n in range(kept.starts[spot], kept.starts[spot + 1]):
            kept.tiles[n] = source.tiles[n + offset]
            for lane in range(LANES):
                kept.values[n, lane] = source.values[n + offset, lane]
