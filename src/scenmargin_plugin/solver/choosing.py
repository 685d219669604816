"""The few among many beams that cost least together, found in few trials.

It seeks the set of some size, with no two beams closer than an angle, whose trial plan costs least.
Beams are added greedily, as in Breedveld et al., Med. Phys. 39 (2012) 951, and then exchanged one
at a time, so the set is a local optimum. Where many sets compete, only the most promising are
tried thoroughly.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import chain

import numpy as np

from ..runtime.arrays import Floats

#: The numbers of some beams, rising.
BeamNumbers = tuple[int, ...]


class Choosing:
    def __init__(
        self,
        shortlist: Callable[[list[BeamNumbers]], list[BeamNumbers]],
        costs: Callable[[list[BeamNumbers]], list[float]],
        apart_deg: Floats,
        least_deg: float,
    ) -> None:
        """`apart_deg` holds the angle between each two beams, and `least_deg` the least allowed."""
        self._shortlist, self._costs, self._apart_deg = shortlist, costs, apart_deg
        allowed = (apart_deg >= least_deg) & (apart_deg > 0)
        #: For each beam, those that may go with it, as the bits of a number.
        self._partners = [_bits(np.flatnonzero(row).tolist()) for row in allowed]
        self._holds = cache(self._has_set)

    def cost(self, beams: BeamNumbers) -> float:
        return self._costs([beams])[0]

    def has_room(self, beams: BeamNumbers, among: Iterable[int], count: int) -> bool:
        """Say if some beams keep their distance, and can be made up to a count from `among`."""
        free = _bits(among)
        for n, beam in enumerate(beams):
            if _bits(beams[:n]) & ~self._partners[beam]:
                return False
            free &= self._partners[beam]
        return self._holds(free, count - len(beams))

    def grown(self, beams: BeamNumbers, among: Sequence[int], count: int = 0) -> BeamNumbers | None:
        """Return the best set with one more beam, that leaves room for `count` in all.

        While it is short of that count, the most promising one will do.
        """
        if not (sets := self._promising(self._with_one_more(beams, among, count))):
            return None
        return sets[0] if len(beams) + 1 < count else self._best(sets)

    def exchanged(self, beams: BeamNumbers, beam: int, among: Sequence[int]) -> BeamNumbers:
        """Return the best set in which any other beam, or none, takes the place of one."""
        return self._best([beams, *self._promising(self._in_place_of(beam, beams, among))])

    def near(self, beams: BeamNumbers, among: Iterable[int], reach_deg: float) -> list[int]:
        return [n for n in among if (self._apart_deg[n, list(beams)] <= reach_deg).any()]

    def nudged(self, beams: BeamNumbers, among: Sequence[int], reach_deg: float) -> BeamNumbers:
        """Return the best set in which one beam, or none, has moved within some reach."""
        moves = (self._in_place_of(n, beams, self.near((n,), among, reach_deg)) for n in beams)
        return self._best([beams, *self._promising(list(chain(*moves)))])

    def _in_place_of(
        self, beam: int, beams: BeamNumbers, among: Sequence[int]
    ) -> list[BeamNumbers]:
        others = tuple(other for other in beams if other != beam)
        return self._with_one_more(others, [n for n in among if n != beam])

    def _with_one_more(
        self, beams: BeamNumbers, among: Sequence[int], count: int = 0
    ) -> list[BeamNumbers]:
        sets = (tuple(sorted((*beams, beam))) for beam in among)
        return [more for more in sets if self.has_room(more, among, count)]

    def _promising(self, sets: list[BeamNumbers]) -> list[BeamNumbers]:
        return sets and self._shortlist(sets)

    def _best(self, sets: list[BeamNumbers]) -> BeamNumbers:
        return sets[int(np.argmin(self._costs(sets)))]

    def _has_set(self, free: int, count: int) -> bool:
        """Say if so many of the free beams can all go together."""
        if count <= 0 or free.bit_count() < count:
            return count <= 0
        rest = free ^ (1 << (last := free.bit_length() - 1))
        return self._holds(rest & self._partners[last], count - 1) or self._holds(rest, count)


def _bits(beams: Iterable[int]) -> int:
    return sum({1 << beam for beam in beams})
