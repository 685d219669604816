"""How a toolkit plan carries its images, and a CT of several phases as such a plan."""

import hashlib

import SimpleITK as sitk
from pyRadPlan import CT, Plan, StructureSet

from ..model.images import FurtherImages
from ..model.region import Region
from ..model.scenarios import ScenarioSet
from ..physics.images.matching import ImageMatcher
from ..physics.images.scan import Scan
from ..text.messages import InputError
from .anatomy import outer_contours, region_of, voxel_grid
from .density import counts_outside
from .scenarios.sets import MAX_SCENARIOS, scenario_set

#: The last CT of several phases that was matched, since each of the toolkit's calls needs it.
_matched: dict[str, FurtherImages] = {}


def series_of(pln: Plan | None) -> FurtherImages:
    return (pln.prop_opt.get("images") if pln else None) or FurtherImages()


def with_series(pln: Plan, series: FurtherImages) -> Plan:
    return pln.model_copy(update={"prop_opt": {**pln.prop_opt, "images": series}})


def scenarios_of(pln: Plan) -> ScenarioSet:
    """Return the scenarios of a plan's model: on the CT phases that it names, or on every image."""
    series, errors = series_of(pln), scenario_set(pln.scenarios)
    if errors.images.max() > len(series.images):
        raise InputError(
            f"The scenarios name the CT phase {errors.images.max()}, but the phases are counted "
            f"from 0 to {len(series.images)}."
        )
    if errors.images.any() or pln.scenarios.ct_phase.model_fields_set:
        return errors
    crossed = errors.on_images(len(series.images), series.share_errors)
    check_count(len(crossed))
    return crossed


def check_count(n_scenarios: int) -> None:
    if n_scenarios > MAX_SCENARIOS:
        raise InputError(
            f"On all images, {n_scenarios:,} scenarios are more than the limit of "
            f"{MAX_SCENARIOS:,}. Set share_errors, or ask for fewer."
        )


def in_phase(cst: StructureSet, number: int = 0) -> StructureSet:
    """Return the structures and the CT of one phase."""
    if cst.ct_image.num_of_ct_scen == 1:
        return cst
    ct = cst.ct_image.model_copy(update={"cube_hu": _phase(cst.ct_image.cube_hu, number)})
    vois = [
        voi.model_copy(update={"mask": _phase(voi.mask, number), "grid": ct.grid})
        for voi in cst.vois
    ]
    return cst.model_copy(update={"vois": vois, "ct_image": ct})


def unfolded(ct: CT, cst: StructureSet, pln: Plan) -> tuple[CT, StructureSet, Plan]:
    """Return a CT's first phase and its structures, and a plan that has the others for images."""
    if ct.num_of_ct_scen == 1:
        return ct, cst, pln
    first = in_phase(cst.model_copy(update={"ct_image": ct}))
    whole, kinds = counts_outside(pln.prop_dose_calc), [(v.name, v.voi_type) for v in cst.vois]
    digest = hashlib.sha1(repr([ct.grid, whole, kinds]).encode())
    for image in (ct.cube_hu, *(voi.mask for voi in cst.vois)):
        digest.update(sitk.GetArrayViewFromImage(image))
    if (series := _matched.get(key := digest.hexdigest())) is None:
        _matched.clear()
        series = _matched[key] = _series(ct, cst, first, whole)
    shared = FurtherImages(share_errors=bool(pln.prop_opt.get("share_errors")))
    return first.ct_image, first, with_series(pln, series + shared)


def _phase(image: sitk.Image, number: int) -> sitk.Image:
    return image if image.GetDimension() == 3 else image[:, :, :, number]


def _series(ct: CT, cst: StructureSet, first: StructureSet, whole: bool) -> FurtherImages:
    grid, cubes = voxel_grid(first.ct_image.grid), sitk.GetArrayViewFromImage(ct.cube_hu)
    drawn = {voi.name: region_of(voi) for voi in first.vois}
    outer = [voi.name for voi in outer_contours(first)]
    planning = ImageMatcher(Scan("", grid, cubes[0], drawn), outer, whole)
    masks = {
        v.name: sitk.GetArrayViewFromImage(v.mask) for v in cst.vois if v.mask.GetDimension() == 4
    }
    scans = (
        Scan(
            f"Phase {n + 1}",
            grid,
            cubes[n],
            {k: Region.of(grid, m[n]) for k, m in masks.items()},
            True,
        )
        for n in range(1, len(cubes))
    )
    return FurtherImages(tuple(planning.image_of(scan, None, None) for scan in scans), True)
