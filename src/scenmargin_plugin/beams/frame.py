"""A beam's own coordinates."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats


class Frame(NamedTuple):
    """Its origin is the isocentre, and the beam travels along its second axis."""

    #: The columns are the axes, in LPS.
    rotation: Floats
    iso_mm: Floats
    #: The distance from the source to the isocentre.
    source_mm: float

    def seen(self, points_mm: Floats) -> Floats:
        """Return the patient's points in this frame."""
        return (points_mm - self.iso_mm) @ self.rotation

    def turned(self, turn: Floats, centre_mm: Floats) -> "Frame":
        """Return the frame as a patient sees it who has turned about a centre."""
        iso_mm = self.iso_mm + (turn.T - np.eye(3)) @ (self.iso_mm - centre_mm)
        return Frame(turn.T @ self.rotation, iso_mm, self.source_mm)

    def across(self, seen_mm: Floats) -> Floats:
        """Project points of this frame from the source onto the isocentre plane."""
        return seen_mm[:, ::2] * self.source_mm / (self.source_mm + seen_mm[:, 1:2])
