"""Choosing the beams, for the goals, the mode and the errors that the plans will have."""

import json
import logging
from collections import Counter
from collections.abc import Sequence

from ...physics.beams.directions import STEP_DEG, Direction, all_round, listed, separations_deg
from ...runs.checkpoints import Checkpoints
from ...settings.angles import MAX_CHOSEN
from ...solver.choosing import BeamNumbers, Choosing
from ...study.beam_choice import BeamChoice, DirectionRecord, SetRecord
from ...study.study import Study
from ...text.messages import InputError
from ..search import Search
from .gas import barred_by_gas
from .survey import Depths, Survey
from .trials import Trials

logger = logging.getLogger(__name__)

MAX_COUCH_ANGLES = 4

#: The number of beams, unless that is given or more gain enough.
_FEWEST = 2
#: Each further beam must lower the cost by this much.
_ENOUGH_GAIN_PERCENT = 3.0


def beam_search_for(study: Study, search: Search) -> "BeamSearch | None":
    return BeamSearch(study, search.extra_margin_mm) if study.settings.chooses_beams else None


class BeamSearch:
    def __init__(self, study: Study, extra_margin_mm: float) -> None:
        """The plans' spots will reach `extra_margin_mm` further than the scenarios ask for."""
        settings = self._settings = study.settings
        if len(set(settings.couch)) > MAX_COUCH_ANGLES:
            raise InputError(f"Beams are chosen among at most {MAX_COUCH_ANGLES} couch angles.")
        for key in ("range_shifter", "isocentre_mm"):
            if isinstance(given := getattr(settings, key), list | tuple) and len(given) > 1:
                raise InputError(f"With gantry auto, give one {key} for all beams.")
        self._mode, self._directions = study.leading_mode, all_round(settings.couch)
        self._trials = Trials(study, self._mode)
        self._survey = Survey(self._trials.study, extra_margin_mm)

    def run(self, checkpoints: Checkpoints) -> BeamChoice:
        """Return the choice, from the checkpoints where an earlier run has left it."""
        if kept := checkpoints.load_numbers("beams", "choice"):
            logger.info("Keeping the beams from the earlier run")
            return BeamChoice(**json.loads(str(kept[0])))
        choice = self._search(checkpoints)
        checkpoints.save_numbers("beams", choice=json.dumps(choice._asdict()))
        return choice

    def _search(self, kept: Checkpoints) -> BeamChoice:
        logger.info("Beams: tracing %d directions", len(self._directions))
        depths = list(map(self._survey.depths, self._directions))
        obstacles = list(map(self._survey.obstacle, self._directions, depths))
        obstacles = barred_by_gas(self._trials.study, self._survey, self._directions, obstacles)
        usable = [n for n, obstacle in enumerate(obstacles) if not obstacle]
        choosing, count = self._choosing(kept), self._settings.beam_count or _FEWEST
        if not choosing.has_room((), usable, count):
            raise InputError(self._why_no_room(count, obstacles))
        coarse = _every_other(choosing, usable, count)
        beams, gain, declined = self._first_set(choosing, coarse, count), None, None
        if not self._settings.beam_count:
            beams, gain, declined = self._while_gaining(choosing, coarse, beams)
        logger.info("Beams: refining %s", self._listed(beams))
        beams = choosing.nudged(beams, usable, STEP_DEG)
        logger.info("Beams: taking %s", self._listed(beams))
        return BeamChoice(
            self._mode,
            self._trials.purpose.name,
            self._set_record(beams, gain),
            declined,
            self._direction_records(depths, obstacles),
            len(self._trials),
        )

    def _choosing(self, kept: Checkpoints) -> Choosing:
        def shortlist(sets: list[BeamNumbers]) -> list[BeamNumbers]:
            numbers = {self._of(beams): beams for beams in sets}
            return [numbers[beams] for beams in self._trials.shortlist(list(numbers), kept)]

        def costs(sets: list[BeamNumbers]) -> list[float]:
            return self._trials.costs(list(map(self._of, sets)), kept)

        apart_deg = separations_deg(self._directions)
        return Choosing(shortlist, costs, apart_deg, self._settings.separation_deg)

    def _first_set(self, choosing: Choosing, among: Sequence[int], count: int) -> BeamNumbers:
        logger.info("Beams: trying %d directions alone", len(among))
        beams = oldest = choosing.grown((), among, count) or ()
        while len(beams) < count:
            logger.info("Beams: adding one to %s", self._listed(beams))
            beams = choosing.grown(beams, among, count) or ()
        if count == 1:
            return beams
        # The first was chosen for what it does alone.
        logger.info("Beams: exchanging %s", self._listed(oldest))
        return choosing.exchanged(beams, oldest[0], among)

    def _while_gaining(
        self, choosing: Choosing, among: Sequence[int], beams: BeamNumbers
    ) -> tuple[BeamNumbers, float | None, SetRecord | None]:
        """Add beams. Return them, what the last has gained, and the set that gains too little."""
        last_gain = None
        while len(beams) < MAX_CHOSEN:
            logger.info("Beams: adding one to %s", self._listed(beams))
            if not (more := choosing.grown(beams, among)):
                break
            gain = -100 * _excess(choosing.cost(more), choosing.cost(beams))
            logger.info("Beams: %s gain %.1f %%", self._listed(more), gain)
            if gain < _ENOUGH_GAIN_PERCENT:
                return beams, last_gain, self._set_record(more, gain)
            beams, last_gain = more, gain
        return beams, last_gain, None

    def _of(self, beams: BeamNumbers) -> tuple[Direction, ...]:
        return tuple(self._directions[n] for n in beams)

    def _listed(self, beams: BeamNumbers) -> str:
        return listed(self._of(beams))

    def _set_record(self, beams: BeamNumbers, gain_percent: float | None) -> SetRecord:
        gantry, couch = map(list, zip(*self._of(beams), strict=True))
        return SetRecord(gantry=gantry, couch=couch, gain_percent=gain_percent)

    def _direction_records(
        self, depths: Sequence[Depths], obstacles: Sequence[str | None]
    ) -> list[DirectionRecord]:
        alone = list(map(self._trials.cost_alone, self._directions))
        lowest = min(cost for cost in alone if cost is not None)
        return [
            DirectionRecord(
                gantry=direction.gantry,
                couch=direction.couch,
                obstacle=obstacle,
                depth_mm=traced.mean_mm,
                depth_change_mm=traced.change_mm,
                cost=None if cost is None else 1 + _excess(cost, lowest),
            )
            for direction, obstacle, traced, cost in zip(
                self._directions, obstacles, depths, alone, strict=True
            )
        ]

    def _why_no_room(self, count: int, obstacles: Sequence[str | None]) -> str:
        apart = f"{count} beams at least {self._settings.separation_deg:g} degrees apart"
        counts = Counter(obstacle or "free" for obstacle in obstacles)
        return (
            f"There is no room for {apart if count > 1 else 'a beam'}. Of {len(obstacles)} "
            f"directions: {', '.join(f'{n} {kind}' for kind, n in counts.items())}."
        )


def _every_other(choosing: Choosing, usable: list[int], count: int) -> list[int]:
    """Halve the directions, but lose no narrow window, nor the room for so many beams."""
    even = tuple(n for n in usable if not n % 2)
    stood_for = choosing.near(even, usable, STEP_DEG)
    kept = [n for n in usable if n in even or n not in stood_for]
    return kept if choosing.has_room((), kept, count) else usable


def _excess(cost: float, other: float) -> float:
    """Return by what share a cost exceeds another. A user's objectives may sum to 0, or less."""
    return (cost - other) / (abs(other) or 1)
