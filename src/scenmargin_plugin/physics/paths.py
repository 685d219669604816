"""Notices about what the beams pass: a couch that is left out, hazards, a bad table."""

import numpy as np

from ..model.case import Case
from ..model.geometry import VoxelGrid
from ..model.materials import DENSEST, calibration_fault
from ..model.region import Region
from ..runtime.arrays import Floats, Indices, Mask
from ..text.messages import notify
from .beams.frame import Corridor
from .densities import Densities
from .hazards import Hazards
from .images.scan import SKIN_HU
from .spots.spots import Spots

_MOST_RAYS = 400
_STEP_MM = 1.0

#: A finding on a smaller share of a beam's rays lies at the edge of the field.
_NOTICEABLE = 0.03

#: Less than this of water is a blanket.
_NOTICEABLE_MM = 1.5
#: Below this, all is air and its noise.
_AIR_HU = -900


def _left_out_mm(case: Case, corridor: Corridor, densities: Densities) -> Floats:
    """Return how much water some of a beam's rays cross before the patient, in no structure."""
    # A contour and the skin differ by a pixel or two.
    skin = int(np.ceil(2 * max(case.grid.spacing_mm[:2]) / _STEP_MM))
    cells, on_grid = _along_rays(corridor, case.grid, skin)
    hu, inside = case.hu[cells], on_grid & _holds(case.inside, cells)
    rays = (solid := inside & (hu > SKIN_HU)).any(axis=1)
    before = np.arange(solid.shape[1]) < solid.argmax(axis=1)[:, None] - skin
    left_out = before & on_grid & ~inside & (hu > _AIR_HU)
    return _STEP_MM * (np.interp(hu, *densities.calibration.T) * left_out).sum(axis=1)[rays]


def _mention_paths(case: Case, spots: Spots, densities: Densities) -> None:
    """The plugin's spots keep clear of hazards, but the toolkit's and a stored run's may not."""
    hazards = Hazards(case, densities)
    for number, beam in enumerate(spots.beams, start=1):
        for kind, meets in hazards.of_spots(beam, spots.machine):
            notify(
                f"{meets.sum()} spots of beam {number} {kind.cause}, so their dose may be wrong. "
                f"{kind.remedy}"
            )
        if densities.counts_outside or not len(beam.spots):
            continue
        water_mm = _left_out_mm(case, beam.corridor, densities)
        if (crossing := water_mm > _NOTICEABLE_MM).sum() > _NOTICEABLE * len(water_mm):
            notify(
                f"On {100 * crossing.mean():.0f} % of its rays, beam {number} crosses a couch or "
                "other matter that is in no structure, typically "
                f"{np.median(water_mm[crossing]):.1f} mm of water. Without count_outside, that "
                "counts for nothing."
            )


def _holds(region: Region, cells: tuple[Indices, ...]) -> Mask:
    """`cells` are the z, y and x indices of some voxels."""
    points_mm = np.stack(cells[::-1], axis=-1) * region.image.spacing_mm + region.image.origin_mm
    return region.contains(points_mm.reshape(-1, 3)).reshape(cells[0].shape)


def _along_rays(
    corridor: Corridor, grid: VoxelGrid, spare: int
) -> tuple[tuple[Indices, ...], Mask]:
    """Return the nearest voxel at each step of some rays, and which steps are on the CT."""
    frame, rays_mm, _ = corridor
    rays_mm = rays_mm[:: -(-len(rays_mm) // _MOST_RAYS)]
    corners = np.abs(grid.ends_mm() - frame.iso_mm).max(axis=0) + grid.spacing_mm
    reach_mm = np.linalg.norm(corners) + (spare + 1) * _STEP_MM
    along = np.arange(-reach_mm, reach_mm, _STEP_MM)
    points = np.insert(rays_mm[:, None] * frame.widening(along), 1, along, axis=2)
    places_mm = points @ frame.rotation.T + frame.iso_mm - grid.origin_mm
    cells = np.rint(grid.steps(places_mm)).astype(int)
    on_grid = np.asarray(((cells >= 0) & (cells < grid.size)).all(axis=2))
    return tuple(np.moveaxis(cells * on_grid[..., None], 2, 0)[::-1]), on_grid


def mention_doubtful_densities(case: Case, spots: Spots, densities: Densities) -> None:
    if densities.are_given:
        return
    table, hu = densities.calibration, case.hu
    if fault := calibration_fault(table):
        notify(f"The calibration table {fault}")
    lowest, highest = hu.min(), hu.max()
    if 0 <= lowest < highest and (
        highest <= DENSEST or np.mean(hu > 900) > 0.9 * np.mean(hu > 300)
    ):
        notify(
            f"The CT runs from {lowest:g} to {highest:g}, and is read as CT numbers, in which air "
            "is -1000 HU. Are they densities, or stored values without their offset?"
        )
    _mention_paths(case, spots, densities)
