"""The directions that beams can come from, in the treatment room's angles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats

#: The step between the gantry angles that are looked at.
STEP_DEG = 10


class Direction(NamedTuple):
    gantry: float
    couch: float = 0.0

    def __str__(self) -> str:
        return f"gantry {self.gantry:g}°" + f", couch {self.couch:g}°" * bool(self.couch)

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
    return f"gantry {gantry}" + f" with couch {couch}" * any(one.couch for one in directions)
