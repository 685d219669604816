"""The few fixed Gaussians of which all of a beam's are mixed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from .layers import Layer

#: The series need not span a core that has less than this share of its layer's peak dose.
_FAINT = 5e-3

#: Smaller factors are dropped, because arithmetic on denormal numbers is very slow.
NOTHING = 1e-7


class Grading(NamedTuple):
    #: The largest ratio of two neighbours in size or in shape: among cores, and among halos.
    ratios: tuple[float, float]
    #: The share of a beam's dose that may get too small a halo, or the usual shape for its own.
    neglected: float


class Series(NamedTuple):
    """A Gaussian's size is the geometric mean of its two sigmas, and its shape their ratio."""

    #: Rising: close ones over those of the cores, then wide ones over the halos'.
    sizes_mm: Floats
    #: The least and the greatest of the cores' sigmas.
    core_sigmas_mm: tuple[float, float]
    grading: Grading

    @classmethod
    def over(cls, layers: Sequence[Layer], grading: Grading) -> "Series":
        cores = np.hstack([k.sigmas_mm[0][:, k.doses[0] > _FAINT * k.doses.max()] for k in layers])
        core_sizes = np.sqrt(cores.prod(axis=0))
        widest = np.quantile(
            np.concatenate([np.sqrt(k.sigmas_mm.prod(axis=1)).ravel() for k in layers]),
            1 - grading.neglected,
            weights=np.concatenate([(k.doses * np.gradient(k.depths_mm)).ravel() for k in layers]),
            method="inverted_cdf",
        )
        ends = core_sizes.min(), core_sizes.max(), max(core_sizes.max(), widest)
        parts = [
            np.geomspace(low, high, math.ceil(math.log(high / low, most)) + 1)
            for low, high, most in zip(ends, ends[1:], grading.ratios, strict=False)
        ]
        return cls(np.append(parts[0], parts[1][1:]), (cores.min(), cores.max()), grading)

    def mix(self, layers: Sequence[Layer], depths_mm: Floats) -> tuple[Floats, Floats]:
        """Return the layers' doses in each fixed Gaussian, and the two sigmas of those.

        The doses have the shape (depths, Gaussians, layers). Gaussians of one size and nearly one
        shape are taken together, with their mean shape.
        """
        owners = np.repeat(np.arange(len(layers)), [len(k.doses) for k in layers])
        doses = np.vstack([_sampled(k, depths_mm) for k in layers])
        logs = np.log(
            [
                [np.interp(depths_mm, k.depths_mm, sigmas) for sigmas in own]
                for k in layers
                for own in k.sigmas_mm
            ]
        )
        shapes, count = logs[:, 0] - logs[:, 1], len(self.sizes_mm)
        places = np.interp(logs.mean(axis=1), np.log(self.sizes_mm), np.arange(count))
        widths = np.log(np.where(np.diff(owners, prepend=-1), *self.grading.ratios))[:, None]
        kinds = np.rint((shapes - (shapes * doses).sum() / (doses.sum() or 1)) / widths)
        for kind in np.unique(kinds):
            if doses[kinds == kind].sum() < self.grading.neglected * doses.sum():
                kinds[kinds == kind] = 0

        amounts = doses * np.array([1 - places % 1, places % 1])
        side, part, depth = kept = np.nonzero(amounts > NOTHING * amounts.max())
        keys = np.column_stack((places[part, depth].astype(int) + side, kinds[part, depth]))
        fixed, which = np.unique(keys.astype(int), axis=0, return_inverse=True)
        which, amounts = which.ravel(), amounts[kept]
        mix = np.zeros((len(depths_mm), len(fixed), len(layers)))
        np.add.at(mix, (depth, which, owners[part]), amounts)
        means = np.bincount(which, amounts * shapes[part, depth]) / np.bincount(which, amounts)
        return mix, self.sizes_mm[fixed[:, :1]] * np.exp(np.outer(means, [0.5, -0.5]))


def _sampled(layer: Layer, depths_mm: Floats) -> Floats:
    """Return a layer's doses, sharpened by as much as linear interpolation will flatten them."""
    steps = np.gradient(depths_mm)
    before, at, after = (
        np.array(
            [np.interp(depths_mm + side * steps, layer.depths_mm, d, right=0) for d in layer.doses]
        )
        for side in (-1, 0, 1)
    )
    return np.maximum(at - (before - 2 * at + after) / 12, 0) * (at > 0)
