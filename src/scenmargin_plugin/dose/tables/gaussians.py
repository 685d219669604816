"""The few fixed Gaussians of which all of a beam's are mixed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Indices, Mask
from .axes import DepthScale
from .layers import Layer

#: The series need not span a core that has less than this share of its layer's peak dose.
_FAINT = 5e-3

#: Smaller factors are dropped, because arithmetic on denormal numbers is very slow.
_NOTHING = 1e-7


class Grading(NamedTuple):
    #: The largest ratio of two neighbours in size or in shape: among cores, and among halos.
    ratios: tuple[float, float]
    #: The share of a beam's dose that may get too small a halo, or the usual shape for its own.
    neglected: float


class Mixture(NamedTuple):
    """A beam's layers as doses in some fixed Gaussians."""

    #: (Gaussians, 2)
    sigmas_mm: Floats
    #: For each dose: its depth in the table, its layer, and its Gaussian.
    places: tuple[Indices, Indices, Indices]
    doses: Floats

    def part(self, gaussians: Mask) -> "Mixture":
        depths, layers, which = self.places
        kept, numbers = gaussians[which], np.cumsum(gaussians) - 1
        places = depths[kept], layers[kept], numbers[which[kept]]
        return Mixture(self.sigmas_mm[gaussians], places, self.doses[kept])


class GaussianSeries(NamedTuple):
    """A Gaussian's size is the geometric mean of its two sigmas, and its shape their ratio."""

    #: Rising: close ones over those of the cores, then wide ones over the halos'.
    sizes_mm: Floats
    widest_core_mm: float
    grading: Grading

    @classmethod
    def over(cls, layers: Sequence[Layer], grading: Grading) -> "GaussianSeries":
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
        return cls(np.append(parts[0], parts[1][1:]), cores.max(), grading)

    def mix(self, layers: Sequence[Layer], scale: DepthScale) -> Mixture:
        """Gaussians of one size and nearly one shape are taken together, with their mean shape."""
        owners = np.repeat(np.arange(len(layers)), [len(k.doses) for k in layers])
        doses, depths_mm = _entries(layers, scale), scale.entries_mm()
        logs = np.log(
            [
                [np.interp(depths_mm, k.depths_mm, sigmas) for sigmas in components]
                for k in layers
                for components in k.sigmas_mm
            ]
        )
        shapes, count = logs[:, 0] - logs[:, 1], len(self.sizes_mm)
        places = np.interp(logs.mean(axis=1), np.log(self.sizes_mm), np.arange(count))
        widths = np.log(np.where(np.diff(owners, prepend=-1), *self.grading.ratios))[:, None]
        kinds = np.rint((shapes - (shapes * doses).sum() / (doses.sum() or 1)) / widths).astype(int)
        for kind in np.unique(kinds):
            if doses[kinds == kind].sum() < self.grading.neglected * doses.sum():
                kinds[kinds == kind] = 0

        amounts = doses * np.array([1 - places % 1, places % 1])
        side, part, depth = kept = np.nonzero(amounts > _NOTHING * amounts.max())
        keys = places[part, depth].astype(int) + side + count * kinds[part, depth]
        (fixed, which), amounts = np.unique(keys, return_inverse=True), amounts[kept]
        means = np.bincount(which, amounts * shapes[part, depth]) / np.bincount(which, amounts)
        sigmas_mm = self.sizes_mm[fixed % count, None] * np.exp(np.outer(means, [0.5, -0.5]))
        return Mixture(sigmas_mm, (depth, owners[part], which), amounts)


def _entries(layers: Sequence[Layer], scale: DepthScale) -> Floats:
    """Return the dose of each layer's Gaussians as a table has it: (Gaussians, depths)."""
    samples_mm, curves = scale.samples_mm, [(k.depths_mm, d) for k in layers for d in k.doses]
    fitted = scale.fitted(np.array([np.interp(samples_mm, *curve, right=0) for curve in curves]))
    # A fit rings, and must leave no dose behind the end of a curve.
    before_mm = scale.entries_mm(-1)
    return np.maximum(fitted, 0) * [before_mm <= depths_mm[-1] for depths_mm, _ in curves]
