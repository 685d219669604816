"""The spot size of each layer of an RT Ion Plan's beam, against the machine's."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...physics.beams.curves import FWHM
from ...physics.beams.shifter import Shifter
from ...physics.machines.base import Machine
from ...runtime.arrays import Floats
from ...text.messages import notify

#: Beam models and planning systems agree far more closely than this ratio.
_OTHER_SIZE = 1.25


class StatedLayer(NamedTuple):
    """What a plan says of one layer's beam."""

    energy_mev: float
    shifter: Shifter
    tune: str
    #: The full width at half maximum along x and y, in air at the isocentre. It may be empty.
    size_mm: tuple[float, ...]


def foci_of(layers: Sequence[StatedLayer], beam: str, machine: Machine, usual: int) -> list[int]:
    """Return each layer's focus: that of its tune's number, or of its size, or else the usual."""
    tunes = list(dict.fromkeys(layer.tune for layer in layers))
    numbers = [_numbered(tune, machine.n_foci) for tune in tunes]
    widths = np.array([_widths_mm(layer, machine) for layer in layers])
    stated = np.array([np.prod(layer.size_mm or np.nan) ** 0.5 for layer in layers])
    # Planning systems differ in whether the size is that behind the shifter.
    misfits = np.abs(np.log(stated[:, None, None] / widths)).min(axis=2)
    foci, how = np.full(len(layers), usual), "the setting focus, since the plan names none"
    if None not in numbers:
        foci[:], how = [numbers[tunes.index(layer.tune)] for layer in layers], "its ScanSpotTuneID"
    elif machine.n_foci > 1 and not np.isnan(stated).any():
        foci, how = misfits.argmin(axis=1), "its ScanningSpotSize"
        for tune in tunes:  # One size that is repeated over all energies stands for one focus.
            if not np.ptp(stated[tuned := [layer.tune == tune for layer in layers]]):
                foci[tuned] = np.median(misfits[tuned], axis=0).argmin()
    if machine.n_foci > 1:
        taken = ", ".join(str(focus + 1) for focus in np.unique(foci))
        notify(f"{beam} takes the machine's focus {taken}, by {how}.")
    if len(tunes) > len(set(foci)):
        notify(
            f"{beam} has the spot tunes {', '.join(map(repr, tunes)):.100} (ScanSpotTuneID), which "
            f"the machine {machine.name!r} does not tell apart. They get the same spot size."
        )
    misfits = np.nan_to_num(misfits[np.arange(len(layers)), foci])
    if misfits[worst := misfits.argmax()] > np.log(_OTHER_SIZE):
        notify(
            f"At {layers[worst].energy_mev:g} MeV, {beam} has a spot size of {stated[worst]:.1f} "
            f"mm (ScanningSpotSize), and the machine {widths[worst, foci[worst], -1]:.1f} mm, "
            "which is used. Is it the plan's machine? Some systems write one size for all energies."
        )
    return list(foci.tolist())


def _numbered(tune: str, n_foci: int) -> int | None:
    found = re.fullmatch(r"(?i)(?:f|focus|spot|tune)?[ _]?(\d+)", tune)
    return int(found[1]) - 1 if found and n_foci > 1 and 1 <= int(found[1]) <= n_foci else None


def _widths_mm(layer: StatedLayer, machine: Machine) -> Floats:
    """Return the machine's full widths, of shape (foci, 2): without the shifter, and with it."""
    sigmas = [
        [machine.sigmas_mm(layer.energy_mev, s, focus=focus) for s in (Shifter(), layer.shifter)]
        for focus in range(machine.n_foci)
    ]
    return np.asarray(FWHM * np.sqrt(np.prod(sigmas, axis=2)))
