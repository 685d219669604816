"""What the beams pass that the dose gets wrong: unscanned tissue, a couch, metal, a bad table."""

from typing import NamedTuple

import numpy as np

from ..model.case import Case
from ..model.geometry import VoxelGrid
from ..model.materials import DENSEST, calibration_fault
from ..model.region import Region
from ..runtime.arrays import Indices, Mask
from ..text.messages import notify, rounded
from .beams.frame import Corridor
from .densities import Densities
from .images.scan import SKIN_HU, unscanned_in
from .spots.spots import Spots

_MOST_RAYS = 400
_STEP_MM = 1.0

#: A finding on a smaller share of a beam's rays lies at the edge of the field.
_NOTICEABLE = 0.03

#: Less than this of water is a blanket.
_NOTICEABLE_MM = 1.5
#: Below this, all is air and its noise.
_AIR_HU = -900


class Entrance(NamedTuple):
    """What the rays of a beam meet before the patient."""

    #: The share of them that meet tissue where the scan ends.
    blind: float = 0.0
    #: The share that cross matter which the dose leaves out, and how much water that typically is.
    crossing: float = 0.0
    crossed_mm: float = 0.0


class Entrances:
    """Follows beams up to one patient's skin."""

    def __init__(self, case: Case, densities: Densities) -> None:
        self._case = case
        self._densities = densities
        # A block that fills its grid is no scan.
        self._unscanned = unscanned_in(case.hu) if case.hu.min() < SKIN_HU else None

    def of(self, corridor: Corridor) -> Entrance:
        if self._unscanned is None or not len(corridor.rays_mm):
            return Entrance()
        # A contour and the skin differ by a pixel or two.
        case = self._case
        skin = int(np.ceil(2 * max(case.grid.spacing_mm[:2]) / _STEP_MM))
        cells, on_grid = _along_rays(corridor, case.grid, skin)
        hu = case.hu[cells]
        inside = on_grid & _holds(case.inside, cells)
        overridden = np.zeros_like(inside)
        for name in case.density_overrides.keys() & case.structures.keys():
            overridden |= on_grid & _holds(case.structures[name].region, cells)
        solid = overridden | (inside & (hu > SKIN_HU))
        if not len(rays := np.flatnonzero(solid.any(axis=1))):
            return Entrance()
        entry = solid[rays].argmax(axis=1)
        blind = (self._unscanned[cells] | ~on_grid)[rays, entry - skin] & ~overridden[rays, entry]
        if self._densities.counts_outside:
            return Entrance(float(blind.mean()))
        before = np.arange(solid.shape[1]) < entry[:, None] - skin
        left_out = before & (on_grid & ~inside & (hu > _AIR_HU))[rays]
        powers = np.interp(hu[rays], *self._densities.calibration.T)
        water_mm = _STEP_MM * (powers * left_out).sum(axis=1)
        crossing = water_mm > _NOTICEABLE_MM
        usual_mm = np.median(water_mm[crossing]) if crossing.any() else 0
        return Entrance(float(blind.mean()), float(crossing.mean()), float(usual_mm))


def mention_beam_paths(case: Case, spots: Spots, densities: Densities) -> None:
    entrances = Entrances(case, densities)
    for number, beam in enumerate(spots.beams, start=1):
        blind, crossing, crossed_mm = entrances.of(beam.corridor)
        if blind > _NOTICEABLE:
            notify(
                f"On {100 * blind:.0f} % of its rays, beam {number} meets tissue right where the "
                "CT's field of view or its slices end. What was not scanned counts as air, so its "
                "dose may be wrong. Use another beam, or density_overrides."
            )
        if crossing > _NOTICEABLE:
            notify(
                f"On {100 * crossing:.0f} % of its rays, beam {number} crosses a couch or other "
                f"matter that is in no structure, typically {crossed_mm:.1f} mm of water. That "
                "counts for nothing, unless you contour it or set count_outside."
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
    mention_beam_paths(case, spots, densities)
    if highest > table[-1, 0]:
        _mention_beyond_table(case, spots, densities)


def _mention_beyond_table(case: Case, spots: Spots, densities: Densities) -> None:
    patient = densities.patient(case)
    end_hu, end_power = patient.calibration[-1]
    dense = Region.of(patient.inside.image, patient.hu > end_hu, patient.low)
    if patient.in_vacuum:
        dense = dense.within(patient.inside)
    for region, _ in patient.overrides:
        dense = dense.without(region)
    targets = case.union(case.planned_targets or case.structures).centres_mm()
    points = dense.centres_mm()
    crossed = np.any([beam.corridor.holds(points, targets) for beam in spots.beams], axis=0)
    if crossed.any():
        numbers = patient.hu[dense.cube(patient.low, patient.low + patient.grid.size)][crossed]
        peak = ", ".join(f"{mm:.0f}" for mm in points[crossed][numbers.argmax()])
        notify(
            f"The beams cross {rounded(crossed.sum() * dense.image.voxel_cc, 2)} cc with CT "
            f"numbers beyond the calibration table's end, {end_hu:g} HU: up to {numbers.max():g} "
            f"HU at ({peak}) mm. They count as a stopping power of {end_power:g}, so ranges may "
            "be wrong. Extend the table, or set density_overrides."
        )
