"""The tables of finished plans, each filled once however many threads and scenarios read it."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.parallel import map_threads
from .kernel import Kernel


class FilledTables:
    """Keeps the tables of the plans that were last asked for."""

    def __init__(self, kernels: Sequence[Kernel], beams: Sequence[slice]) -> None:
        self.kernels, self._beams = kernels, beams
        self._lock = threading.Lock()
        self._weights: Floats = np.zeros(0)
        self._plans: list[list[_Table]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker fills its own, which is quicker than sending them."""
        return FilledTables, (self.kernels, self._beams)

    def of(self, weights: Floats) -> list[list[Floats]]:
        """Return each beam's table for each of (plans, spots) weights."""
        with self._lock:
            if not np.array_equal(weights, self._weights):
                self._weights, self._plans = np.zeros(0), []
                needed = len(weights) * sum(kernel.n_bytes for kernel in self.kernels)
                require_memory(needed, "The plans' dose tables", "Use fewer beams or plans.")
                self._weights = weights.copy()
                self._plans = [
                    [
                        _Table(k, plan[spots])
                        for k, spots in zip(self.kernels, self._beams, strict=True)
                    ]
                    for plan in self._weights
                ]
            plans = self._plans
        map_threads(_Table.start, [table for plan in plans for table in plan])
        return [[table.finished() for table in plan] for plan in plans]


class _Table:
    """The first thread to come fills it. The others go on to the next table meanwhile."""

    def __init__(self, kernel: Kernel, weights: Floats) -> None:
        self._kernel, self._weights, self._lock = kernel, weights, threading.Lock()
        self._entries: Floats | None = None

    def start(self) -> None:
        if not self._lock.locked():
            self.finished()

    def finished(self) -> Floats:
        with self._lock:
            if self._entries is None:
                self._entries = self._kernel.table(self._weights)
            return self._entries
