"""The few among many beams that cost least together, found in few trials.

Beams are added one at a time, and then exchanged. Wherever many sets compete, all get a quick
trial, and only the most promising a thorough one.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

from ..core.arrays import Floats

#: The numbers of some beams, rising.
Beams = tuple[int, ...]

#: Gives the cost of each of some sets.
Costs = Callable[[Sequence[Beams]], list[float]]

#: How many sets get a thorough trial after the quick ones.
_SHORTLIST = 3


class Choosing:
    def __init__(self, quick: Costs, thorough: Costs, apart_deg: Floats, least_deg: float) -> None:
        """`apart_deg` holds the angle between each two beams, and `least_deg` the least allowed."""
        self._quick, self._thorough, self._apart_deg = quick, thorough, apart_deg
        allowed = (apart_deg >= least_deg) & (apart_deg > 0)
        #: For each beam, those that may go with it, as the bits of a number.
        self._partners = [_bits(np.flatnonzero(row).tolist()) for row in allowed]
        self._holds = cache(self._has_set)

    def cost(self, beams: Beams) -> float:
        return self._thorough([beams])[0]

    def has_room(self, beams: Beams, among: Iterable[int], count: int) -> bool:
        """Say if some beams keep their distance, and can be made up to a count from `among`."""
        free = _bits(among)
        for n, beam in enumerate(beams):
            if _bits(beams[:n]) & ~self._partners[beam]:
                return False
            free &= self._partners[beam]
        return self._holds(free, count - len(beams))

    def grown(self, beams: Beams, among: Sequence[int], count: int = 0) -> Beams | None:
        """Return the best set with one more beam, that leaves room for `count` in all."""
        return self._best(self._with_one_more(beams, among, count))

    def exchanged(self, beams: Beams, beam: int, among: Sequence[int]) -> Beams:
        """Return the best set in which any other beam, or none, takes the place of one."""
        others = tuple(other for other in beams if other != beam)
        rival = self._best([s for s in self._with_one_more(others, among) if s != beams])
        return min(beams, rival or beams, key=self.cost)

    def near(self, beams: Beams, among: Iterable[int], reach_deg: float) -> list[int]:
        return [n for n in among if (self._apart_deg[n, list(beams)] <= reach_deg).any()]

    def nudged(self, beams: Beams, among: Sequence[int], reach_deg: float) -> Beams:
        """Move each beam in turn to its best place within some reach."""
        for beam in beams:
            beams = self.exchanged(beams, beam, self.near((beam,), among, reach_deg))
        return beams

    def _with_one_more(self, beams: Beams, among: Sequence[int], count: int = 0) -> list[Beams]:
        sets = (tuple(sorted((*beams, beam))) for beam in among)
        return [beams for beams in sets if self.has_room(beams, among, count)]

    def _best(self, sets: list[Beams]) -> Beams | None:
        if len(sets) > _SHORTLIST and len(sets[0]) > 1:
            sets = [sets[n] for n in np.argsort(self._quick(sets), kind="stable")[:_SHORTLIST]]
        return sets[int(np.argmin(self._thorough(sets)))] if sets else None

    def _has_set(self, free: int, count: int) -> bool:
        """Say if so many of the free beams can all go together."""
        if count <= 0 or free.bit_count() < count:
            return count <= 0
        rest = free ^ (1 << (last := free.bit_length() - 1))
        return self._holds(rest & self._partners[last], count - 1) or self._holds(rest, count)


def _bits(beams: Iterable[int]) -> int:
    return sum({1 << beam for beam in beams})
