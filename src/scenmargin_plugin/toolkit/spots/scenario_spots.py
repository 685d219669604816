"""The spot generator that covers the target in every scenario."""

from functools import partial
from itertools import compress
from typing import Any, ClassVar

import numpy as np
from pyRadPlan import CT, Plan, SteeringInformation, StructureSet, validate_pln
from pyRadPlan.stf import Beam, IonSpot, PhotonBixel, Ray

from ...model.region import Region
from ...model.scenarios import Scenario
from ...physics.beams.placement import Covered, Placement
from ...physics.beams.shifter import Shifter
from ...physics.beams.tracing import Passage, depths_at
from ...physics.machines.layers import Layers
from ...physics.machines.shifters import placed, read_choices
from ...runtime.arrays import Floats, Mask
from ...runtime.memory import require_memory
from ...text.messages import InputError, notify
from ..anatomy import region_of
from ..beamlets import spot_fields
from ..density import further_patients, patient_of
from ..engines.base import RADIATION_MODES
from ..engines.choice import engine_for
from ..engines.route import check_takes_images
from ..images import scenarios_of, series_of
from ..problem.formulation import check_objectives, has_objectives
from ..problem.options import PROBLEM, RobustOptions
from ..stf import frame_of, make_ray
from .generator import CheckedGenerator

MAX_SPOTS, MAX_AIR_GAP_MM = 1_000_000, 1000.0

#: A user's machine is refused if more than this share of the target is too deep for every beam.
_MOST_UNREACHED = 0.02

_SKIN_DENSITY = 0.05

#: What a pair of a ray and an energy takes while spots are placed, and a spot in the toolkit.
_BYTES_PER_PLACE, _BYTES_PER_SPOT = 40, 3000


