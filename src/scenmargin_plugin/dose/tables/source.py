"""Scenario doses from beam tables."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from ...model.scenarios import Scenario
from ...physics.beams.patient import Patient
from ...runtime.arrays import Floats, Indices, Mask
from ..operator import DoseSource
from ..probe import Probe
from .beams import TableBeams
from .probe import TableProbe
from .tables import Tables


class TableSource(TableBeams, DoseSource):
    """Reads doses from beam tables. Matrices, which tables do without, come from another source."""

    _further: Sequence["TableSource"]

    def __init__(
        self,
        tables: Tables,
        fine: Tables,
        spot_by_spot: Sequence[DoseSource],
        with_dose: Callable[[Patient], Mask],
    ) -> None:
        """The `fine` tables give doses on the grid, in the voxels that `with_dose` marks.

        There is a source `spot_by_spot` for each image.
        """
        super().__init__(tables, spot_by_spot[0].grid)
        self._fine, self._spot_by_spot, self._with_dose = fine, spot_by_spot[0], with_dose
        self._further = [
            TableSource(tables.on_image(image), fine.on_image(image), [source], with_dose)
            for image, source in enumerate(spot_by_spot[1:], start=1)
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
        voxels = np.arange(self.grid.n_voxels) if voxels is None else voxels
        inside = self._with_dose(self._fine.patients[scenarios[0].image]).ravel()[voxels]
        probe = TableProbe(self._fine, self.grid.positions_mm(voxels[inside]), scenarios)
        for scenario in scenarios:
            dose = np.zeros((len(weights), len(self.beams), len(voxels)), np.float32)
            dose[:, :, inside] = probe.beam_doses(weights, scenario)
            yield dose

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        return self.on_image(scenario.image)._spot_by_spot.matrix(scenario)
