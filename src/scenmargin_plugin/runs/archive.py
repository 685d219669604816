"""The case, spots and machine of a run, stored so that its folder can be evaluated on its own."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset
from pyRadPlan import SteeringInformation, StructureSet
from pyRadPlan.stf import Beam

from ..model.geometry import VoxelGrid
from ..model.itk import as_image
from ..physics.beams.materials import Material
from ..physics.machines.base import Delivery, Machine
from ..runtime.arrays import Indices, Mask
from ..text.files import FORMAT_VERSION, check_version
from ..text.messages import InputError
from ..toolkit.beamlets import spot_rows, with_spots
from ..toolkit.case import Case, make_voi, position_of, positioned
from ..toolkit.density import as_tables, overrides_of, with_overrides
from ..toolkit.machines.files import restored
from ..toolkit.machines.stock import built_in

#: The version of a case that has overrides, which a release that would miss them must refuse.
_WITH_OVERRIDES = 2

#: Likewise of a machine, and of spots that have one or a range shifter.
_WITH_MACHINE = 3

#: That of further images, and that of the results.
WITH_IMAGES, WITH_RESULTS = 4, 5

#: That of spots of another focus than the first.
WITH_FOCI = 6

#: That of a run's ``result.json``.
NEWEST = 9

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
        check_version(stored["format_version"].item(), path, NEWEST)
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
        overrides = facts.get("density_overrides", {})
        ct = with_overrides(
            positioned(image, facts["position"]),
            {n: Material(**material) for n, material in overrides.items()},
        )
        vois = [
            make_voi(mask=np.unpackbits(bits, count=hu.size).reshape(hu.shape), ct=ct, **fields)
            for fields, bits in zip(facts["structures"], stored["masks"], strict=True)
        ]
        identity = facts["identity"] and Dataset.from_json(facts["identity"])
    return Case(facts["name"], ct, StructureSet(vois=vois, ct_image=ct), identity)


def write_spots(
    path: Path, stf: SteeringInformation, machine: Machine, places: Sequence[Indices]
) -> None:
    """`places` says which of the spots each plan has."""
    beams = [
        {
            "iso_center": beam.iso_center.tolist(),
            **{name: getattr(beam, name) for name in _BEAM_FIELDS},
        }
        for beam in stf.beams
    ]
    rows = np.vstack([np.insert(spot_rows(b), 0, n, axis=1) for n, b in enumerate(stf.beams)])
    version = _WITH_MACHINE if machine.digest or rows[:, 4].any() else FORMAT_VERSION
    np.savez_compressed(
        path,
        format_version=WITH_FOCI if rows[:, 6].any() else version,
        beams=json.dumps(beams),
        spots=rows[:, :4],
        range_shifters=rows[:, 4:6],
        foci=rows[:, 6].astype(int),
        in_plan=[np.isin(np.arange(len(rows)), spots) for spots in places],
    )


def read_spots(
    path: Path, machine: Machine | None, n_plans: int
) -> list[tuple[SteeringInformation, Mask]]:
    """Return each plan's spots, and which of the file's those are. Plans share equal ones."""
    with opened(path) as stored:
        beams = [Beam(**fields, rays=[]) for fields in json.loads(str(stored["beams"]))]
        spots = stored["spots"]
        shifters = stored.get("range_shifters", np.zeros((len(spots), 2)))
        rows = np.column_stack((spots[:, 1:], shifters, stored.get("foci", np.zeros(len(spots)))))
        source = machine or built_in(beams[0].radiation_mode, beams[0].machine)
        in_plan = stored.get("in_plan", np.ones((n_plans, len(spots)), dtype=bool))
        distinct, numbers = np.unique(in_plan, axis=0, return_inverse=True)
        made = [
            SteeringInformation(
                beams=[
                    with_spots(beam, source, rows[among & (spots[:, 0] == n)])
                    for n, beam in enumerate(beams)
                ]
            )
            for among in distinct
        ]
    return [(made[n], distinct[n]) for n in numbers.ravel()]


def write_machine(path: Path, machine: Machine) -> None:
    facts = {name: getattr(machine, name) for name in ("name", "path", "digest")}
    arrays: dict[str, Any] = machine.stored()
    np.savez_compressed(
        path,
        format_version=_WITH_MACHINE,
        facts=json.dumps(facts | {"delivery": machine.delivery.model_dump(exclude_defaults=True)}),
        **arrays,
    )


def read_machine(path: Path) -> Machine:
    with opened(path) as stored:
        facts = json.loads(str(stored["facts"]))
        return restored(stored, **facts | {"delivery": Delivery(**facts["delivery"])})
