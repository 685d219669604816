"""A finished plan."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from ..physics.spots.spots import Spots, checked_weights, joined
from ..runtime.arrays import Floats, Indices
from ..text.messages import InputError
from .driver import SolveRecord

#: A plan is a start for other spots if they take in this share of its weight.
_MOSTLY = 0.8


@dataclass(frozen=True)
class SpotPlan:
    """Spots and their weights, with an account of the optimisation that gave them."""

    spots: Spots
    #: In millions of particles, one for each spot.
    weights: Floats
    solve: SolveRecord = field(default_factory=SolveRecord)
    #: The objective after each iteration.
    history: Floats = field(default_factory=lambda: np.zeros(0))
    #: What the weights have been multiplied by, to reach a coverage.
    scale: float = 1.0
    #: Its UID, if it exists as an RT Ion Plan.
    uid: str | None = None

    def scaled(self, factor: float) -> "SpotPlan":
        return replace(self, weights=factor * self.weights, scale=factor * self.scale, uid=None)

    def noting(self, **facts: Unpack[SolveRecord]) -> "SpotPlan":
        return replace(self, solve=self.solve | facts)


def on_other_spots(plan: SpotPlan, spots: Spots) -> SpotPlan | None:
    """Give each spot the weight that a plan has for the same one, if most of the plan is kept."""
    known = dict(zip(_identities(plan.spots), plan.weights / plan.scale, strict=True))
    weights = np.array([known.get(identity, 0.0) for identity in _identities(spots)])
    if weights.sum() <= _MOSTLY * sum(known.values()):
        return None
    return SpotPlan(spots, weights, plan.solve)


def _identities(spots: Spots) -> Iterator[tuple[Any, ...]]:
    for beam in spots.beams:
        aim = beam.gantry_deg, beam.couch_deg, *beam.iso_mm.round(1).tolist()
        facts = [beam.spots[key] for key in ("u_mm", "v_mm", "energy_mev", "shifter_mm", "focus")]
        yield from ((aim, *spot) for spot in np.column_stack(facts).round(2).tolist())


def valid_weights(weights: Any, spots: Spots) -> Floats:
    weights = checked_weights(weights, len(spots))
    # IPOPT may end a hair below its bound.
    if weights.min() < -1e-6 * weights.max():
        raise InputError(f"A spot weight is negative: {weights.min():g}.")
    return np.maximum(weights, 0)


def sharing_spots(plans: Mapping[str, SpotPlan]) -> list[tuple[Spots, list[str]]]:
    """Return each distinct set of spots, with the names of the plans that have it."""
    spot_sets = {id(plan.spots): plan.spots for plan in reversed(list(plans.values()))}.values()
    return [(spots, [name for name in plans if plans[name].spots is spots]) for spots in spot_sets]


def pooled_spots(plans: Mapping[str, SpotPlan]) -> tuple[Spots, dict[str, Indices]]:
    """Return the spots of all plans in one list, and where each plan's are in that."""
    spot_sets, names = zip(*sharing_spots(plans), strict=True)
    spots, places = joined(spot_sets)
    return spots, {name: at for group, at in zip(names, places, strict=True) for name in group}
