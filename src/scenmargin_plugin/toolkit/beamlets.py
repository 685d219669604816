"""The toolkit's spots, to and from rows of numbers."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.stf import Beam, Beamlet

from ..physics.beams.shifter import Shifter
from ..physics.machines.base import PARTICLES_PER_WEIGHT, Machine
from ..runtime.arrays import Floats, Indices
from ..text.messages import InputError
from .stf import make_ray


def spots_of(beam: Beam) -> list[Beamlet]:
    return [spot for ray in beam.rays for spot in ray.beamlets]


def shifter_of(beam: Beam, spot: Beamlet) -> Shifter:
    shifter = spot.range_shifter
    if not shifter.eq_thickness:
        return Shifter()
    return Shifter(shifter.eq_thickness, round(beam.sad - shifter.source_rashi_distance, 6))


def check_shifters(number: int, beam: Beam) -> None:
    for shifter in {shifter_of(beam, spot) for spot in spots_of(beam)}:
        if shifter.wet_mm and not (shifter.wet_mm > 0 and shifter.distance_mm < beam.sad):
            raise InputError(
                f"The range shifter of beam {number} needs an eq_thickness and a "
                "source_rashi_distance above 0."
            )


def has_shifters(stf: SteeringInformation) -> bool:
    return any(spot.range_shifter.eq_thickness for beam in stf.beams for spot in spots_of(beam))


def spot_fields(
    machine: Machine, beam: Beam, energy: float, shifter: Shifter, focus: int
) -> dict[str, Any]:
    """Return what makes a spot of the toolkit's."""
    fields: dict[str, Any] = {"energy": energy, "focus_ix": focus}
    if shifter.wet_mm:
        fields["range_shifter"] = {
            "id": 1,
            "eq_thickness": shifter.wet_mm,
            "source_rashi_distance": beam.sad - shifter.distance_mm,
        }
    if per_mu := machine.particles_per_mu(energy):
        least, most = machine.spot_limits_mu(energy)
        fields |= {"num_particles_per_mu": per_mu, "min_mu": least, "max_mu": most}
    return fields


def spot_rows(beam: Beam) -> Floats:
    """Return for each spot its two positions at the isocentre, energy, `Shifter` and focus."""
    return np.array(
        [
            (*ray.ray_pos_bev[::2], spot.energy, *shifter_of(beam, spot), spot.focus_ix)
            for ray in beam.rays
            for spot in ray.beamlets
        ]
    ).reshape(-1, 6)


def with_spots(beam: Beam, machine: Machine, rows: Floats) -> Beam:
    """Return a beam that has the spots of these `spot_rows`, in their order."""

    @cache
    def fields(energy: float, wet_mm: float, distance_mm: float, focus: float) -> dict[str, Any]:
        return spot_fields(machine, beam, energy, Shifter(wet_mm, distance_mm), int(focus))

    rays = [
        make_ray(beam, place, [Beamlet(**fields(*row[2:])) for row in on_ray])
        for place, on_ray in itertools.groupby(rows.tolist(), lambda row: (row[0], row[1]))
    ]
    return beam.model_copy(update={"rays": rays})


def joined(spot_sets: Sequence[SteeringInformation]) -> tuple[SteeringInformation, list[Indices]]:
    """Put together the spots of plans with the same beams, and say where those of each are."""
    by_beam = list(zip(*(stf.beams for stf in spot_sets), strict=True))
    beams = [
        parts[0].model_copy(update={"rays": [ray for part in parts for ray in part.rays]})
        for parts in by_beam
    ]
    counts = [part.total_number_of_bixels for parts in by_beam for part in parts]
    sets = np.repeat(np.tile(np.arange(len(spot_sets)), len(beams)), counts)
    places: list[Indices] = [np.flatnonzero(sets == n) for n in range(len(spot_sets))]
    return spot_sets[0].model_copy(update={"beams": beams}), places


def metersets(beams: list[Beam]) -> Floats:
    """Return three rows: each spot's weight for one MU, and its smallest and largest MU."""
    return np.array(
        [
            (spot.num_particles_per_mu / PARTICLES_PER_WEIGHT, spot.min_mu, spot.max_mu)
            for beam in beams
            for spot in spots_of(beam)
        ]
    ).T


def least_weights(stf: SteeringInformation) -> Floats:
    """Return each spot's smallest weight in one fraction, with room for a file's rounding."""
    per_mu, least_mu, _ = metersets(stf.beams)
    return per_mu * least_mu * (1 + 1e-6)
