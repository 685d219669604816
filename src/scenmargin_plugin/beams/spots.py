"""One beam's spots, as arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Indices
from .base_data import Focus
from .frame import Frame


class SpotBeam(NamedTuple):
    """What does not change from scenario to scenario about one beam."""

    frame: Frame
    #: (rays, 2): where each ray crosses the isocentre plane.
    rays_mm: Floats
    #: Each spot's ray, in rising order, and its row in the base data.
    rays: Indices
    energies: Indices
    #: The spots that share each energy and focus.
    foci: list[tuple[Focus, Indices]]
    #: Each spot's shift of the depth-dose curve, before the air gap.
    offsets: Floats
    #: The distance from the source to where the air gap begins, and the stopping power in it.
    nozzle_mm: float
    air: float

    def offsets_at(self, skin_mm: Floats | float) -> Floats:
        """Return each spot's shift of the depth-dose curve, for the skin at this distance."""
        return self.offsets - self.air * (skin_mm - self.nozzle_mm)


def beam_layout(
    counts: Sequence[int], frames: Sequence[Frame]
) -> tuple[list[slice], Floats, Floats]:
    """Return each beam's spots among all, its direction of travel, and the mean isocentre."""
    stops = np.cumsum([0, *counts]).tolist()
    axes = np.array([frame.rotation[:, 1] for frame in frames])
    centre_mm = np.mean([frame.iso_mm for frame in frames], axis=0)
    return list(map(slice, stops[:-1], stops[1:])), np.round(axes, 15), centre_mm
