"""The toolkit's steering information, to and from `Spots`."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from pyRadPlan import Plan, SteeringInformation
from pyRadPlan import stf as stock

from ...model.motion import turn_matrix
from ...model.scenarios import Vector
from ...physics.beams.frame import Frame
from ...physics.beams.shifter import Shifter
from ...physics.densities import Densities
from ...physics.spots.spots import SPOT, Beam, Spots
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ..machines.plans import machine_behind

#: What one of the toolkit's spots takes.
_BYTES_PER_SPOT = 3000


def spots_from(stf: SteeringInformation, pln: Plan) -> Spots:
    machine = machine_behind(stf, pln)
    beams = map(beam_from, stf.beams)
    # A machine that the toolkit cannot hold has two sources, where its beams have one.
    if not machine.is_stock:
        return Spots(machine, tuple(replace(beam, sources_mm=machine.sources_mm) for beam in beams))
    return Spots(machine, tuple(beams))


def beam_from(beam: stock.Beam) -> Beam:
    rows = [
        (
            *ray.ray_pos_bev[::2],
            spot.energy,
            *_shifter_of(beam, spot),
            spot.focus_ix,
            spot.num_particles_per_mu,
            spot.min_mu,
            spot.max_mu,
        )
        for ray in beam.rays
        for spot in ray.beamlets
    ]
    frame = frame_of(beam)
    angles = beam.gantry_angle, beam.couch_angle
    return Beam(*angles, frame.iso_mm, frame.sources_mm, beam.bixel_width, np.array(rows, SPOT))


def toolkit_stf(spots: Spots, densities: Densities) -> SteeringInformation:
    """The beams say which densities they were made for, or the toolkit's engines would warn."""
    require_memory(_BYTES_PER_SPOT * len(spots), f"{len(spots):,} spots", "Use a wider spacing.")
    machine, beams = spots.machine, []
    kind = stock.PhotonBixel if machine.radiation == "photons" else stock.IonSpot
    for beam in spots.beams:
        source_mm = np.array([0.0, -beam.sad_mm, 0.0])
        on_rays = np.split(beam.spots, beam.ray_starts)[1:]
        made = stock.Beam(
            gantry_angle=beam.gantry_deg,
            couch_angle=beam.couch_deg,
            bixel_width=beam.spacing_mm,
            radiation_mode=machine.radiation,
            machine=machine.label,
            sad=beam.sad_mm,
            iso_center=beam.iso_mm.copy(),
            source_point_bev=source_mm,
            source_point=beam.frame.rotation @ source_mm,
            rays=[],
            use_given_eq_density_cube=densities.are_given,
            ignore_outside_densities=not densities.counts_outside,
        )
        rays = [
            make_ray(beam.frame, ray_mm, [kind(**_fields(spot, beam.sad_mm)) for spot in on_ray])
            for ray_mm, on_ray in zip(beam.rays_mm, on_rays, strict=True)
        ]
        beams.append(made.model_copy(update={"rays": rays}))
    return SteeringInformation(beams=beams)


def beamlets_of(stf: SteeringInformation) -> list[stock.Beamlet]:
    return [spot for beam in stf.beams for ray in beam.rays for spot in ray.beamlets]


def frame_of(beam: stock.Beam) -> Frame:
    iso_mm = np.array(beam.iso_center, dtype=float)
    return Frame.at(beam.gantry_angle, beam.couch_angle, iso_mm, (float(beam.sad),) * 2)


def make_ray(frame: Frame, position_mm: Floats, spots: list[Any]) -> stock.Ray:
    """Return the ray through a point (u, v) of the isocentre plane."""
    in_beam = np.array([position_mm[0], 0.0, position_mm[1]])
    target = 2 * in_beam + (0, np.sqrt(np.prod(frame.sources_mm)), 0)
    return stock.Ray.model_construct(
        beamlets=spots,
        ray_pos_bev=in_beam,
        ray_pos=frame.rotation @ in_beam,
        target_point_bev=target,
        target_point=frame.rotation @ target,
    )


def turned(beam: stock.Beam, rotation_deg: Vector, centre_mm: Floats) -> stock.Beam:
    """Return a beam as a patient sees it who has turned about a centre.

    The toolkit's beams cannot roll about their own axis, so the rays do that instead.
    """
    if not any(rotation_deg):
        return beam
    turn = turn_matrix(rotation_deg)
    frame = frame_of(beam).turned(turn, centre_mm)
    x, y, z = frame.rotation[:, 1]
    gantry, couch = np.degrees([np.arctan2(np.hypot(x, z), y), np.arctan2(z, -x)]).tolist()
    made = beam.model_copy(
        update={
            "gantry_angle": gantry,
            "couch_angle": couch % 360,
            "iso_center": frame.iso_mm,
            "source_point": turn.T @ beam.source_point,
            "rays": [copy.copy(ray) for ray in beam.rays],
        }
    )
    roll = frame_of(made).rotation.T @ frame.rotation
    changes = {"ray_pos": turn.T, "target_point": turn.T}
    changes |= {f"{name}_bev": roll for name in changes}
    for ray in made.rays:
        attributes = vars(ray)
        attributes |= {
            k: change @ attributes[k]
            for k, change in changes.items()
            if attributes.get(k) is not None
        }
    return made


def _shifter_of(beam: stock.Beam, spot: stock.Beamlet) -> Shifter:
    shifter = spot.range_shifter
    if not shifter.eq_thickness:
        return Shifter()
    return Shifter(shifter.eq_thickness, round(beam.sad - shifter.source_rashi_distance, 6))


def _fields(spot: np.void, sad_mm: float) -> dict[str, Any]:
    fields = {
        "energy": spot["energy_mev"],
        "focus_ix": int(spot["focus"]),
        "num_particles_per_mu": spot["particles_per_mu"],
        "min_mu": spot["min_mu"],
        "max_mu": spot["max_mu"],
    }
    if spot["shifter_mm"]:
        fields["range_shifter"] = {
            "id": 1,
            "eq_thickness": spot["shifter_mm"],
            "source_rashi_distance": sad_mm - spot["shifter_distance_mm"],
        }
    return fields
