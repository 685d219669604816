"""A beam as layers of spots that differ only in position."""

from typing import NamedTuple

import numpy as np

from ...physics.beams.curves import fall_mm
from ...physics.beams.pencil import IonField
from ...runtime.arrays import Floats, Indices


class Layer(NamedTuple):
    """One spot's dose as its table has it: Gaussians, projected onto the isocentre plane."""

    spots: Indices
    depths_mm: Floats
    #: (Gaussians, depths): the integral across the beam, in Gy mm^2. The first is the core.
    doses: Floats
    #: (Gaussians, 2, depths)
    sigmas_mm: Floats
    let: Floats

    @property
    def peak_mm(self) -> float:
        return float(self.depths_mm[self.doses.sum(axis=0).argmax()])

    @property
    def fall_mm(self) -> float:
        return fall_mm(self.depths_mm, self.doses.sum(axis=0))

    def squared(self) -> "Layer":
        """Return the square of the dose as one Gaussian, with the shape of the core's square."""
        variances = self.sigmas_mm**2
        areas = 2 * np.pi * np.sqrt((variances + variances[:, None]).prod(axis=2))
        integral = (self.doses * self.doses[:, None] / areas).sum(axis=(0, 1))
        return self._replace(doses=integral[None], sigmas_mm=self.sigmas_mm[:1] / np.sqrt(2))


def layers_of(field: IonField, random_mm: float) -> list[Layer]:
    """Return a beam's layers, as wide at each depth as they are where the beam typically has it.

    They are the mean over Gaussian shifts. Those along the beam change nothing.
    """
    layers = []
    for spots, pencil in field.layers:
        along_mm = field.passage.along_mm(pencil.depths_mm)
        sigmas_mm = np.sqrt(pencil.variances_at(along_mm) + random_mm**2)
        sigmas_mm /= field.frame.widening(along_mm).T
        layers.append(Layer(spots, pencil.depths_mm, pencil.doses, sigmas_mm, pencil.let))
    return layers
