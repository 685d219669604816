"""Dose indices of one structure in one scenario."""

from typing import Literal, NamedTuple

import numpy as np

from ..core.arrays import Floats

#: A DVH is kept as the dose at each of these volumes, in percent.
DVH_VOLUMES = np.linspace(0, 100, 201)


class Index(NamedTuple):
    """A number read from a DVH.

    "D" is the dose, in Gy, that `level` percent of the volume gets at least; "Dcc" the same for a
    volume in cc. "V" is the percentage that gets at least `level` Gy.
    """

    kind: Literal["D", "Dcc", "V", "mean"]
    level: float = 0.0

    def of(self, ordered: Floats, voxel_cc: float) -> float:
        """Read the index from voxel doses in rising order."""
        if self.kind == "mean":
            return float(ordered.mean())
        if self.kind == "V":
            return float(100 - 100 * np.searchsorted(ordered, self.level) / len(ordered))
        percent = self.level if self.kind == "D" else 100 * self.level / (len(ordered) * voxel_cc)
        return float(dose_at_volume(ordered, np.array(min(percent, 100))))


def dose_at_volume(ordered: Floats, percent: Floats) -> Floats:
    """Interpolate between voxel doses in rising order, as the toolkit's indices do."""
    place = (1 - percent / 100) * (len(ordered) - 1)
    below = place.astype(int)
    above = np.minimum(below + 1, len(ordered) - 1)
    return ordered[below] + (place - below) * (ordered[above] - ordered[below])


def standard_indices(prescription_gy: float | None) -> dict[str, Index]:
    """Return the indices that every structure gets, by label."""
    indices = {f"D{level}": Index("D", level) for level in (98, 95, 50, 2)}
    indices |= {"mean": Index("mean"), "max": Index("D", 0)}
    if prescription_gy:
        indices |= {
            f"V{share}%": Index("V", share / 100 * prescription_gy) for share in (50, 95, 107)
        }
    return indices
