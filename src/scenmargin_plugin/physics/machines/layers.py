"""The energies and the range shifter with which one beam reaches a target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Mask
from ...text.messages import InputError, notify, rounded
from ..spots.coverage import Missed, spaced
from .base import Machine, ShifterEntry
from .shifters import AUTO, ShifterChoice, thinnest

#: Tissue this close before a Bragg peak still gets nearly its dose.
_NEAR_PEAK_MM = 1.5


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
                f"{', behind the shifter' * bool(self.shifter)}."
            )


def deepest_peak_mm(machine: Machine, choice: ShifterChoice, least_depth_mm: float) -> float:
    """Return how far a beam reaches, behind the shifter that it gets for a target's near side."""

    def place(_: Floats) -> tuple[Mask, Missed]:
        return np.ones(0, dtype=bool), Missed(0.0, 0.0, least_depth_mm, np.zeros(0, dtype=bool))

    return float(Layers.of(machine, choice, 0.0, place).peaks_mm[-1])
