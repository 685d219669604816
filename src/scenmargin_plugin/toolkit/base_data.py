"""The toolkit's machine data and ray geometry, as the arrays that the compiled loops read."""

from typing import Any, NamedTuple

import numpy as np
from pyRadPlan.dose.engines import ParticleHongPencilBeamEngine
from pyRadPlan.stf import Beam
from scipy.interpolate import make_interp_spline

from ..core.arrays import Floats, Indices
from ..core.messages import InputError
from ..dose.pencil_beam import BaseData, DepthTable, stack_ragged
from .tracing import outline

#: From MeV cm^2 / g for one primary to Gy mm^2 for a million.
_DOSE_UNIT = 1.6021766208e-2


class Focus(NamedTuple):
    """A spot's sigma in air, by distance from the source."""

    distances_mm: Floats
    sigmas_mm: Floats
    line: Any


class BeamData(NamedTuple):
    """What does not change from scenario to scenario about one beam."""

    geometry: Beam
    #: See `pencil_beam.Rays`.
    ray_axes: Floats
    starts: Indices
    energies: Indices
    #: Each spot's ray, and the spots that share each focus table.
    rays: Indices
    foci: list[tuple[Focus, Indices]]
    #: Each spot's shift of the depth-dose curve, before the air gap.
    offsets: Floats
    #: Voxels at this nominal depth or beyond get no dose.
    depth_limit_mm: float


def read_machine(
    engine: ParticleHongPencilBeamEngine, beams: list[Beam]
) -> tuple[BaseData, list[BeamData]]:
    """Read what the beams need from the machine that `engine` has loaded."""
    machine = engine._machine
    spots = [[spot for ray in beam.rays for spot in ray.beamlets] for beam in beams]
    energies = np.unique([spot.energy for own in spots for spot in own])
    if unknown := sorted(set(energies.tolist()) - set(machine.energies.tolist())):
        raise InputError(f"The machine {machine.name!r} has no energy of {unknown[0]} MeV.")

    # At a level of 1 the toolkit picks the depths of its cut-off tables, and spares the radii.
    samples = [{"energy": e, "focus_ix": 0, "range_shifter": {"eq_thickness": 0}} for e in energies]
    engine._calc_lateral_particle_cut_off(
        1, {"beam": {"rays": [{"SSD": machine.sad, "beamlets": samples}]}}
    )
    kernels = [machine.get_kernel_by_energy(energy) for energy in energies]
    columns = [_columns(kernel, engine.lateral_model) for kernel in kernels]
    rim_depths = [kernel.lateral_cut_off.depths for kernel in kernels]
    at_rim = [
        np.column_stack([np.interp(depths, kernel.depths, column) for column in own.T])
        for depths, kernel, own in zip(rim_depths, kernels, columns, strict=True)
    ]
    data = BaseData(
        DepthTable.of([kernel.depths for kernel in kernels]),
        stack_ragged(columns, 0.0),
        DepthTable.of(rim_depths),
        stack_ragged(at_rim, 0.0),
        float(engine.dosimetric_lateral_cutoff),
    )
    return data, [_read_beam(engine, *pair, energies) for pair in zip(beams, spots, strict=True)]


def _columns(kernel: Any, lateral_model: str) -> Floats:
    if lateral_model == "single":
        lateral = kernel.sigma, kernel.sigma, np.zeros_like(kernel.sigma)
    else:
        lateral = kernel.sigma_1, kernel.sigma_2, kernel.weight
    return np.column_stack((_DOSE_UNIT * kernel.idd, *lateral))


def _read_beam(
    engine: ParticleHongPencilBeamEngine, beam: Beam, spots: list[Any], energies: Floats
) -> BeamData:
    machine, geometry = engine._machine, outline(beam)
    sharing: dict[tuple[float, int], list[int]] = {}
    for number, spot in enumerate(spots):
        sharing.setdefault((spot.energy, spot.focus_ix), []).append(number)
    foci = []
    for (energy, index), numbers in sharing.items():
        table = machine.foci[energy][index]
        line = make_interp_spline(table.dist, table.sigma, k=1)
        foci.append((Focus(table.dist, table.sigma, line), np.array(numbers)))
    rows = np.searchsorted(energies, [spot.energy for spot in spots])
    offsets = np.array([machine.get_kernel_by_energy(energy).offset for energy in energies])
    deepest = machine.get_kernel_by_energy(energies[rows.max()])
    return BeamData(
        geometry,
        np.array([_ray_axes(engine, geometry, ray) for ray in geometry.rays]),
        np.cumsum([0, *beam.num_of_bixels_per_ray]),
        rows,
        beam.bixel_ray_map,
        foci,
        offsets[rows],
        float(deepest.depths[-1] - deepest.offset),
    )


def _ray_axes(engine: ParticleHongPencilBeamEngine, beam: Beam, ray: Any) -> Floats:
    """Return a ray's frame, to the last bit as the toolkit has it, by handing it unit vectors."""
    # The toolkit drops a point that is level with the source, so each is a hair downstream.
    units = np.eye(3, dtype=np.float32) + np.array([0, 1e-20, 0], dtype=np.float32)
    with np.errstate(all="ignore"):
        lateral = engine.calc_geo_dists(
            units,
            beam.source_point_bev,
            ray.target_point_bev,
            beam.sad,
            np.ones(3, dtype=bool),
            np.inf,
        )[2]
    along = ray.target_point_bev - beam.source_point_bev
    return np.array([lateral[:, 0], along / np.linalg.norm(along), lateral[:, 1]], dtype=np.float32)