class ScenarioSpots(CheckedGenerator):
    """Places spots wherever the target is in any scenario, with a spot spacing to spare all round.

    Depths come from the densities that the dose engine uses, so the two agree on every range.
    """

    name = "Spots for every scenario"
    short_name = "scenario_spots"
    possible_radiation_modes: ClassVar[list[str]] = RADIATION_MODES
    settings = (
        *CheckedGenerator.settings,
        "lateral_spot_spacing",
        "longitudinal_spot_spacing",
        "energy",
        "range_shifter",
        "air_gap_mm",
        "focus",
    )

    def __init__(self, pln: Plan) -> None:
        self.energy, self.longitudinal_spot_spacing = 6.0, 0.0
        pln = validate_pln(pln)
        if "lateral_spot_spacing" in pln.prop_stf:
            pln.prop_stf["bixel_width"] = pln.prop_stf["lateral_spot_spacing"]
        super().__init__(pln)
        if not 0 <= self.longitudinal_spot_spacing < np.inf:
            raise InputError(
                f"The layers' spacing must be 0 mm or more, not {self.longitudinal_spot_spacing}."
            )
        for_ions = {"longitudinal_spot_spacing", "range_shifter", "air_gap_mm"}
        unused = for_ions if pln.radiation_mode == "photons" else {"energy"}
        for name in sorted(unused & pln.prop_stf.keys()):
            notify(f"The setting {name!r} in prop_stf has no effect on {pln.radiation_mode}.")
        given, self._air_gap_mm = map(pln.prop_stf.get, ("range_shifter", "air_gap_mm"))
        self._choices = read_choices(given, self._machine_used, len(self._room_angles))
        self._focus = self._machine_used.focus_index(pln.prop_stf.get("focus"))
        if self._machine_used.n_foci > 1 and "focus" not in pln.prop_stf:
            notify(
                f"The machine has {self._machine_used.n_foci} spot sizes for each energy, of which "
                "the first is taken. The setting focus chooses another."
            )
        if self._air_gap_mm is not None and not 0 <= self._air_gap_mm <= MAX_AIR_GAP_MM:
            raise InputError(
                f"The air gap must be from 0 to {MAX_AIR_GAP_MM:g} mm, not {self._air_gap_mm}."
            )

    def prepare(self, ct: CT, cst: StructureSet, targets: list[Any], centre_mm: Floats) -> None:
        route, dose = engine_for(self._pln).route(ct), self._pln.prop_dose_calc
        extra_mm = self._pln.prop_opt.get("extra_margin_mm", 0.0)
        if self._pln.prop_opt.get("problem") == PROBLEM and has_objectives(cst):
            check_objectives(cst, route, RobustOptions.of(self._pln))
        target = Region.union(map(region_of, targets))
        series, scenarios = series_of(self._pln), scenarios_of(self._pln)
        if series.images:
            check_takes_images(route)
        further = [
            Region.union(image.regions[voi.name] for voi in targets) for image in series.images
        ]
        self._covered = [
            Covered.of(region, image, scenarios, centre_mm, extra_mm)
            for image, region in enumerate((target, *further))
            if image in scenarios.images
        ]
        self._volume_mm3 = 1000 * target.volume_cc
        self._patient = patient_of(ct, cst, dose, self.radiation_mode)
        self._further = further_patients(ct, series, dose, self.radiation_mode)
        self._spots_left, self._unreached = MAX_SPOTS, list[Mask]()

    def generate(self, ct: Any, cst: Any) -> SteeringInformation:
        made, machine = super().generate(ct, cst), self._machine_used
        if (
            machine.digest
            and self._unreached
            and (share := np.all(self._unreached, axis=0).mean()) > _MOST_UNREACHED
        ):
            raise InputError(
                f"The energies of the machine {machine.name!r}, up to "
                f"{machine.energies_mev[-1]:g} MeV, do not cover the plan: {100 * share:.0f} % of "
                "the target is too deep for every beam."
            )
        return made

    def rays_of(self, beam: Beam) -> list[Ray]:
        machine = self._machine_used
        self._check_count(self._fewest_spots())
        placement = Placement(frame_of(beam, machine), self._covered, self.bixel_width)
        require_memory(
            _BYTES_PER_PLACE * np.prod(placement.size, dtype=float) * len(machine.energies_mev),
            f"Placing spots {self.bixel_width:g} mm apart",
            "Use a wider spacing.",
        )
        if self.radiation_mode == "photons":
            energy = machine.energies_mev[np.abs(machine.energies_mev - self.energy).argmin()]
            spot, fields, wanted = PhotonBixel, [{"energy": energy}], placement.one_layer()
        else:
            spot, (fields, wanted) = IonSpot, self._layers(beam, placement)
        self._spots_left -= self._check_count(wanted.sum())
        return [
            make_ray(
                beam,
                placement.position_mm(cell),
                [spot(**layer) for layer in compress(fields, wanted[tuple(cell)])],
            )
            for cell in np.argwhere(wanted.any(axis=2))
        ]

    def _fewest_spots(self) -> float:
        """Return about how many spots of one beam fill the target itself."""
        if self.radiation_mode == "photons":
            return self._volume_mm3 ** (2 / 3) / self.bixel_width / self.bixel_width
        peaks_mm = self._machine_used.peaks_mm
        layers_mm = max(float(np.ptp(peaks_mm)) / len(peaks_mm), self.longitudinal_spot_spacing, 1)
        return self._volume_mm3 / layers_mm / self.bixel_width / self.bixel_width

    def _layers(self, beam: Beam, placement: Placement) -> tuple[list[dict[str, Any]], Mask]:
        """Return what makes a spot of each energy, and the energies that each ray needs."""
        machine, number = self._machine_used, len(self._unreached)
        place = partial(placement.layers, partial(self._depths, beam))
        layers = Layers.of(machine, self._choices[number], self.longitudinal_spot_spacing, place)
        if not layers.wanted.any():
            raise InputError("The target lies outside the dose grid.")
        label = f"gantry {self._room_angles[number][0]:g}"
        layers.mention_cold_parts(label, machine, self._choices[number])
        self._unreached.append(layers.missed.unreached)
        shifter = Shifter()
        if layers.shifter:
            rays_mm = placement.position_mm(np.argwhere(placement.occupied()) + 0.5)
            passage = Passage.of(self._patient, frame_of(beam, machine), rays_mm, _SKIN_DENSITY)
            shifter = placed(layers.shifter, passage.skins_mm.min(), self._air_gap_mm)
        fields = [spot_fields(machine, beam, e, shifter, self._focus) for e in layers.energies_mev]
        return fields, layers.wanted

    def _depths(self, beam: Beam, points: Floats, scenario: Scenario) -> Floats:
        centre_mm = self._covered[0].motions.centre
        rotated = frame_of(beam, self._machine_used).turned(scenario.turn, centre_mm)
        patient = (self._patient, *self._further)[scenario.image]
        return depths_at(patient, rotated, rotated.seen(points))

    def _check_count(self, count: float) -> int:
        if count > self._spots_left:
            raise InputError(
                f"A spot spacing of {self.bixel_width:g} mm gives more than the limit of "
                f"{MAX_SPOTS:,} spots; use a wider one."
            )
        require_memory(_BYTES_PER_SPOT * count, f"{count:,.0f} spots", "Use a wider spacing.")
        return int(count)
