"""True indices from the stock toolkit alone, on the CT's voxels cut small."""

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, IonPlan, PhotonPlan, StructureSet
from pyRadPlan.cst import validate_voi
from pyRadPlan.dose.engines import get_engine
from scipy.ndimage import find_objects, map_coordinates

from . import one_scenario

#: Beyond this from the structures along z, the beams of these checks cross no tissue that matters.
ROOM_MM = 60


def stock_indices(ct, cst, stf, weights, scenario, names, cut_mm=1.5, read_mm=0.4):
    """Return D98 and D2 of some structures, read by interpolation at regular points within them."""
    masks = {voi.name: sitk.GetArrayFromImage(voi.mask) > 0 for voi in cst.vois}
    body, spacing = np.any(list(masks.values()), axis=0), np.array(ct.cube_hu.GetSpacing()[::-1])
    box = list(find_objects(body.astype(np.uint8))[0])
    slices = np.flatnonzero(np.any([masks[name] for name in names], axis=(0, 2, 3)))
    room = int(ROOM_MM / spacing[0])
    box[0] = slice(max(slices[0] - room, box[0].start), min(slices[-1] + room + 1, box[0].stop))
    box, cuts = tuple(box), np.ceil(spacing / cut_mm).astype(int)
    first = np.array([part.start for part in box])
    origin = ct.cube_hu.GetOrigin()[::-1] + (first - 0.5 + 0.5 / cuts) * spacing

    def cut(cube):
        image = sitk.GetImageFromArray(np.kron(cube[box], np.ones(cuts, cube.dtype)))
        image.SetSpacing((spacing / cuts)[::-1])
        image.SetOrigin(origin[::-1])
        return image

    fine = CT(cube_hu=cut(sitk.GetArrayFromImage(ct.cube_hu)))
    outline = validate_voi(name="Body", voi_type="OAR", mask=cut(body.astype("u1")), grid=fine.grid)
    dose = stock_dose(
        fine, StructureSet(vois=[outline], ct_image=fine), stf, weights, scenario, cut_mm
    )

    reads = np.ceil(spacing / read_mm).astype(int)
    offsets = (np.array(list(np.ndindex(*reads))) + 0.5) / reads
    found = {}
    for name in names:
        cells = np.argwhere(masks[name][box])
        doses = [
            map_coordinates(dose, ((cells + o) * cuts - 0.5).T, order=1, mode="nearest")
            for o in offsets
        ]
        found[name] = dict(zip(("D98", "D2"), np.percentile(doses, [2, 98]), strict=True))
    return found


def stock_dose(ct, cst, stf, weights, scenario, cut_mm):
    """Return the toolkit's forward dose on the CT's grid, of the spots that have weight."""
    stf, remaining = stf.model_copy(deep=True), iter(weights)
    for beam in stf.beams:
        for ray in beam.rays:
            ray.beamlets = [spot for spot in ray.beamlets if next(remaining) > 0]
        beam.rays = [ray for ray in beam.rays if ray.beamlets]
        beam.iso_center = beam.iso_center + scenario.iso_shift_mm
    photons = stf.beams[0].radiation_mode == "photons"
    pln = (PhotonPlan if photons else IonPlan)(radiation_mode=stf.beams[0].radiation_mode)
    spacing = ct.grid.resolution_vector  # Voxels that are far smaller than the cut are joined.
    grid = ct.grid.resample(spacing * (cut_mm // spacing))
    pln.prop_dose_calc = {"dose_grid": grid, "ignore_outside_densities": True} | (
        {} if photons else {"calc_let": False}
    )
    engine = get_engine(pln)
    engine.console_progress = False
    errors = one_scenario(scenario._replace(iso_shift_mm=(0, 0, 0)))
    result = engine.calc_dose_forward(ct, cst, stf, weights[weights > 0], errors)
    return sitk.GetArrayFromImage(result["physical_dose"].values)
