"""The toolkit's CT and structure set, to and from a `Case`."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, StructureSet
from pyRadPlan.cst import validate_voi
from pyRadPlan.ct import DicomInfo

from ..model.case import Case, Structure, by_name
from ..model.images import FurtherImages
from ..model.itk import as_image, grid_of, in_lps
from ..model.materials import Material
from ..model.region import Region
from ..physics.images.matching import ImageMatcher
from ..physics.images.scan import Scan
from ..text.messages import InputError
from .objectives.convert import objective_from, objectives_of, toolkit_objective

#: What a structure has for the toolkit alone.
_NOTES = {"alpha_x", "beta_x", "tissue_properties", "visible", "color"}
#: The last CT of several phases that was matched, since each of the toolkit's calls needs it.
_matched: dict[str, FurtherImages] = {}


class ExtendedCT(CT):
    """A CT with what the toolkit's has no field for. Every class of the plugin's reads both."""

    #: By the name of their structure. The CT numbers stay whole, whatever the calibration.
    density_overrides: dict[str, Material]
    #: The `FurtherImages`.
    further: Any


def case_from(
    ct: CT, cst: StructureSet, counts_outside: bool = True, share_errors: bool = False
) -> Case:
    """Return a CT's first phase, with any others as its further images."""
    case = phase_of(ct, cst)
    if ct.num_of_ct_scen == 1:
        return case
    kinds = [(voi.name, voi.voi_type) for voi in cst.vois]
    digest = hashlib.sha1(repr([case.grid, counts_outside, kinds]).encode())
    for image in (ct.cube_hu, *(voi.mask for voi in cst.vois)):
        digest.update(sitk.GetArrayViewFromImage(image))
    key = digest.hexdigest()
    if key not in _matched:
        _matched.clear()
        _matched[key] = _later_phases(ct, cst, case, counts_outside)
    return replace(case, further=replace(_matched[key], share_errors=share_errors))


def phase_of(ct: CT, cst: StructureSet, number: int = 0) -> Case:
    """Return one phase of a CT by itself."""

    def volume(image: sitk.Image) -> sitk.Image:
        return image if image.GetDimension() == 3 else image[:, :, :, number]

    return _case("case", ct, cst.vois, volume)


def loaded_case(name: str, ct: CT, vois: Sequence[Any]) -> Case:
    """Return what a reader has found, with its voxels along the LPS axes."""
    if ct.num_of_ct_scen != 1:
        raise InputError(
            f"The CT of {name!r} has several phases. Save each, and give them as images."
        )
    return _case(name, ct, vois, partial(in_lps, subject=f"The CT of {name!r}"))


def _case(
    name: str, ct: CT, vois: Sequence[Any], volume: Callable[[sitk.Image], sitk.Image]
) -> Case:
    image = volume(ct.cube_hu)
    grid = grid_of(image)

    def structure(voi: Any) -> Structure:
        mask = volume(voi.mask)
        if mask.GetSize() != grid.size:
            raise InputError(f"The structure {voi.name!r} is not drawn on this CT.")
        region = Region.of(grid, sitk.GetArrayViewFromImage(mask))
        notes = {key: getattr(voi, key) for key in _NOTES & voi.model_fields_set}
        return Structure(voi.name, voi.voi_type, region, voi.overlap_priority, notes)

    structures = by_name(map(structure, vois))
    objectives = [
        objective_from(objective, structure_name)
        for structure_name, voi in zip(structures, vois, strict=True)
        for objective in objectives_of(voi)
    ]
    position = str((ct.dicom_info and ct.dicom_info.patient_position) or "HFS").strip()
    case = Case(name, grid, sitk.GetArrayFromImage(image), structures, tuple(objectives), position)
    if isinstance(ct, ExtendedCT):
        return replace(case, density_overrides=dict(ct.density_overrides), further=ct.further)
    return case


def _later_phases(ct: CT, cst: StructureSet, first: Case, counts_outside: bool) -> FurtherImages:
    matcher = ImageMatcher(
        Scan("", first.grid, first.hu, first.regions), first.outer, counts_outside
    )
    drawn = [voi.name for voi in cst.vois if voi.mask.GetDimension() == 4]
    images = []
    for number in range(1, ct.num_of_ct_scen):
        phase = phase_of(ct, cst, number)
        regions = {name: phase.regions[name] for name in drawn}
        scan = Scan(f"Phase {number + 1}", phase.grid, phase.hu, regions, is_phase=True)
        images.append(matcher.image_of(scan, None, None))
    return FurtherImages(tuple(images), planning_is_phase=True)


def toolkit_objects(case: Case, later: Sequence[Scan] = ()) -> tuple[CT, StructureSet]:
    """With `later` phases, which have all the structures, the images have four dimensions."""

    def image(cubes: Iterable[np.ndarray]) -> sitk.Image:
        volumes = [as_image(cube, case.grid) for cube in cubes]
        return sitk.JoinSeries(volumes) if later else volumes[0]

    phases: list[Case | Scan] = [case, *later]
    fields = {"cube_hu": image(phase.hu.astype(case.hu.dtype, copy=False) for phase in phases)}
    if case.identity or case.position != "HFS":
        fields["dicom_info"] = DicomInfo(patient_position=case.position)
    if case.density_overrides or case.further.images:
        ct = ExtendedCT(**fields, density_overrides=case.density_overrides, further=case.further)
    else:
        ct = CT(**fields)
    vois = [
        validate_voi(
            name=name,
            voi_type=structure.type,
            mask=image(phase.regions[name].whole().view(np.uint8) for phase in phases),
            grid=ct.grid,
            overlap_priority=structure.overlap_priority,
            objectives=list(map(toolkit_objective, case.objectives_of(name))),
            **structure.notes,
        )
        for name, structure in case.structures.items()
    ]
    return ct, StructureSet(vois=vois, ct_image=ct)
