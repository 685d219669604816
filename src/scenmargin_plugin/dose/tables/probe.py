"""Reading finished plans from beam tables."""

import copy
import threading
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...model.scenarios import Scenario, group_by_view
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.parallel import Once, map_threads
from ..probe import Probe
from .coordinates import BeamCoordinates
from .kernel import Kernel
from .tables import Tables

#: Scenarios that are read in one pass, so that they share what is fetched of the table.
_TOGETHER = 8


class FilledTables:
    """Keeps the tables of the plans that were last asked for."""

    def __init__(self, kernels: Sequence[Kernel], beams: Sequence[slice]) -> None:
        self.kernels, self._beams = kernels, beams
        self._lock = threading.Lock()
        self._weights: Floats = np.zeros(0)
        self._plans: list[list[Once[Floats]]] = []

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
                        Once(partial(k.table, plan[spots]))
                        for k, spots in zip(self.kernels, self._beams, strict=True)
                    ]
                    for plan in self._weights
                ]
            plans = self._plans
        map_threads(Once.start, [table for plan in plans for table in plan])
        return [[table.result() for table in plan] for plan in plans]


class TableProbe(Probe):
    """Keeps the depths of the unturned patient. There is no room for those of every rotation."""

    def __init__(self, tables: Tables, points_mm: Floats, scenarios: Sequence[Scenario]) -> None:
        views = group_by_view(scenarios)
        self.n_points = len(points_mm)
        blurs = {view.random_mm for view in views}
        self._tables = {blur: _filled(tables.kernels(blur), tables) for blur in blurs}
        self._kept = {
            view: tables.coordinates(points_mm, in_view)
            for view, in_view in views.items()
            if not any(view.rotation_deg)
        }
        self._to_trace = None if len(self._kept) == len(views) else (tables, points_mm)

    def times_let(self, tables: Tables) -> "TableProbe":
        """Return what reads dose times LET at the same points, without tracing them again."""
        made = copy.copy(self)
        made._tables = {blur: _filled(tables.let_kernels(blur), tables) for blur in self._tables}
        return made

    def _coordinates(self, scenarios: Sequence[Scenario]) -> list[BeamCoordinates]:
        if (view := scenarios[0].view) in self._kept or not self._to_trace:
            return self._kept[view]
        tables, points_mm = self._to_trace
        return tables.coordinates(points_mm, scenarios)

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[int, Scenario, Floats]]:
        doses = np.empty((min(_TOGETHER, len(scenarios)), self.n_points), np.float32)
        for view, group in group_by_view(scenarios).items():
            coordinates = self._coordinates(group)
            for plan, tables in enumerate(self._tables[view.random_mm].of(weights)):
                for first in range(0, len(group), _TOGETHER):
                    batch = group[first : first + _TOGETHER]
                    doses.fill(0)
                    for seen, table in zip(coordinates, tables, strict=True):
                        seen.add_doses(table, seen.errors(batch), doses)
                    yield from ((plan, *pair) for pair in zip(batch, doses, strict=False))

    def beam_doses(self, weights: Floats, scenario: Scenario) -> Floats:
        coordinates, plans = (
            self._coordinates([scenario]),
            self._tables[scenario.random_mm].of(weights),
        )
        doses = np.zeros((len(weights), len(coordinates), 1, self.n_points), np.float32)
        for tables, plan in zip(plans, doses, strict=True):
            for seen, table, dose in zip(coordinates, tables, plan, strict=True):
                seen.add_doses(table, seen.errors([scenario]), dose)
        return doses[:, :, 0]


def _filled(kernels: Sequence[Kernel], tables: Tables) -> FilledTables:
    return FilledTables([kernel.single() for kernel in kernels], tables.beams)
