"""How a dose agrees with a reference: their difference, and the gamma index.

At a point x that is ``min_y sqrt(|x - y|**2 / distance**2 + (d(y) - ref(x))**2 / tolerance**2)``:
Low et al., Med. Phys. 25 (1998) 656.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.geometry import VoxelGrid
from ..runtime.arrays import Floats, Mask

#: Points count where the reference has this share of its maximum.
LEAST_SHARE = 0.1

#: The search ends at this index.
MOST_GAMMA = 2.0
#: The steps to an index of 1, as PyMedPhys recommends.
_STEPS = 10


@dataclass(frozen=True)
class Agreement:
    """A plan's dose beside a reference dose. The cubes lie on the reference's grid.

    Attributes
    ----------
    name, plan, beams
        The file; the plan; and its beams that the file holds the dose of, or None for all.
    rbe : float
        What the physical dose was multiplied by.
    percent, distance_mm : float
        The criteria. The percentage is of the reference's maximum.
    reference, difference, gamma : array
        The dose for the whole course, the plan's minus that, and the index. The last two are NaN
        outside the patient, and the index below 10 % of the maximum too.
    """

    name: str
    plan: str
    beams: list[int] | None
    rbe: float
    percent: float
    distance_mm: float
    grid: VoxelGrid
    reference: Floats
    difference: Floats
    gamma: Floats

    @property
    def pass_percent(self) -> float:
        return float(100 * np.mean(self.gamma[~np.isnan(self.gamma)] <= 1))

    @property
    def dose_ratio(self) -> float:
        """The plan's dose over the reference's, where that has over half its maximum."""
        counted = np.where(np.isnan(self.difference), 0, self.reference)
        high = counted > counted.max() / 2
        return float(1 + self.difference[high].sum() / self.reference[high].sum())

    def figures(self) -> dict[str, Any]:
        names = ("name", "plan", "beams", "rbe", "percent", "distance_mm")
        return {name: getattr(self, name) for name in (*names, "pass_percent", "dose_ratio")}


def gamma_index(
    reference: tuple[VoxelGrid, Floats],
    judged: tuple[VoxelGrid, Floats],
    counted: Mask,
    percent: float,
    distance_mm: float,
) -> Floats:
    """Return the global index at the counted points of the reference, and NaN elsewhere."""
    from pymedphys import gamma

    reference_axes, axes = (tuple(map(grid.axis_mm, (2, 1, 0))) for grid, _ in (reference, judged))
    with _root_logger_untouched():
        found = gamma(
            reference_axes,
            np.where(counted, reference[1], 0),
            axes,
            judged[1],
            percent,
            distance_mm,
            lower_percent_dose_cutoff=100 * LEAST_SHARE,
            global_normalisation=float(reference[1].max()),
            interp_fraction=_STEPS,
            max_gamma=MOST_GAMMA,
            interp_algo="scipy",
            ram_available=2**28,
        )
    return np.where(counted, np.nan_to_num(found, nan=MOST_GAMMA), np.nan).astype(np.float32)


@contextmanager
def _root_logger_untouched() -> Iterator[None]:
    """The library logs through the root logger, which sets itself up if it has no handler."""
    logging.root.addHandler(handler := logging.NullHandler())
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
