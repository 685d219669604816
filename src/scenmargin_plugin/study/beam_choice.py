"""What a search for beams has found, as it is stored and reported."""

from typing import NamedTuple, TypedDict

from ..physics.beams.directions import Direction


class DirectionRecord(TypedDict):
    gantry: float
    couch: float
    #: Why no beam may come from there, if none may.
    obstacle: str | None
    #: The targets' mean water-equivalent depth, and how much a depth changes under the errors.
    depth_mm: float
    depth_change_mm: float
    #: Of a trial plan with this beam alone, if one was made. The lowest is 1.
    cost: float | None


class SetRecord(TypedDict):
    """The best set that was found of one number of beams."""

    gantry: list[float]
    couch: list[float]
    #: How much less it costs than the set of one beam fewer, if that was sought.
    gain_percent: float | None


class BeamChoice(NamedTuple):
    #: The mode of the trial plans, and whether they were for "goals" or for "objectives".
    mode: str
    purpose: str
    chosen: SetRecord
    #: The set with a further beam, where that has gained too little.
    declined: SetRecord | None
    directions: list[DirectionRecord]
    trials: int


def directions_of(beams: SetRecord) -> list[Direction]:
    return list(map(Direction, beams["gantry"], beams["couch"]))
