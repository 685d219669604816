"""The energies and the range shifter with which a beam reaches a target."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Mask
from ...text.messages import InputError, counted, explained, folded, match_name, notify, rounded
from ...text.units import MILLIMETRES, parse_quantity
from ..beams.shifter import Shifter
from ..spots.coverage import Missed, spaced
from .base import Machine, ShifterEntry

AUTO: Literal["auto"] = "auto"

#: From a shifter that has no place of its own to the nearest skin.
USUAL_AIR_GAP_MM = 50.0

ShifterChoice = ShifterEntry | Literal["auto"] | None
#: Tissue this close before a Bragg peak still gets nearly its dose.
_NEAR_PEAK_MM = 1.5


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


class Layers(NamedTuple):
    shifter: ShifterEntry | None
    energies_mev: Floats
    peaks_mm: Floats
    #: For each ray, the energies that it needs.
    wanted: Mask
    missed: Missed

    @classmethod
    def of(
        cls,
        machine: Machine,
        choice: ShifterChoice,
        spacing_mm: float,
        place: Callable[[Floats], tuple[Mask, Missed]],
    ) -> "Layers":
        """`place` says which of some peaks each ray needs."""
        shifter = None if choice == AUTO else choice
        peaks_mm = machine.peaks_mm - (shifter.wet_mm if shifter else 0)
        if not len(through := np.flatnonzero(peaks_mm > 0)):
            raise InputError(f"No energy of the machine {machine.name!r} passes the range shifter.")
        used = through[spaced(peaks_mm[through], spacing_mm)]
        made = cls(shifter, machine.energies_mev[used], peaks_mm[used], *place(peaks_mm[used]))
        if choice == AUTO and made.is_too_deep and (available := machine.delivery.range_shifters):
            needed_mm = made.peaks_mm[0] - made.missed.least_depth_mm - _NEAR_PEAK_MM
            return cls.of(machine, thinnest(available, needed_mm), spacing_mm, place)
        return made

    @property
    def is_too_deep(self) -> bool:
        """True if the target begins before the first peak, and a shifter could mend that."""
        first_mm, step_mm = self.peaks_mm[0], np.diff(self.peaks_mm[:2]).sum()
        return bool(first_mm > max(self.missed.least_depth_mm + _NEAR_PEAK_MM, step_mm))

    def mention_cold_parts(self, beam: str, machine: Machine, choice: ShifterChoice) -> None:
        shallow, deep, least_mm, _ = self.missed
        if self.shifter and choice == AUTO:
            notify(
                f"From {beam}, the target begins at a depth of {least_mm:.0f} mm, so the beam gets "
                f"the range shifter {self.shifter.name!r}."
            )
        if self.is_too_deep:
            cause = f"The machine {machine.name!r} names none"
            if self.shifter or machine.delivery.range_shifters:
                cause = "This beam's is too thin" if self.shifter else "This beam is to have none"
            needed_mm = self.peaks_mm[0] - least_mm + (self.shifter.wet_mm if self.shifter else 0)
            notify(
                f"From {beam}, up to {rounded(100 * shallow, 2)} % of the target lies before the "
                f"first Bragg peak, at {self.peaks_mm[0]:.0f} mm, and may stay cold. It needs a "
                f"range shifter of {np.ceil(needed_mm):.0f} mm. {cause}; set range_shifter."
            )
        if deep:
            notify(
                f"From {beam}, up to {rounded(100 * deep, 2)} % of the target lies beyond the "
                f"last Bragg peak, at {self.peaks_mm[-1]:.0f} mm"
                f"{', behind the shifter' if self.shifter else ''}."
            )


def deepest_peak_mm(machine: Machine, choice: ShifterChoice, least_depth_mm: float) -> float:
    """Return how far a beam reaches, behind the shifter that it gets for a target's near side."""

    def place(_: Floats) -> tuple[Mask, Missed]:
        return np.ones(0, dtype=bool), Missed(0.0, 0.0, least_depth_mm, np.zeros(0, dtype=bool))

    return float(Layers.of(machine, choice, 0.0, place).peaks_mm[-1])
