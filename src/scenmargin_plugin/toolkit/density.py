"""What the beams pass through: CT numbers, a calibration table, and overrides."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, StructureSet
from pyRadPlan.ct import default_hlut

from ..model.images import FurtherImages
from ..model.itk import as_image
from ..model.region import Region
from ..physics.beams.materials import DENSEST, Material
from ..physics.beams.patient import Patient
from ..runtime.arrays import Floats
from ..text.messages import InputError
from .anatomy import region_of
from .case import make_voi

#: The setting for an image that holds stopping powers in place of CT numbers.
GIVEN = "use_given_eq_density_cube"


class OverriddenCT(CT):
    """A CT that carries density overrides, by the name of their structure.

    So they reach every spot generator and engine of the plugin, whatever the calibration, and the
    CT numbers stay whole.
    """

    density_overrides: dict[str, Material]


def overrides_of(ct: CT) -> dict[str, Material]:
    return ct.density_overrides if isinstance(ct, OverriddenCT) else {}


def as_tables(overrides: Mapping[str, Material]) -> dict[str, dict[str, float]]:
    return {name: material.model_dump(exclude_none=True) for name, material in overrides.items()}


def with_overrides(ct: CT, overrides: Mapping[str, Material]) -> CT:
    """Return a CT that has these overrides and no others."""
    if overrides == overrides_of(ct):
        return ct
    kept = {"cube_hu": ct.cube_hu, "dicom_info": ct.dicom_info}
    return OverriddenCT(**kept, density_overrides=overrides) if overrides else CT(**kept)


def calibration_of(settings: Mapping[str, Any]) -> Floats:
    """Return the table that a dose engine's settings stand for, by rising CT number."""
    if settings.get(GIVEN):
        return np.array([[0, 0], [DENSEST, DENSEST]])
    table = default_hlut() if settings.get("hlut") is None else np.asarray(settings["hlut"], float)
    return table[np.argsort(table[:, 0])]


def counts_outside(settings: Mapping[str, Any]) -> bool:
    """Say if what lies outside all structures stops the beams, as in the toolkit it does."""
    return not settings.get("ignore_outside_densities", False)


def override_values(ct: CT, settings: Mapping[str, Any], radiation: str) -> dict[str, float]:
    table, photons = calibration_of(settings), radiation == "photons"
    return {name: material.relative(table, photons) for name, material in overrides_of(ct).items()}


def patient_of(ct: CT, cst: StructureSet, settings: Mapping[str, Any], radiation: str) -> Patient:
    """Return the patient as a dose engine with these settings sees it."""
    hu = sitk.GetArrayViewFromImage(ct.cube_hu)
    if settings.get(GIVEN) and not 0 <= hu.min() <= hu.max() <= DENSEST:
        raise InputError(
            f"With {GIVEN}, the CT must hold stopping powers, but it runs from {hu.min():g} to "
            f"{hu.max():g}. For CT numbers, leave that setting out."
        )
    values = override_values(ct, settings, radiation)
    if lost := values.keys() - {voi.name for voi in cst.vois}:
        raise InputError(
            f"The CT has a density override for {min(lost)!r}, but no structure has that name. "
            "Keep the structure, or load the case with density_overrides that switch it off."
        )
    return _patient(hu, [(voi.name, region_of(voi)) for voi in cst.vois], values, settings)


def further_patients(
    ct: CT, series: FurtherImages, settings: Mapping[str, Any], radiation: str
) -> list[Patient]:
    """Return the patient in each further image, with the planning CT's overrides."""
    values = override_values(ct, settings, radiation)
    return [_patient(image.hu, image.regions.items(), values, settings) for image in series.images]


def _patient(
    hu: np.ndarray,
    regions: Collection[tuple[str, Region]],
    values: Mapping[str, float],
    settings: Mapping[str, Any],
) -> Patient:
    overrides = [(region, values[name]) for name, region in regions if name in values]
    inside = Region.union(region for _, region in regions)
    patient = Patient.of(hu, inside, calibration_of(settings), not counts_outside(settings))
    # The smaller structure wins, as an implant does over the body around it.
    return replace(patient, overrides=sorted(overrides, key=lambda override: -override[0].count))


def as_given_cube(patient: Patient) -> CT:
    """Return the stopping powers on the whole CT, for an engine that is told `GIVEN`."""
    image = patient.inside.image
    after = np.array(image.size) - patient.low - patient.grid.size
    cube = np.pad(patient.stopping_power(np.float64), np.column_stack((patient.low, after))[::-1])
    return CT(cube_hu=as_image(cube, image))


def given_case(patient: Patient) -> tuple[CT, StructureSet]:
    """Return `as_given_cube`, with the whole patient as its one structure."""
    ct = as_given_cube(patient)
    body = make_voi("patient", "TARGET", patient.inside.whole(), ct)
    return ct, StructureSet(vois=[body], ct_image=ct)
