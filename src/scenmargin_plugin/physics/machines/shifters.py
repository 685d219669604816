"""Which range shifter each beam gets."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ...text.messages import InputError, counted, explained, folded, match_name
from ...text.units import MILLIMETRES, parse_quantity
from ..beams.shifter import Shifter
from .base import Machine, ShifterEntry

AUTO: Literal["auto"] = "auto"

#: From a shifter that has no place of its own to the nearest skin.
USUAL_AIR_GAP_MM = 50.0

ShifterChoice = ShifterEntry | Literal["auto"] | None


def read_choices(given: Any, machine: Machine, n_beams: int | None = None) -> list[ShifterChoice]:
    """Read the setting `range_shifter`: one choice for all beams, or one for each."""
    listed = given if isinstance(given, list | tuple) else [given]
    n_beams = n_beams or len(listed) or 1
    if len(listed) not in (1, n_beams):
        beams = counted(n_beams, "beam")
        raise InputError(f"range_shifter has {len(listed)} entries, for {beams}.")
    return [_choice(choice, machine) for choice in listed] * (n_beams // len(listed))


def _choice(given: Any, machine: Machine) -> ShifterChoice:
    if given is None or isinstance(given, bool):
        return None if given is False else AUTO
    if isinstance(given, str):
        if named := machine.shifter_named(given):
            return named
        if folded(given) in (AUTO, "none"):
            return AUTO if folded(given) == AUTO else None
        if not given.strip()[:1].isdigit():
            names = [shifter.name for shifter in machine.delivery.range_shifters]
            match_name(given, [*names, AUTO, "none", "or a thickness in mm"], "range shifter")
        given = parse_quantity(given, MILLIMETRES)
    if given == 0:
        return None
    with explained("range_shifter"):
        return ShifterEntry.model_validate(
            given if isinstance(given, Mapping) else {"wet_mm": given}
        )


def thinnest(shifters: Sequence[ShifterEntry], needed_mm: float) -> ShifterEntry:
    """Return the thinnest that is thick enough, or else the thickest."""
    rising = sorted(shifters, key=lambda shifter: shifter.wet_mm)
    return next((shifter for shifter in rising if shifter.wet_mm >= needed_mm), rising[-1])


def placed(entry: ShifterEntry, nearest_skin_mm: float, air_gap_mm: float | None) -> Shifter:
    """Put a shifter where it belongs. The skin's distance is counted beyond the isocentre."""
    if entry.distance_mm and air_gap_mm is None:
        return Shifter(entry.wet_mm, entry.distance_mm)
    gap_mm = USUAL_AIR_GAP_MM if air_gap_mm is None else air_gap_mm
    return Shifter(entry.wet_mm, float(math.ceil(gap_mm - nearest_skin_mm)))
