"""Scenario doses from beam tables."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from ...model.dose_grid import voxels_with_dose
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats, Indices, Mask
from ..courses import CourseSource
from ..operator import DoseSource
from ..probe import Probe
from .beams import TableBeams
from .courses import TableCourses
from .probe import TableProbe
from .tables import Tables


class TableSource(TableBeams, DoseSource):
    """Reads doses from beam tables. Matrices, which tables do without, come from another source."""

    _further: Sequence["TableSource"]

    def __init__(self, tables: Tables, fine: Tables, matrices: Sequence[DoseSource]) -> None:
        """The `fine` tables give doses on the grid. Each image has a source of `matrices`."""
        super().__init__(tables, matrices[0].grid)
        self._fine = fine
        self._matrices = matrices[0]
        self._further = [
            TableSource(tables.on_image(image), fine.on_image(image), [source])
            for image, source in enumerate(matrices[1:], start=1)
        ]

    def on_image(self, image: int) -> "TableSource":
        return self._further[image - 1] if image else self

    def probe(
        self, points_mm: Floats, scenarios: Sequence[Scenario], inside: Mask | None = None
    ) -> Probe:
        return TableProbe(self.tables, points_mm, scenarios)

    def let_probes(self, points_mm: Floats, scenarios: Sequence[Scenario]) -> tuple[Probe, Probe]:
        probe = TableProbe(self.tables, points_mm, scenarios)
        return probe, probe.times_let(self.tables)

    def courses(
        self, points_mm: Floats, systematic: Sequence[Scenario], inside: Mask
    ) -> CourseSource:
        turns = np.unique([scenario.turn for scenario in systematic], axis=0)
        return TableCourses(self.tables, points_mm, turns).of

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        voxels = np.arange(self.grid.n_voxels) if voxels is None else voxels
        inside = voxels_with_dose(self._fine.patients[scenarios[0].image].inside, self.grid)
        inside = inside.ravel()[voxels]
        probe = TableProbe(self._fine, self.grid.positions_mm(voxels[inside]), scenarios)
        for scenario in scenarios:
            dose = np.zeros((len(weights), len(self.beams), len(voxels)), np.float32)
            dose[:, :, inside] = probe.beam_doses(weights, scenario)
            yield dose

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        return self.on_image(scenario.image)._matrices.matrix(scenario)
