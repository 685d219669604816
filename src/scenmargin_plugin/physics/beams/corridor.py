"""The space that a beam's rays take up."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...runtime.arrays import Floats, Mask
from .frame import Frame

#: A beam's path is this much wider than its rays.
_REACH_MM = 8.0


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
