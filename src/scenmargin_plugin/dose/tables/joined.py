"""Beams that were set up one by one, as one plan's."""

from collections.abc import Callable, Sequence

from ...beams.spots import beam_layout
from ...core.arrays import Floats
from ...core.sampling import Sample
from ...core.scenarios import ZERO, Scenario, Vector
from ..operator import DoseOperator, OperatorSource, Progress, Request, quiet
from .beams import TableBeams
from .kernel import Kernel
from .operator import TableOperator
from .sight import Sight
from .tables import Tables


class JoinedBeams(OperatorSource):
    """Each beam keeps its own tables and depths, so joining them in another way costs nothing."""

    def __init__(self, parts: Sequence[TableBeams]) -> None:
        """Each part is one beam. They share their isocentre."""
        self._parts, self.grid = parts, parts[0].grid
        frames = [part.tables.fields[0].frame for part in parts]
        counts = [part.n_spots for part in parts]
        self.beams, self.beam_axes, self.centre_mm = beam_layout(counts, frames)

    def operator(self, request: Request, progress: Progress = quiet) -> DoseOperator:
        return self._operator(request, Tables.kernels)

    def let_operator(self, request: Request) -> DoseOperator:
        return self._operator(request, Tables.let_kernels)

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        return self._parts[beam].depths(0, rotation_deg)

    def on_image(self, image: int) -> "JoinedBeams":
        return JoinedBeams([part.on_image(image) for part in self._parts])

    def _operator(
        self, request: Request, kernels_of: Callable[[Tables, float], list[Kernel]]
    ) -> DoseOperator:
        kernels = {
            blur: [kernels_of(part.tables, blur)[0] for part in self._parts]
            for blur in dict.fromkeys(scenario.random_mm for scenario in request)
        }
        return TableOperator(kernels, self.beams, request, self._sights)

    def _sights(self, sample: Sample, scenarios: Sequence[Scenario]) -> list[Sight]:
        return [part.sights(sample, scenarios)[0] for part in self._parts]
