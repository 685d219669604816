"""The case and the spots of a run, stored so that its folder can be evaluated on its own."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset
from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.stf import Beam, Beamlet

from ..beams.materials import Material
from ..cases.text import FORMAT_VERSION, check_version
from ..core.geometry import VoxelGrid
from ..core.messages import InputError
from ..toolkit.anatomy import as_image
from ..toolkit.case import POSITION_KEY, Case, make_voi, position_of
from ..toolkit.density import as_tables, overrides_of, with_overrides
from ..toolkit.stf import make_ray, spot_table

#: The version of a case that has overrides, which a release that would miss them must refuse.
_WITH_OVERRIDES = 2

_BEAM_FIELDS = ("gantry_angle", "couch_angle", "bixel_width", "radiation_mode", "machine", "sad")
_VOI_FIELDS = ("name", "voi_type", "overlap_priority")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever way its reading fails."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is missing or damaged. Restore it, or plan again.") from error


@contextmanager
def opened(path: Path) -> Iterator[Mapping[str, np.ndarray]]:
    """Yield the arrays of one of the plugin's ``.npz`` files."""
    with reading(path), path.open("rb") as stream, np.load(stream) as stored:
        check_version(stored["format_version"].item(), path, _WITH_OVERRIDES)
        yield stored


def read_array(path: Path) -> np.ndarray:
    with reading(path):
        return np.asarray(np.load(path))


def write_case(path: Path, case: Case) -> None:
    image = case.ct.cube_hu
    facts = {
        "name": case.name,
        "spacing_mm": image.GetSpacing(),
        "origin_mm": image.GetOrigin(),
        "position": position_of(case.ct),
        "structures": [{name: getattr(voi, name) for name in _VOI_FIELDS} for voi in case.cst.vois],
        "identity": case.identity and case.identity.to_json_dict(),
        "density_overrides": as_tables(overrides_of(case.ct)),
    }
    np.savez_compressed(
        path,
        format_version=_WITH_OVERRIDES if facts["density_overrides"] else FORMAT_VERSION,
        facts=json.dumps(facts),
        hu=sitk.GetArrayViewFromImage(image),
        masks=np.array(
            [np.packbits(sitk.GetArrayViewFromImage(voi.mask)) for voi in case.cst.vois]
        ),
    )


def read_case(path: Path) -> Case:
    with opened(path) as stored:
        facts, hu = json.loads(str(stored["facts"])), stored["hu"]
        nz, ny, nx = hu.shape
        image = as_image(hu, VoxelGrid((nx, ny, nz), facts["spacing_mm"], facts["origin_mm"]))
        image.SetMetaData(POSITION_KEY, facts["position"])
        overrides = facts.get("density_overrides", {})
        ct = with_overrides(CT(cube_hu=image), {n: Material(**own) for n, own in overrides.items()})
        vois = [
            make_voi(mask=np.unpackbits(bits, count=hu.size).reshape(hu.shape), ct=ct, **fields)
            for fields, bits in zip(facts["structures"], stored["masks"], strict=True)
        ]
        identity = facts["identity"] and Dataset.from_json(facts["identity"])
    return Case(facts["name"], ct, StructureSet(vois=vois, ct_image=ct), identity)


def write_spots(path: Path, stf: SteeringInformation) -> None:
    beams = [
        {
            "iso_center": beam.iso_center.tolist(),
            **{name: getattr(beam, name) for name in _BEAM_FIELDS},
        }
        for beam in stf.beams
    ]
    np.savez_compressed(
        path, format_version=FORMAT_VERSION, beams=json.dumps(beams), spots=spot_table(stf)
    )


def read_spots(path: Path) -> SteeringInformation:
    with opened(path) as stored:
        beams = [Beam(**fields, rays=[]) for fields in json.loads(str(stored["beams"]))]
        rays: dict[tuple[int, float, float], list[Beamlet]] = {}
        for number, x, z, energy in stored["spots"].tolist():
            rays.setdefault((int(number), x, z), []).append(Beamlet(energy=energy))
        for (number, x, z), spots in rays.items():
            beams[number].rays.append(make_ray(beams[number], (x, z), spots))
    return SteeringInformation(beams=beams)
