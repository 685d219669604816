"""The toolkit's beams as the pencils that a machine gives for them."""

import numpy as np
from pyRadPlan.stf import Beam

from ...physics.beams.patient import Patient
from ...physics.beams.pencil import Field
from ...physics.beams.shifter import Shifter
from ...physics.beams.tracing import Passage
from ...physics.machines.base import Machine
from ...text.messages import InputError, notify
from ..beamlets import check_shifters, shifter_of, spots_of
from ..stf import frame_of

_WIDE_GAP_MM = 120.0


def field_of(
    number: int, beam: Beam, machine: Machine, patient: Patient, skin_density: float
) -> Field:
    check_shifters(number, beam)
    frame = frame_of(beam, machine)
    rays_mm = np.array([ray.ray_pos_bev[::2] for ray in beam.rays], dtype=float)
    passage = Passage.of(patient, frame, rays_mm, skin_density)
    sharing: dict[tuple[float, Shifter, int], list[int]] = {}
    for n, spot in enumerate(spots_of(beam)):
        sharing.setdefault((spot.energy, shifter_of(beam, spot), spot.focus_ix), []).append(n)
    for shifter in {shifter for _, shifter, _ in sharing if shifter.wet_mm}:
        _check_place(shifter, number, -float(passage.skins_mm.min()))
    layers = [
        (np.array(spots), machine.pencil(machine.matched(energy), shifter, focus, passage.skin_mm))
        for (energy, shifter, focus), spots in sharing.items()
    ]
    return Field(frame, rays_mm[beam.bixel_ray_map], layers, passage)


def _check_place(shifter: Shifter, number: int, skin_mm: float) -> None:
    if shifter.distance_mm < skin_mm - 1:
        raise InputError(
            f"The range shifter of beam {number}, {shifter.distance_mm:g} mm from the isocentre, "
            f"would be inside the patient, whose skin is up to {skin_mm:.0f} mm from it."
        )
    if shifter.distance_mm - skin_mm > _WIDE_GAP_MM:
        notify(
            f"A range shifter is over {_WIDE_GAP_MM:g} mm from the skin. Behind such a gap, the "
            "pencil beam's dose in the first few cm can be about 5 % too high."
        )
