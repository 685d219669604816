"""The toolkit's beams and rays, to and from plain arrays."""

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from pyRadPlan import Plan
from pyRadPlan.geometry.lps import get_beam_rotation_matrix
from pyRadPlan.stf import Beam, Ray

from ..model.motion import turn_matrix
from ..model.scenarios import Vector
from ..physics.beams.corridor import Corridor
from ..physics.beams.directions import Direction
from ..physics.beams.frame import Frame, beam_layout
from ..physics.machines.base import Machine
from ..runtime.arrays import Floats

_rotation = lru_cache(get_beam_rotation_matrix)


def with_directions(pln: Plan, directions: Sequence[Direction]) -> Plan:
    gantry, couch = map(list, zip(*directions, strict=True))
    angles = {"gantry_angles": gantry, "couch_angles": couch}
    return pln.model_copy(update={"prop_stf": pln.prop_stf | angles})


def rotation_of(beam: Beam) -> Floats:
    """Return the matrix whose columns are the beam's axes in LPS; it travels along the second."""
    return _rotation(float(beam.gantry_angle), float(beam.couch_angle)).copy()


def frame_of(beam: Beam, machine: Machine | None = None) -> Frame:
    """A beam has one source distance. A machine that the toolkit cannot hold has its own two."""
    sources_mm = machine.sources_mm if machine and not machine.is_stock else (float(beam.sad),) * 2
    return Frame(rotation_of(beam), np.array(beam.iso_center, dtype=float), sources_mm)


def corridor_of(beam: Beam) -> Corridor:
    rays_mm = np.array([ray.ray_pos_bev[::2] for ray in beam.rays], dtype=float)
    return Corridor(frame_of(beam), rays_mm.reshape(-1, 2), beam.bixel_width)


def layout_of(beams: list[Beam]) -> tuple[list[slice], Floats, Floats]:
    return beam_layout([beam.total_number_of_bixels for beam in beams], list(map(frame_of, beams)))


def turned(beam: Beam, rotation_deg: Vector, centre_mm: Floats) -> Beam:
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
    roll = rotation_of(made).T @ frame.rotation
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


def make_ray(beam: Beam, lateral: Floats | tuple[float, float], spots: list[Any]) -> Ray:
    """Return the ray through a point of the isocentre plane, given in the beam's (x, z)."""
    in_beam = np.array([lateral[0], 0.0, lateral[1]])
    in_patient = rotation_of(beam) @ in_beam
    return Ray.model_construct(
        beamlets=spots,
        ray_pos_bev=in_beam,
        ray_pos=in_patient,
        target_point=2 * in_patient - beam.source_point,
        target_point_bev=2 * in_beam - beam.source_point_bev,
    )
