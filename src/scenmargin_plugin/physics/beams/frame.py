"""A beam's own coordinates, and the space that its rays take up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...runtime.arrays import Floats, Mask

#: A beam's path is this much wider than its rays.
_REACH_MM = 8.0


class Frame(NamedTuple):
    """Its origin is the isocentre, and the beam travels along its second axis."""

    #: The columns are the axes, in LPS.
    rotation: Floats
    iso_mm: Floats
    #: The distances to the isocentre from the two virtual sources, for the first and third axis.
    sources_mm: tuple[float, float]

    @classmethod
    def at(
        cls, gantry_deg: float, couch_deg: float, iso_mm: Floats, sources_mm: tuple[float, float]
    ) -> "Frame":
        """The angles are IEC 61217's, for a patient who lies head first and supine."""
        angles = np.array([gantry_deg, couch_deg]) / 180 * np.pi
        (cos_g, cos_c), (sin_g, sin_c) = np.cos(angles), np.sin(angles)
        gantry = np.array([[cos_g, -sin_g, 0], [sin_g, cos_g, 0], [0, 0, 1]])
        couch = np.array([[cos_c, 0, sin_c], [0, 1, 0], [-sin_c, 0, cos_c]])
        return cls(couch @ gantry, iso_mm, sources_mm)

    def seen(self, points_mm: Floats) -> Floats:
        """Return the patient's points in this frame."""
        return (points_mm - self.iso_mm) @ self.rotation

    def turned(self, turn: Floats, centre_mm: Floats) -> "Frame":
        """Return the frame as a patient sees it who has turned about a centre."""
        iso_mm = self.iso_mm + (turn.T - np.eye(3)) @ (self.iso_mm - centre_mm)
        return Frame(turn.T @ self.rotation, iso_mm, self.sources_mm)

    def widening(self, along_mm: Floats) -> Floats:
        """Return how much wider the field is at some distances beyond the isocentre, both ways."""
        return 1 + along_mm[:, None] / self.sources_mm

    def across(self, seen_mm: Floats) -> Floats:
        """Project points of this frame from the sources onto the isocentre plane."""
        return seen_mm[:, ::2] / self.widening(seen_mm[:, 1])


def beam_layout(
    counts: Sequence[int], frames: Sequence[Frame]
) -> tuple[list[slice], Floats, Floats]:
    """Return each beam's spots among all, its direction of travel, and the mean isocentre."""
    stops = np.cumsum([0, *counts]).tolist()
    axes = np.array([frame.rotation[:, 1] for frame in frames])
    centre_mm = np.mean([frame.iso_mm for frame in frames], axis=0)
    return list(map(slice, stops[:-1], stops[1:])), np.round(axes, 15), centre_mm


class Corridor(NamedTuple):
    frame: Frame
    #: (rays, 2): where each crosses the isocentre plane.
    rays_mm: Floats
    spacing_mm: float

    def holds(self, points_mm: Floats, targets_mm: Floats) -> Mask:
        """Mark the points that the beam passes on its way to the far side of the targets."""
        frame, reach = self.frame, max(_REACH_MM, self.spacing_mm)
        seen = frame.seen(points_mm)
        distances, _ = KDTree(self.rays_mm).query(frame.across(seen), distance_upper_bound=reach)
        far_mm = frame.seen(targets_mm)[:, 1].max() + _REACH_MM
        return np.isfinite(distances) & (seen[:, 1] <= far_mm)
