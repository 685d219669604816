"""Beams from any directions, each set up once, and the few points that trials read."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

from ...dose.engine import SpotDoses
from ...dose.tables.beams import JoinedBeams, TableBeams
from ...dose.tables.source import TableSource
from ...objectives.formulator import Formulator
from ...objectives.setup import PlanSetup
from ...physics.beams.directions import Direction
from ...physics.spots.setup import MAX_SPOT_MM
from ...physics.spots.spots import MAX_BEAMS
from ...study.study import Study
from ...text.messages import InputError

#: A trial's spots are this many times as far apart as the plan's.
_WIDENING = 1.5


class BeamPool:
    """They have wide spots and beam tables, however the real plan is calculated."""

    def __init__(self, study: Study, setup: PlanSetup) -> None:
        self._case = study.case
        self._setup = replace(setup, engine=replace(setup.engine.on_tables(), grid=None))
        if not self._setup.engine.reads_any_point:
            raise InputError("Choosing the beams needs beam tables, which this dose engine lacks.")
        spacing_mm = min(_WIDENING * study.settings.spot_mm, MAX_SPOT_MM)
        self._settings = study.with_settings(spot_mm=spacing_mm).settings
        self._beams: dict[Direction, TableBeams] = {}

    def place(self, directions: Iterable[Direction]) -> None:
        """Set up those that are new. That is quicker for many at once."""
        new = [one for one in dict.fromkeys(directions) if one not in self._beams]
        case, engine, coverage = self._case, self._setup.engine, self._setup.coverage(self._case)
        for some in (new[first : first + MAX_BEAMS] for first in range(0, len(new), MAX_BEAMS)):
            spots = engine.place_spots(case, self._settings.beam_setup(some), coverage)
            source = cast(TableSource, engine.source(case, spots))
            self._beams |= zip(some, source.one_by_one(), strict=True)
            self._latest = SpotDoses(engine, spots, coverage.scenarios, source)

    def joined(self, directions: Sequence[Direction]) -> JoinedBeams:
        self.place(directions)
        return JoinedBeams([self._beams[one] for one in directions])

    @cached_property
    def formulator(self) -> Formulator:
        """One for all trials, which then share their points. Some beam must have been placed."""
        return Formulator(self._case, self._setup, self._latest)
