"""What a user says of the beams, before they have spots."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from ...model.case import Case
from ...model.scenarios import ScenarioSet
from ...runtime.arrays import Floats
from ...text.messages import InputError
from ..beams.directions import from_room
from ..machines.base import Machine
from ..machines.layers import read_choices
from .spots import MAX_BEAMS, Beam

MAX_SPOT_MM = 100.0
MAX_DEGREES = 3600.0
MAX_AIR_GAP_MM = 1000.0


@dataclass(frozen=True)
class BeamSetup:
    machine: Machine
    #: The treatment room's angles, one of each for every beam.
    gantry_deg: Sequence[float]
    couch_deg: Sequence[float]
    spacing_mm: float
    #: One for all beams, or one for each. By default, the targets' centre of mass.
    isocentres_mm: Any = None
    #: The layers are thinned to about this spacing in depth.
    layer_spacing_mm: float = 0.0
    photon_energy_mv: float = 6.0
    #: These three are the settings of the same names.
    range_shifter: Any = None
    air_gap_mm: float | None = None
    focus: int | None = None

    def __post_init__(self) -> None:
        gantry, couch = list(self.gantry_deg), list(self.couch_deg)
        if not (0 < len(gantry) == len(couch) <= MAX_BEAMS and np.isfinite(gantry + couch).all()):
            raise InputError(
                f"Each of 1 to {MAX_BEAMS} beams needs a gantry and a couch angle; got gantry "
                f"{gantry} and couch {couch}."
            )
        if np.abs([gantry, couch]).max() > MAX_DEGREES:
            raise InputError(f"A beam's angle is beyond the limit of {MAX_DEGREES:g} degrees.")
        if not 0 < self.spacing_mm <= MAX_SPOT_MM:
            raise InputError(
                f"The spot spacing must be above 0 and at most {MAX_SPOT_MM:g} mm, not "
                f"{self.spacing_mm}."
            )
        centres = self.isocentres_mm
        if centres is not None and np.size(centres) not in (3, 3 * len(gantry)):
            raise InputError(f"Give one isocentre, or one for each of the {len(gantry)} beams.")
        if not 0 <= self.layer_spacing_mm < np.inf:
            raise InputError(
                f"The layers' spacing must be 0 mm or more, not {self.layer_spacing_mm}."
            )
        if not 0 <= (self.air_gap_mm or 0) <= MAX_AIR_GAP_MM:
            raise InputError(
                f"The air gap must be from 0 to {MAX_AIR_GAP_MM:g} mm, not {self.air_gap_mm}."
            )
        read_choices(self.range_shifter, self.machine, len(gantry))
        self.machine.focus_index(self.focus)

    def centres_mm(self, case: Case, targets: Sequence[str]) -> Floats:
        """Return the isocentres, of shape (1, 3) or (beams, 3)."""
        if not targets:
            raise InputError("No structure is a target, so there is nowhere to place spots.")
        if not case.union(targets).count:
            raise InputError(f"The target {targets[0]!r} is empty.")
        if self.isocentres_mm is None:
            return case.union(case.planned_targets).centre_mm[None]
        return np.array(self.isocentres_mm, dtype=float).reshape(-1, 3)

    def beams(self, position: str, centres_mm: Floats) -> list[Beam]:
        """Return the beams without spots, for a patient position."""
        return [
            Beam(*from_room(position, *angles), centre_mm, self.machine.sources_mm, self.spacing_mm)
            for *angles, centre_mm in zip(self.gantry_deg, self.couch_deg, cycle(centres_mm))
        ]


class Coverage(NamedTuple):
    """What the spots must reach: some targets, wherever they are in any scenario."""

    targets: Sequence[str]
    scenarios: ScenarioSet
    #: How much longer than the scenarios' each shift is to be.
    extra_margin_mm: float = 0.0
