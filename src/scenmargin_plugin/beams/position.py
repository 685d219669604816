"""Beam angles for a patient who does not lie head first and supine.

The toolkit's angles are fixed to the patient's own axes, which makes them the treatment room's
angles only for that position. A CT from DICOM carries its own, and the spot generator converts.
"""

from ..core.messages import InputError

#: Added to the gantry angle; the sign of the couch angle; added to the couch angle.
_TURNS = {"HFS": (0, 1, 0), "FFS": (0, 1, 180), "HFP": (180, -1, 0), "FFP": (180, -1, 180)}


def convert_angles(position: str, gantry: float, couch: float) -> tuple[float, float]:
    """Convert the room's angles to the toolkit's, or back: the conversion is its own inverse."""
    if position not in _TURNS:
        raise InputError(
            f"The patient position {position!r} cannot be planned; the supported ones are "
            f"{', '.join(_TURNS)}."
        )
    if position == "HFS":
        return gantry, couch
    gantry_turn, sign, couch_turn = _TURNS[position]
    return (gantry + gantry_turn) % 360, (sign * couch + couch_turn) % 360
