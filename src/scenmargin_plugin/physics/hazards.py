"""Where the CT does not tell a spot's range: in unscanned tissue, and in metal beyond the table."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..model.case import Case
from ..model.region import Region, slices
from ..runtime.arrays import Floats, Mask
from ..text.messages import InputError
from .beams.frame import Frame
from .beams.tracing import depths_at
from .densities import Densities
from .images.scan import SKIN_HU, unscanned_in
from .machines.base import Machine
from .spots.spots import Beam, Spots

#: A ray meets what lies this near to it, which is about a spot's sigma.
_REACH_MM = 5.0
#: A spot's protons go this much further than its peak, and as much again in 100 mm under errors.
_BEYOND_MM = 3.0
#: A beam enters through a face of the scan if the cosine of its angle with that is above this.
_FACING = 0.1
#: Scanners blur this many pixels at the edge of their field of view.
_RIM = 2
#: An imported beam may have this share of its particles in such spots.
_NEGLIGIBLE = 0.002


class Hazard(NamedTuple):
    #: What a spot does, and what a user can do about it.
    cause: str
    remedy: str
    points_mm: Floats
    #: If given, each point's way into the patient. It stands only before beams that go that way.
    inward: Floats | None = None

    def facing(self, frame: Frame) -> Floats:
        if self.inward is None:
            return self.points_mm
        return self.points_mm[self.inward @ frame.rotation[:, 1] > _FACING]


class Hazards:
    def __init__(self, case: Case, densities: Densities) -> None:
        self._patient = densities.patient(case)
        self.kinds = [] if densities.are_given else [cut_faces(case), self._metal()]

    def _metal(self) -> Hazard:
        patient, end_hu = self._patient, self._patient.calibration[-1, 0]
        dense = Region.of(patient.inside.image, patient.hu > end_hu, patient.low)
        dense = dense.within(patient.inside) if patient.in_vacuum else dense
        for region, _ in patient.overrides:
            dense = dense.without(region)
        return Hazard(
            f"cross CT numbers beyond the calibration table's end, {end_hu:g} HU",
            "Contour the metal and set density_overrides, or extend the calibration.",
            dense.centres_mm(),
        )

    def reached(self, kind: Hazard, frame: Frame, rays_mm: Floats, depths_mm: Floats) -> Mask:
        """Mark the rays that meet a hazard before some water-equivalent depths."""
        first_mm = np.full(len(rays_mm), np.inf)
        if len(seen := frame.seen(kind.facing(frame))) and len(rays_mm):
            pairs = KDTree(frame.across(seen)).sparse_distance_matrix(
                KDTree(rays_mm), _REACH_MM, output_type="ndarray"
            )
            met, which = np.unique(pairs["i"], return_inverse=True)
            np.minimum.at(first_mm, pairs["j"], depths_at(self._patient, frame, seen[met])[which])
        return first_mm < depths_mm

    def of_spots(self, beam: Beam, machine: Machine) -> Iterator[tuple[Hazard, Mask]]:
        """Yield each hazard that some of a beam's spots meet, with those spots.

        Photons have no range, so metal matters little to them, and they meet every cut.
        """
        depths_mm, kinds = np.full(len(beam.spots), np.inf), self.kinds[:1]
        if machine.radiation != "photons":
            peaks_mm = np.interp(beam.spots["energy_mev"], machine.energies_mev, machine.peaks_mm)
            depths_mm = (peaks_mm - beam.spots["shifter_mm"]) * (1 + _BEYOND_MM / 100) + _BEYOND_MM
            kinds = self.kinds
        for kind in kinds:
            if (meets := self.reached(kind, beam.frame, beam.positions_mm, depths_mm)).any():
                yield kind, meets

    def shadow(self, kind: Hazard, frame: Frame, points_mm: Floats) -> Mask:
        """Mark the points that a beam reaches only through a hazard."""
        seen = frame.seen(points_mm)
        return self.reached(kind, frame, frame.across(seen), depths_at(self._patient, frame, seen))


def cut_faces(case: Case) -> Hazard:
    """Find the tissue that lies right where the scan ends. An override says what is there."""
    points_mm, inward = (list[Floats]([np.zeros((0, 3))]) for _ in range(2))
    if case.hu.min() < SKIN_HU:  # A block that fills its grid is no scan.
        known = np.zeros(case.hu.shape, bool)
        for name in case.density_overrides.keys() & case.structures.keys():
            known |= case.regions[name].whole()
        low, high = case.inside.low, case.inside.high
        tissue = (
            case.inside.mask & (case.hu[slices(low, high)] > SKIN_HU) > known[slices(low, high)]
        )
        unscanned = np.pad(unscanned_in(case.hu) > known, _RIM)
        for way in np.vstack((np.eye(3, dtype=int), -np.eye(3, dtype=int))):
            before = _RIM - _RIM * way * (1, 1, 0)
            is_cut = unscanned[slices(low + before, high + before)].copy()
            axis, end = np.abs(way).argmax(), -(way.sum() < 0).astype(int)
            if (low[axis] == 0, high[axis] == case.grid.size[axis])[end]:
                np.moveaxis(is_cut, 2 - axis, 0)[end] = True
            points_mm.append(Region.of(case.grid, tissue & is_cut, low).centres_mm())
            inward.append(np.tile(way, (len(points_mm[-1]), 1)))
    return Hazard(
        "meet tissue right where the CT's field of view or its slices end",
        "Contour what is missing and set density_overrides, or use other beams.",
        np.vstack(points_mm),
        np.vstack(inward),
    )


def check_paths(case: Case, spots: Spots, weights: Floats, densities: Densities) -> None:
    """Refuse a finished plan whose ranges cannot be known."""
    hazards = Hazards(case, densities)
    for number, (beam, particles) in enumerate(spots.by_beam(weights), start=1):
        for kind, meets in hazards.of_spots(beam, spots.machine):
            if particles[meets].sum() > _NEGLIGIBLE * particles.sum():
                raise InputError(
                    f"{meets.sum()} spots of beam {number} {kind.cause}, so their dose would be "
                    f"wrong. {kind.remedy}"
                )
