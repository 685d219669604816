"""Dose indices of one structure in one scenario."""

from typing import Literal, NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled
from ..sampling import THINNING
from .noise import Denoising

_BITS = 11
#: A DVH is kept as the dose at each of these volumes, in percent.
DVH_VOLUMES = np.linspace(0, 100, 201)

LET_UNIT = "keV/µm"

_WEIGHT = THINNING**3


def in_order(doses: Floats) -> Floats:
    """Return doses of 0 or more in rising order.

    NumPy's vector sort of single precision is several times slower than this on AMD's Zen 4.
    """
    if doses.dtype != np.float32:
        return np.sort(doses)
    # The bits of such numbers rise as they do.
    one, other = np.empty(len(doses), np.uint32), np.empty(len(doses), np.uint32)
    _radix_sort(doses.view(np.uint32), one, other, np.zeros((3, 1 << _BITS), np.uint32))
    return other.view(np.float32)


@compiled(nogil=True)
def _radix_sort(keys: Indices, spare: Indices, ordered: Indices, starts: Indices) -> None:
    """Most of a patient has no dose, so the zeros are set aside first."""
    digit, count = np.uint32((1 << _BITS) - 1), 0
    for key in keys:
        spare[count] = key
        count += key != 0
    zeros = len(keys) - count
    for n in range(zeros):
        ordered[n] = 0
    source, target = spare[:count], ordered[zeros:]
    for key in source:
        for place in range(3):
            starts[place, np.uint32(key >> place * _BITS & digit)] += 1
    for place in range(3):
        bins, total = starts[place], 0
        for n in range(len(bins)):
            bins[n], total = total, total + bins[n]
        for key in source:
            value = np.uint32(key >> place * _BITS & digit)
            target[bins[value]] = key
            bins[value] += 1
        source, target = target, source


class Index(NamedTuple):
    """A number read from a DVH.

    "D" is the dose, in Gy, that `level` percent of the volume gets at least; "Dcc" the same for a
    volume in cc. "V" is the percentage that gets at least `level` Gy, and "Vcc" that volume in cc.
    """

    kind: Literal["D", "Dcc", "V", "Vcc", "mean"]
    level: float = 0.0
    #: Whose histogram it is. The mean of the LET is weighted by dose.
    quantity: Literal["dose", "let", "variable_rbe"] = "dose"

    @property
    def reads_let(self) -> bool:
        return self.quantity != "dose"

    def of(self, dvh: "Dvh") -> float:
        if self.kind == "mean":
            return dvh.mean()
        if self.kind in ("V", "Vcc"):
            return dvh.volume_at(self.level) * (1 if self.kind == "V" else dvh.volume_cc / 100)
        percent = self.level if self.kind == "D" else dvh.percent_of_hottest(self.level)
        return float(dvh.dose_at(np.array([percent]))[0])

    def tail_cc(self, volume_cc: float) -> float:
        """Return the volume between it and the nearer end of a DVH; all, if that is unknown."""
        hotter_cc = {"D": self.level / 100 * volume_cc, "Dcc": self.level}.get(self.kind)
        return volume_cc if hotter_cc is None else min(hotter_cc, volume_cc - hotter_cc)

    def measures_excess(self, prescription_gy: float | None) -> bool:
        """Say if, in a target, it tells of too much dose rather than of too little."""
        if self.kind in ("V", "Vcc"):
            return self.level > (prescription_gy or np.inf)
        return self.kind == "Dcc" or (self.kind == "D" and self.level < 50)


class Dvh(NamedTuple):
    """A structure's doses in rising order. Each thinned point counts as several close ones."""

    close: Floats
    thinned: Floats
    volume_cc: float
    denoising: Denoising | None = None

    @classmethod
    def of(
        cls, dose: Floats, n_close: int, volume_cc: float, variance: Floats | None = None
    ) -> "Dvh":
        """With each dose's `variance`, it is the DVH that they would have without their noise."""
        dvh = cls(in_order(dose[:n_close]), in_order(dose[n_close:]), volume_cc)
        if variance is None:
            return dvh
        return dvh._replace(denoising=Denoising.of(dvh.dose_at, dose, variance))

    @property
    def weight(self) -> int:
        return len(self.close) + _WEIGHT * len(self.thinned)

    def mean(self) -> float:
        return (float(self.close.sum()) + _WEIGHT * float(self.thinned.sum())) / self.weight

    def volume_at(self, dose_gy: float) -> float:
        """Return the percentage that gets at least a dose."""
        level = self.close.dtype.type(self.denoising.noisy(dose_gy) if self.denoising else dose_gy)
        below = np.searchsorted(self.close, level) + _WEIGHT * np.searchsorted(self.thinned, level)
        return float(100 - 100 * below / self.weight)

    def percent_of_hottest(self, volume_cc: float) -> float:
        """Return where `dose_at` finds the coolest of the points that fill the hottest volume."""
        count = volume_cc / self.volume_cc * self.weight
        return 100 * float(np.clip((count - 1) / max(self.weight - 1, 1), 0, 1))

    def dose_at(self, percent: Floats) -> Floats:
        """Interpolate between the doses, as the toolkit's indices do."""
        place = (1 - percent / 100) * (self.weight - 1)
        ranks = place.astype(int)
        below, above = (
            _ranked(self.close, self.thinned, rank)
            for rank in (ranks, np.minimum(ranks + 1, self.weight - 1))
        )
        doses_gy = below + (place - ranks) * (above - below)
        return self.denoising.true(doses_gy) if self.denoising else doses_gy


@compiled(nogil=True)
def _ranked(close: Floats, thinned: Floats, ranks: Indices) -> Floats:
    """Return the doses at some places in the merged order, without merging."""
    doses = np.empty(len(ranks))
    for n, rank in enumerate(ranks):
        # Count the thinned points whose whole weight lies before the rank.
        low, high = 0, len(thinned)
        while low < high:
            middle = (low + high) // 2
            if np.searchsorted(close, thinned[middle]) + _WEIGHT * (middle + 1) <= rank:
                low = middle + 1
            else:
                high = middle
        left = rank - _WEIGHT * low
        doses[n] = min(
            close[left] if left < len(close) else np.inf,
            thinned[low] if low < len(thinned) else np.inf,
        )
    return doses


def standard_indices(prescription_gy: float | None) -> dict[str, Index]:
    """Return the indices that every structure gets, by label."""
    indices = {f"D{level}": Index("D", level) for level in (98, 95, 50, 2)}
    indices |= {"mean": Index("mean"), "max": Index("D", 0)}
    if prescription_gy:
        indices |= {
            f"V{share}%": Index("V", share / 100 * prescription_gy) for share in (50, 95, 107)
        }
    return indices
