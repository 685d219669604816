"""Notices about densities that are probably not what the user takes them for."""

import numpy as np

from ..model.case import Case
from ..model.materials import DENSEST, calibration_fault
from ..model.region import Region
from ..text.messages import notify, rounded
from .densities import Densities
from .entrances import mention_beam_paths
from .spots.spots import Spots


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
