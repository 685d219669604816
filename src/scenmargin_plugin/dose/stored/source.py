"""A dose source that keeps the rows which planning asked for, and adds to them on demand."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Indices
from ...core.memory import require_memory
from ...core.parallel import map_scenarios
from ...core.scenarios import Scenario, group_by_pose
from ..operator import DoseOperator, DoseSource, Progress, Request, all_voxels, quiet, working_bytes
from .operator import NARROWED_SHARE, Chunk, TiledOperator
from .tiles import split_into_chunks

#: For each of some scenarios that differ in range alone, the voxels to calculate.
Job = Sequence[tuple[Scenario, Indices]]

#: The voxels whose dose is wanted in each scenario.
Voxels = Mapping[Scenario, Indices]


class StoredSource(DoseSource):
    """Subclasses calculate chunks; this class decides which, and remembers them."""

    def __init__(self) -> None:
        self._held: dict[Scenario, list[Chunk]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the stored rows behind: a worker has no use for them."""
        return {**self.__dict__, "_held": {}}

    @abstractmethod
    def calculate(
        self, scenarios: Sequence[Scenario], chunks: Sequence[Sequence[Indices]]
    ) -> list[list[Chunk]]:
        """Calculate each scenario's chunks. The scenarios differ in range alone."""

    @abstractmethod
    def estimate_bytes(self, request: Voxels) -> float:
        """Estimate the memory that calculating and storing these rows takes."""

    def load(self, request: Request, progress: Progress = quiet) -> None:
        self.operator(request, progress)

    def operator(self, request: Request, progress: Progress = quiet) -> DoseOperator:
        asked = all_voxels(request)
        missing = {
            scenario: voxels
            for scenario, wanted in asked.items()
            if len(voxels := self._missing(scenario, wanted))
        }
        if missing:
            self._check_memory(missing)
            jobs = [[(s, missing[s]) for s in group] for group in group_by_pose(missing)]
            results = map_scenarios(partial(_run, copy.copy(self)), jobs)
            for done, (job, result) in enumerate(zip(jobs, results, strict=True), start=1):
                for (scenario, _), chunks in zip(job, result, strict=True):
                    self._held.setdefault(scenario, []).extend(chunks)
                progress(done, len(jobs))
        return TiledOperator({s: self._touching(s, v) for s, v in asked.items()}, self.beams)

    def _missing(self, scenario: Scenario, wanted: Indices) -> Indices:
        held = np.zeros(self.grid.n_voxels, dtype=bool)
        for chunk in self._held.get(scenario, []):
            held[chunk.voxels] = True
        return wanted[~held[wanted]]

    def _touching(self, scenario: Scenario, voxels: Indices) -> list[Chunk]:
        wanted = np.zeros(self.grid.n_voxels, dtype=bool)
        wanted[voxels] = True
        return [chunk for chunk in self._held[scenario] if wanted[chunk.voxels].any()]

    def _check_memory(self, request: Voxels) -> None:
        n_rows = sum(len(voxels) for voxels in request.values())
        working = working_bytes(n_rows, len(self.beams))
        require_memory(
            (1 + NARROWED_SHARE) * self.estimate_bytes(request) + working,
            f"The doses of {self.n_spots} spots in {len(request)} scenarios",
            "Use a coarser grid, wider spots, fewer scenarios or fewer robust structures.",
        )


def _run(source: StoredSource, job: Job) -> list[list[Chunk]]:
    chunks = [split_into_chunks(source.grid, voxels) for _, voxels in job]
    return source.calculate([scenario for scenario, _ in job], chunks)
