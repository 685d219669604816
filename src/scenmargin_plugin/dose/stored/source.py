"""A dose source that keeps the rows which planning asked for."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...model.scenarios import Scenario
from ...runtime.arrays import Floats, Indices
from ...runtime.memory import require_memory
from ...runtime.parallel import map_scenarios
from ...runtime.progress import Progress, quiet
from ..operator import DoseOperator, DoseRequest, DoseSource, all_voxels, working_bytes
from .operator import NARROWED_SHARE, SparseOperator, StoredRows

#: The voxels whose dose is wanted in each scenario.
Voxels = Mapping[Scenario, Indices]

#: An entry of a sparse matrix: a value in single precision, and its row.
ENTRY_BYTES = 8


class StoredSource(DoseSource):
    """Subclasses calculate matrices; this class decides which rows, and remembers them."""

    def __init__(self) -> None:
        self._held: dict[Scenario, StoredRows] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the stored rows behind: a worker has no use for them."""
        return {**self.__dict__, "_held": {}}

    @abstractmethod
    def estimate_bytes(self, request: Voxels) -> float:
        """Estimate the memory that calculating and storing these rows takes."""

    def beam_matrices(self, scenario: Scenario, voxels: Indices) -> list[sparse.csc_array]:
        """Return each beam's influence on some voxels."""
        rows = self.matrix(scenario)[voxels]
        return [rows[:, spots] for spots in self.beams]

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        for matrix in map(self.matrix, scenarios):
            beams = [(matrix[:, spots] @ weights[:, spots].T).T for spots in self.beams]
            yield np.stack(beams, axis=1)[:, :, slice(None) if voxels is None else voxels]

    def load(self, request: DoseRequest, progress: Progress = quiet) -> None:
        self.operator(request, progress)

    def operator(self, request: DoseRequest, progress: Progress = quiet) -> DoseOperator:
        asked, missing = all_voxels(request), {}
        for scenario, voxels in asked.items():
            held = self._held[scenario].voxels if scenario in self._held else voxels[:0]
            if not np.isin(voxels, held).all():
                missing[scenario] = np.union1d(voxels, held)
        if missing:
            self._check_memory(missing)
            results = map_scenarios(partial(_calculated, copy.copy(self)), missing.items())
            for done, (scenario, rows) in enumerate(zip(missing, results, strict=True), start=1):
                self._held[scenario] = rows
                progress(done, len(missing))
        return SparseOperator({s: _only(self._held[s], asked[s]) for s in asked}, self.beams)

    def _check_memory(self, request: Voxels) -> None:
        n_rows = sum(len(voxels) for voxels in request.values())
        working = working_bytes(n_rows, len(self.beams))
        require_memory(
            (1 + NARROWED_SHARE) * self.estimate_bytes(request) + working,
            f"The doses of {self.n_spots} spots in {len(request)} scenarios",
            "Use a coarser grid, wider spots, fewer scenarios or fewer robust structures.",
        )


def _calculated(source: StoredSource, job: tuple[Scenario, Indices]) -> StoredRows:
    return StoredRows(job[1], source.beam_matrices(*job))


def _only(held: StoredRows, voxels: Indices) -> StoredRows:
    """Cut away the rows of earlier requests, so that a plan does not depend on those."""
    if len(voxels) == len(held.voxels):
        return held
    places = np.searchsorted(held.voxels, voxels)
    return StoredRows(voxels, [matrix[places] for matrix in held.matrices])
