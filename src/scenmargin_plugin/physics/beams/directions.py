"""The directions that beams come from, in the treatment room's angles and in the toolkit's.

The toolkit's angles are fixed to the patient's own axes, which makes them the treatment room's
angles only for that position. A CT from DICOM carries its own, and the spot generator converts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats
from ...text.messages import InputError

#: The step between the gantry angles that are looked at.
STEP_DEG = 10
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


class Direction(NamedTuple):
    gantry: float
    couch: float = 0.0

    def __str__(self) -> str:
        return f"gantry {self.gantry:g}°" + (f", couch {self.couch:g}°" if self.couch else "")

    def is_within(self, start: float, stop: float) -> bool:
        """Say if the gantry is in a sector, which runs toward higher angles and holds its ends."""
        return stop - start >= 360 or (self.gantry - start) % 360 <= (stop - start) % 360


def separations_deg(directions: Sequence[Direction]) -> Floats:
    """Return the angle between the axes of each two beams."""
    gantry, couch = np.radians(np.reshape(directions, (-1, 2))).T
    across = np.sin(gantry)
    axes = np.column_stack((across * np.cos(couch), across * np.sin(couch), np.cos(gantry)))
    return np.degrees(np.arccos((axes @ axes.T).clip(-1, 1))).round(4)


def all_round(couch_angles: Sequence[float]) -> list[Direction]:
    """Return a ring of directions for each couch angle."""
    rings = dict.fromkeys(float(couch) for couch in couch_angles)
    return [Direction(float(g), couch) for couch in rings for g in range(0, 360, STEP_DEG)]


def listed(directions: Sequence[Direction]) -> str:
    """Return directions as one would type them."""
    gantry, couch = (
        ", ".join(f"{a:g}" for a in angles) for angles in zip(*directions, strict=True)
    )
    return f"gantry {gantry}" + (
        f" with couch {couch}" if any(one.couch for one in directions) else ""
    )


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
