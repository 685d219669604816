"""One spot's dose in the patient: at each depth, a sum of Gaussians.

A Gaussian's variance has a part from the air, which is a parabola in the distance beyond the
isocentre, and a part from the water, which depends on the depth. A range shifter adds to both.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Indices
from .curves import Curve
from .frame import Frame
from .shifter import Shifter
from .tracing import Passage


class InAir(NamedTuple):
    """A spot as the nozzle gives it: one Gaussian or more, the main one first."""

    shares: Floats
    #: (Gaussians, 2, 3): along either axis, the variance's coefficients by rising power.
    variances: Floats
    #: The water-equivalent thickness that it has passed when it meets the skin.
    passed_mm: float


class Pencil(NamedTuple):
    #: In the patient, so the first may be negative.
    depths_mm: Floats
    #: (Gaussians, depths): the integral across the beam, in Gy mm^2. The first is the core.
    doses: Floats
    #: (Gaussians, 2, 3, depths): as in `InAir`, at each depth.
    variances: Floats
    let: Floats

    @classmethod
    def of(cls, curve: Curve, air: InAir, shifter: Shifter, radiation: str) -> "Pencil":
        depths_mm = curve.depths_mm - air.passed_mm - shifter.wet_mm
        shares = [1 - curve.halo_share, curve.halo_share]
        water = np.zeros((2, 3, len(depths_mm)))
        water[:, 0] = curve.core_mm**2, curve.halo_mm**2
        if shifter.wet_mm:
            behind_mm = depths_mm.clip(min=0)
            # Nuclear reactions are as likely at any depth, so the shifter has its share of them.
            early = shifter.wet_mm / (shifter.wet_mm + behind_mm)
            shares[1:] = curve.halo_share * (1 - early), curve.halo_share * early
            angle, covariance = shifter.scatter(curve.range_mm, radiation)
            water += _in_gap(shifter, angle, covariance, behind_mm)
            water = np.vstack((water, [_cone(shifter, curve.halo_mm, behind_mm)]))
        doses = air.shares[:, None, None] * curve.dose * np.array(shares)
        variances = air.variances[:, None, :, :, None] + water[None, :, None]
        used = doses.any(axis=2)
        return cls(depths_mm, doses[used], variances[used], curve.let)

    def variances_at(self, along_mm: Floats | float) -> Floats:
        """Return the variances, of shape (Gaussians, 2, depths), at a distance for each depth."""
        constant, linear, square = np.moveaxis(self.variances, 2, 0)
        return constant + along_mm * (linear + along_mm * square)


def _in_gap(shifter: Shifter, angle: float, covariance: float, depths_mm: Floats) -> Floats:
    """Return what the shifter's scatter adds because the way from it is longer than the depth.

    The curve has that scatter already, but as if the shifter lay on the skin.
    """
    way = shifter.distance_mm
    constant = 2 * covariance * (way - depths_mm) + angle * (way**2 - depths_mm**2)
    return np.array(np.broadcast_arrays(constant, 2 * (covariance + angle * way), angle))


def _cone(shifter: Shifter, halo_mm: Floats, depths_mm: Floats) -> Floats:
    """Return the variance of the halo that comes from the shifter, and opens from its middle."""
    middle = shifter.wet_mm / 2
    way = shifter.distance_mm + middle
    return np.outer([way**2, 2 * way, 1], (halo_mm / (depths_mm + middle)) ** 2)


class IonField(NamedTuple):
    """One beam's spots, and what each gives."""

    frame: Frame
    #: (spots, 2): where each crosses the isocentre plane.
    spots_mm: Floats
    #: The spots that differ in position alone.
    layers: list[tuple[Indices, Pencil]]
    passage: Passage
