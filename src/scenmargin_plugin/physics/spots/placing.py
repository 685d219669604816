"""Places spots wherever the targets are in any scenario, with a spot spacing to spare all round."""

from dataclasses import replace
from functools import partial
from itertools import starmap

import numpy as np

from ...model.case import Case
from ...model.scenarios import Scenario
from ...runtime.arrays import Floats, Mask
from ...runtime.memory import require_memory
from ...text.messages import InputError, notify
from ..beams.frame import Frame
from ..beams.shifter import Shifter
from ..beams.tracing import Passage, depths_at
from ..densities import Densities
from ..hazards import Hazard, Hazards
from ..machines.layers import Layers, placed, read_choices
from .coverage import Covered, Placement
from .setup import BeamSetup, Coverage
from .spots import MAX_SPOTS, Beam, Spots, Tuning, spot_array

#: A plan is refused if no beam can reach more than this share of the target.
_MOST_UNREACHED = 0.02
_SKIN_DENSITY = 0.05
#: What a pair of a ray and an energy takes while spots are placed.
_BYTES_PER_PLACE = 40


class SpotPlacer:
    """Depths come from the densities that the dose engine uses, so the two agree on every range."""

    def __init__(
        self, case: Case, setup: BeamSetup, coverage: Coverage, densities: Densities
    ) -> None:
        targets, scenarios, extra_mm = coverage
        centres_mm = setup.centres_mm(case, targets)
        self._setup = setup
        self._machine = setup.machine
        self._beams = setup.beams(case.position, centres_mm)
        self._centre_mm = centres_mm.mean(axis=0)
        self._covered = [
            Covered.of(each.union(targets), image, scenarios, self._centre_mm, extra_mm)
            for image, each in enumerate(case.on_each_image)
            if image in scenarios.images
        ]
        self._patients = list(map(densities.patient, case.on_each_image))
        self._hazards = Hazards(case, densities)
        self._volume_mm3 = 1000 * case.union(targets).volume_cc
        self._spots_left = MAX_SPOTS
        #: For each ion beam, the points of the target that are too deep for it.
        self._unreached: list[Mask] = []

    def spots(self) -> Spots:
        machine = self._machine
        if machine.n_foci > 1 and self._setup.focus is None:
            notify(
                f"The machine has {machine.n_foci} spot sizes for each energy, of which the first "
                "is taken. The setting focus chooses another."
            )
        beams = tuple(starmap(self._with_spots, enumerate(self._beams)))
        share = np.all(self._unreached, axis=0).mean() if self._unreached else 0
        if share > _MOST_UNREACHED:
            raise InputError(
                f"The energies of the machine {machine.name!r}, up to "
                f"{machine.energies_mev[-1]:g} MeV, do not cover the plan: {100 * share:.0f} % of "
                "the target is too deep for every beam."
            )
        return Spots(machine, self._clear_of_hazards(beams))

    def _clear_of_hazards(self, beams: tuple[Beam, ...]) -> tuple[Beam, ...]:
        """Leave out the spots whose range is not known, unless the target needs them."""
        hazards, planned = self._hazards, self._covered[0]
        target_mm, met = planned.points_mm[: planned.n_inside], list[Hazard]()
        lost, kept = np.ones(len(target_mm), bool), []
        for number, beam in enumerate(beams):
            is_clear = np.ones(len(beam.spots), bool)
            shadow = self._unreached[number].copy() if self._unreached else np.zeros_like(lost)
            for kind, meets in hazards.of_spots(beam, self._machine):
                notify(
                    f"From gantry {self._setup.gantry_deg[number]:g}, {meets.sum()} of "
                    f"{len(meets)} spots would {kind.cause}, and are left out."
                )
                is_clear &= ~meets
                shadow |= hazards.shadow(kind, beam.frame, target_mm)
                met.append(kind)
            if not is_clear.any():
                raise InputError(
                    f"From gantry {self._setup.gantry_deg[number]:g}, all spots would "
                    f"{met[-1].cause}. {met[-1].remedy}"
                )
            lost &= shadow
            kept.append(replace(beam, spots=beam.spots[is_clear]))
        if met and lost.mean() > _MOST_UNREACHED:
            raise InputError(
                f"{100 * lost.mean():.0f} % of the target is reached only by spots that "
                f"{met[0].cause}, whose dose would be wrong. {met[0].remedy}"
            )
        return tuple(kept)

    def _with_spots(self, number: int, beam: Beam) -> Beam:
        energies = self._machine.energies_mev
        self._check_count(self._fewest_spots())
        placement = Placement(beam.frame, self._covered, beam.spacing_mm)
        require_memory(
            _BYTES_PER_PLACE * np.prod(placement.size, dtype=float) * len(energies),
            f"Placing spots {beam.spacing_mm:g} mm apart",
            "Use a wider spacing.",
        )
        if self._machine.radiation == "photons":
            tunings = [Tuning(energies[np.abs(energies - self._setup.photon_energy_mv).argmin()])]
            wanted = placement.one_layer()
        else:
            tunings, wanted = self._layers(number, beam, placement)
        self._check_count(wanted.sum())
        self._spots_left -= wanted.sum()
        *cells, layers = np.nonzero(wanted)
        positions_mm = placement.position_mm(np.column_stack(cells))
        return replace(beam, spots=spot_array(self._machine, positions_mm, tunings, layers))

    def _fewest_spots(self) -> float:
        """Return about how many spots of one beam fill the target itself."""
        spacing_mm = self._setup.spacing_mm
        if self._machine.radiation == "photons":
            return self._volume_mm3 ** (2 / 3) / spacing_mm / spacing_mm
        peaks_mm = self._machine.peaks_mm
        layers_mm = max(float(np.ptp(peaks_mm)) / len(peaks_mm), self._setup.layer_spacing_mm, 1)
        return self._volume_mm3 / layers_mm / spacing_mm / spacing_mm

    def _layers(self, number: int, beam: Beam, placement: Placement) -> tuple[list[Tuning], Mask]:
        """Return the layers, and for each ray those that it needs: (across, across, layers)."""
        machine, setup = self._machine, self._setup
        choice = read_choices(setup.range_shifter, machine, len(self._beams))[number]
        place = partial(placement.layers, partial(self._depths, beam.frame))
        layers = Layers.of(machine, choice, setup.layer_spacing_mm, place)
        if not layers.wanted.any():
            raise InputError("The target lies outside the dose grid.")
        layers.mention_cold_parts(f"gantry {setup.gantry_deg[number]:g}", machine, choice)
        self._unreached.append(layers.missed.unreached)
        shifter = Shifter()
        if layers.shifter:
            rays_mm = placement.position_mm(np.argwhere(placement.occupied()) + 0.5)
            passage = Passage.of(self._patients[0], beam.frame, rays_mm, _SKIN_DENSITY)
            shifter = placed(layers.shifter, passage.skins_mm.min(), setup.air_gap_mm)
        focus = machine.focus_index(setup.focus)
        return [Tuning(energy, shifter, focus) for energy in layers.energies_mev], layers.wanted

    def _depths(self, frame: Frame, points_mm: Floats, scenario: Scenario) -> Floats:
        turned = frame.turned(scenario.turn, self._centre_mm)
        return depths_at(self._patients[scenario.image], turned, turned.seen(points_mm))

    def _check_count(self, count: float) -> None:
        if count > self._spots_left:
            raise InputError(
                f"A spot spacing of {self._setup.spacing_mm:g} mm gives more than the limit of "
                f"{MAX_SPOTS:,} spots; use a wider one."
            )
