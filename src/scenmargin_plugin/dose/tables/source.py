"""Scenario doses from beam tables."""

from collections.abc import Iterator, Sequence

from scipy import sparse

from ...core.arrays import Floats, Indices, Mask
from ...core.scenarios import Scenario
from ..operator import DoseSource
from ..probe import Probe
from .beams import TableBeams
from .probe import TableProbe
from .tables import Tables


class TableSource(TableBeams, DoseSource):
    """Plans on beam tables. Matrices, and doses on the whole grid, are those of `exact`."""

    _further: Sequence["TableSource"]

    def __init__(self, tables: Tables, exact: DoseSource, *further: DoseSource) -> None:
        """There is an exact source for each image."""
        super().__init__(tables, exact.grid)
        self._exact = exact
        self._further = [
            TableSource(tables.on_image(image), image_patient)
            for image, image_patient in enumerate(further, start=1)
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

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        return self.on_image(scenarios[0].image)._exact.doses(weights, scenarios, voxels)

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        return self.on_image(scenario.image)._exact.matrix(scenario)
