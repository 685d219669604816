"""Beam angles for a patient who does not lie head first and supine.

The toolkit's angles are fixed to the patient's own axes, which makes them the treatment room's
angles only for that position. A CT from DICOM carries its own, and the spot generator converts.
"""

from ...text.messages import InputError

#: Added to the gantry angle; the sign of the couch angle; added to the couch angle.
_TURNS = {
    "HFS": (0, 1, 0),
    "FFS": (0, 1, 180),
    "HFP": (180, -1, 0),
    "FFP": (180, -1, 180),
    "HFDL": (270, 1, 0),
    "HFDR": (90, 1, 0),
    "FFDL": (90, 1, 180),
    "FFDR": (270, 1, 180),
}


def from_room(position: str, gantry: float, couch: float) -> tuple[float, float]:
    """Convert the room's angles to the toolkit's."""
    gantry_turn, sign, couch_turn = _turns(position)
    _check_upright(position, couch)
    if position == "HFS":
        return gantry, couch
    return (gantry + gantry_turn) % 360, (sign * couch + couch_turn) % 360


def to_room(position: str, gantry: float, couch: float) -> tuple[float, float]:
    """Convert the toolkit's angles to the room's."""
    gantry_turn, sign, couch_turn = _turns(position)
    if position == "HFS":
        return gantry, couch
    _check_upright(position, couch := sign * (couch - couch_turn) % 360)
    return (gantry - gantry_turn) % 360, couch


def _turns(position: str) -> tuple[int, int, int]:
    if position not in _TURNS:
        raise InputError(
            f"The patient position {position!r} is not supported. Known: {', '.join(_TURNS)}."
        )
    return _TURNS[position]


def _check_upright(position: str, couch: float) -> None:
    """On a turned couch, a beam would roll about its own axis, which the toolkit's cannot."""
    if "D" in position and couch % 360:
        raise InputError(
            f"In the position {position!r}, the couch angle must be 0, not {couch:g} degrees."
        )
