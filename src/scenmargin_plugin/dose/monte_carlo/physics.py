"""All that happens to a proton in water, tabulated by its residual range.

Whatever a step does is the difference of a running integral between the ranges before and after
it. So a long step is as exact as a short one, even through the Bragg peak.

No proton is ever removed by a nucleus. It goes on, and counts as less than one: its survival is a
function of its residual range, and lies in the tables.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ...physics.beams.ranges import DETOUR, energy_at, range_at
from ...physics.beams.scattering import scattering_power
from ...runtime.arrays import Floats
from .nuclear import IN_PLASTIC, REACTIONS, Reaction

#: The tables' nodes are even in the square root of the residual range, in which the energy is
#: nearly straight. They reach 300 MeV.
NODES = 512
LONGEST_MM = 520.0
RANGES_MM = LONGEST_MM * np.linspace(0, 1, NODES) ** 2

#: Every so many nodes share their secondaries, and list so many.
NODES_PER_LIST = 4
_LISTED = 512

#: A secondary that is shorter or more sideways than this leaves its energy where it is born.
_SHORTEST_MM = 1.0
_LEAST_COSINE = 0.2

#: Closer to its end than this, a proton scatters no more strongly: it has nowhere left to go.
_LAST_MM = 1.0


class Secondaries(NamedTuple):
    """The protons that nuclear reactions send on."""

    #: At each node: the survival, as a share of that at the end of the range.
    survival: Floats
    #: At each node: how many are born in a millimetre, times the survival.
    births: Floats
    #: (lists, entries, 2), all as likely: the range as a share of the parent's, and the cosine.
    listed: Floats


class Physics(NamedTuple):
    #: The running integrals of the energy that is left in the water, and of that times its LET.
    dose: Floats
    dose_times_let: Floats
    secondaries: Secondaries
    #: Those of a range shifter, in which no dose is scored.
    in_plastic: Secondaries

    def absorbed_mev(self, ranges_mm: Floats) -> Floats:
        """Return what a proton and all its secondaries leave in a boundless tank."""
        survival, births, listed = self.secondaries
        shares = listed[:, :, 0].repeat(NODES_PER_LIST, axis=0)
        absorbed = self.dose / survival
        for _ in range(4):  # Generations.
            by_birth = np.interp(shares * RANGES_MM[:, None], RANGES_MM, absorbed).mean(axis=1)
            absorbed = (self.dose + _running(births * by_birth)) / survival
        return np.interp(ranges_mm, RANGES_MM, absorbed)


def _energies_mev(ranges_mm: Floats) -> Floats:
    """The last MeV, where Bethe's formula fails, is spent evenly."""
    depths_mm = DETOUR * ranges_mm
    return energy_at(depths_mm) * np.minimum(depths_mm / range_at(np.array(1.0)), 1)


def _running(values: Floats, over: Floats = RANGES_MM) -> Floats:
    return cumulative_trapezoid(values, over, initial=0)


_LET = np.gradient(_energies_mev(RANGES_MM), RANGES_MM, edge_order=1)
#: The energy times the LET that a proton leaves on all the rest of its way.
_WHOLE_PRODUCT = _running(_LET, _energies_mev(RANGES_MM))


@cache
def physics_of(reactions: Sequence[Reaction] = REACTIONS) -> Physics:
    energies = _energies_mev(RANGES_MM)
    secondaries, local_mev, local_product = _secondaries(dict.fromkeys(reactions, 1.0))
    survival = secondaries.survival
    return Physics(
        dose=_running(survival, energies) + _running(survival * local_mev),
        dose_times_let=_running(survival * _LET, energies) + _running(survival * local_product),
        secondaries=secondaries,
        in_plastic=_secondaries({reaction: IN_PLASTIC[reaction] for reaction in reactions})[0],
    )


def _secondaries(rates: Mapping[Reaction, float]) -> tuple[Secondaries, Floats, Floats]:
    """Return them, the energy that is left in a millimetre, and that times its LET.

    The rates are relative to water's.
    """
    middles_mm = RANGES_MM.reshape(-1, NODES_PER_LIST).mean(axis=1)
    *columns, listed = zip(*(_nuclear(mm, rates) for mm in middles_mm), strict=True)
    removed, local_mev, product, births = (
        np.interp(RANGES_MM, middles_mm, column) for column in columns
    )
    survival = np.exp(_running(removed))
    return (
        Secondaries(survival, survival * births, np.array(listed, np.float32)),
        local_mev,
        product,
    )


def _nuclear(
    range_mm: float, rates: Mapping[Reaction, float]
) -> tuple[float, float, float, float, Floats]:
    """Return for a millimetre the protons lost, what is left there, the births, and their list.

    As is usual, the LET is that of protons. Heavier fragments add to the dose alone.
    """
    mev = float(_energies_mev(np.array(range_mm)))
    outcomes = [
        outcome._replace(chance=rate * outcome.chance)
        for reaction, rate in rates.items()
        if (outcome := reaction(mev)).chance
    ]
    if not outcomes:
        return 0.0, 0.0, 0.0, 0.0, np.ones((_LISTED, 2))
    counts, energies, cosines = np.hstack(
        [(o.chance * o.counts, o.energies_mev, o.cosines) for o in outcomes]
    )
    removed = sum(outcome.chance for outcome in outcomes)
    local_mev = sum(outcome.chance * outcome.local_mev for outcome in outcomes) + counts @ energies
    ranges_mm = range_at(energies) / DETOUR
    goes_on = (ranges_mm > _SHORTEST_MM) & (cosines > _LEAST_COSINE)
    product = (counts * ~goes_on) @ np.interp(ranges_mm, RANGES_MM, _WHOLE_PRODUCT)
    if not len(tracked := np.flatnonzero(goes_on)):
        return removed, local_mev, product, 0.0, np.ones((_LISTED, 2))
    tracked = tracked[np.argsort(energies[tracked])]
    running, sent_mev = np.cumsum(counts[tracked]), counts[tracked] @ energies[tracked]
    picked = tracked[np.searchsorted(running, (np.arange(_LISTED) + 0.5) / _LISTED * running[-1])]
    listed = np.column_stack((ranges_mm[picked] / range_mm, cosines[picked]))
    return removed, local_mev - sent_mev, product, sent_mev / energies[picked].mean(), listed


def angle_variance(first_mm: float) -> Floats:
    """Return the running integral of water's scattering power, for protons of some first range."""
    ranges_mm = DETOUR * np.maximum(RANGES_MM, _LAST_MM)
    return _running(scattering_power(ranges_mm, DETOUR * first_mm))
