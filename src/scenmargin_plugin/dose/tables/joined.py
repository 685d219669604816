"""Beams that were set up one by one, as one plan's."""

from collections.abc import Sequence

from ...model.sampling import Sample
from ...model.scenarios import ZERO, Scenario, Vector
from ...physics.beams.frame import beam_layout
from ...runtime.arrays import Floats
from .beams import KernelSource, TableBeams
from .coordinates import BeamCoordinates
from .tables import Tables


class JoinedBeams(KernelSource):
    """Each beam keeps its own tables and depths, so joining them in another way costs nothing."""

    def __init__(self, parts: Sequence[TableBeams]) -> None:
        """Each part is one beam. They share their isocentre."""
        self._parts, self.grid = parts, parts[0].grid
        frames = [part.tables.fields[0].frame for part in parts]
        counts = [part.n_spots for part in parts]
        self.beams, self.beam_axes, self.centre_mm = beam_layout(counts, frames)

    @property
    def beam_tables(self) -> Sequence[Tables]:
        return [part.tables for part in self._parts]

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        return self._parts[beam].depths(0, rotation_deg)

    def on_image(self, image: int) -> "JoinedBeams":
        return JoinedBeams([part.on_image(image) for part in self._parts])

    def coordinates(self, sample: Sample, scenarios: Sequence[Scenario]) -> list[BeamCoordinates]:
        return [part.coordinates(sample, scenarios)[0] for part in self._parts]
