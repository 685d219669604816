"""Notices about densities that are probably not what the user takes them for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, SteeringInformation, StructureSet

from ..model.region import Region
from ..physics.beams.materials import DENSEST, calibration_fault
from ..text.messages import notify, rounded
from .anatomy import planned_targets, region_of
from .beam_paths import mention_beam_paths
from .density import GIVEN, calibration_of, patient_of
from .stf import corridor_of


def mention_doubtful_densities(
    ct: CT, cst: StructureSet, stf: SteeringInformation, settings: Mapping[str, Any]
) -> None:
    if settings.get(GIVEN):
        return
    table, hu = calibration_of(settings), sitk.GetArrayViewFromImage(ct.cube_hu)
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
    mention_beam_paths(ct, cst, stf, settings)
    if highest > table[-1, 0]:
        _mention_beyond_table(ct, cst, stf, settings)


def _mention_beyond_table(
    ct: CT, cst: StructureSet, stf: SteeringInformation, settings: Mapping[str, Any]
) -> None:
    patient = patient_of(ct, cst, settings, stf.beams[0].radiation_mode)
    end_hu, end_power = patient.calibration[-1]
    dense = Region.of(patient.inside.image, patient.hu > end_hu, patient.low)
    if patient.in_vacuum:
        dense = dense.within(patient.inside)
    for region, _ in patient.overrides:
        dense = dense.without(region)
    targets = Region.union(map(region_of, planned_targets(cst) or cst.vois)).centres_mm()
    points = dense.centres_mm()
    crossed = np.any([corridor_of(beam).holds(points, targets) for beam in stf.beams], axis=0)
    if crossed.any():
        numbers = patient.hu[dense.cube(patient.low, patient.low + patient.grid.size)][crossed]
        peak = ", ".join(f"{mm:.0f}" for mm in points[crossed][numbers.argmax()])
        notify(
            f"The beams cross {rounded(crossed.sum() * dense.image.voxel_cc, 2)} cc with CT "
            f"numbers beyond the calibration table's end, {end_hu:g} HU: up to {numbers.max():g} "
            f"HU at ({peak}) mm. They count as a stopping power of {end_power:g}, so ranges may "
            "be wrong. Extend the table, or set density_overrides."
        )
