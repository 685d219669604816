"""Goals that no dose can meet together, whatever the beams."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from ..region import Region
from .goal import Goal


def contradictions(
    goals: Sequence[Goal], regions: Mapping[str, Region]
) -> Iterator[tuple[Goal, Goal]]:
    """Yield each earlier goal with a later one that it rules out."""
    for pair in itertools.combinations(goals, 2):
        ceiling, floor = sorted(pair, key=lambda goal: goal.at_least)
        if floor.at_least and not ceiling.at_least and _rules_out(floor, ceiling, regions):
            yield pair


def _rules_out(floor: Goal, ceiling: Goal, regions: Mapping[str, Region]) -> bool:
    # Such a goal says nothing of the nominal dose, or of enough of the same courses.
    if floor.basis == "vwmax" or ceiling.basis == "vwmin":
        return False
    if floor.probability + ceiling.probability <= 1:
        return False
    warm, cool = regions[floor.structure], regions[ceiling.structure]
    floor, ceiling = floor.as_dose(warm.volume_cc), ceiling.as_dose(cool.volume_cc)
    if floor.limit <= ceiling.limit:
        return False
    if floor.index.kind == "mean":
        return warm is cool and (ceiling.index.kind == "mean" or ceiling.index.level == 0)
    # The least percentage of the cool structure that the floor lifts.
    forced = warm.within(cool).count - (1 - floor.index.level / 100) * warm.count
    percent = round(100 * forced / cool.count, 9)
    if ceiling.index.kind == "mean":
        return percent / 100 * floor.limit > ceiling.limit
    return percent > 0 and percent >= ceiling.index.level
