"""A beam as layers of spots that differ only in position."""

from typing import NamedTuple

import numpy as np

from ...beams.machine import BaseData
from ...beams.spots import SpotBeam
from ...core.arrays import Floats, Indices


class Layer(NamedTuple):
    """One spot's dose in water: at each depth, a sum of round Gaussians."""

    spots: Indices
    depths_mm: Floats
    #: (Gaussians, depths): the integral across the beam in Gy mm^2, and the sigma.
    doses: Floats
    sigmas_mm: Floats

    def blurred(self, sigma_mm: float) -> "Layer":
        """Return the mean over Gaussian shifts. Those along the beam change nothing."""
        return self._replace(sigmas_mm=np.hypot(self.sigmas_mm, sigma_mm))

    @property
    def peak_mm(self) -> float:
        return float(self.depths_mm[self.doses.sum(axis=0).argmax()])

    @property
    def fall_mm(self) -> float:
        """The distance in which the dose falls from 80 to 20 % of its peak."""
        dose = self.doses.sum(axis=0)
        peak = dose.argmax()
        falling = np.minimum.accumulate(dose[peak:]) / dose[peak]
        return float(np.ptp(np.interp([-0.8, -0.2], -falling, self.depths_mm[peak:])))


def layers_of(data: BaseData, beam: SpotBeam, skin_mm: float) -> list[Layer]:
    """Return a beam's layers, with the width and the air gap that they have at this distance."""
    offsets, layers = beam.offsets_at(skin_mm), []
    for focus, spots in beam.foci:
        energy = beam.energies[spots[0]]
        known = np.isfinite(data.table.depths[energy])
        dose, narrow, broad, share = data.kernel[energy, known].T
        layers.append(
            Layer(
                spots,
                data.table.depths[energy, known] + offsets[spots[0]],
                dose * np.array([1 - share, share]),
                np.hypot([narrow, broad], focus.line(skin_mm)),
            )
        )
    return layers
