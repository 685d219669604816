"""The case, spots and machine of a run, stored so that its folder can be evaluated on its own."""

import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from ..model.case import Case, Structure, by_name
from ..model.geometry import VoxelGrid
from ..model.materials import Material, as_tables
from ..model.region import Region
from ..physics.beams.shifter import Shifter
from ..physics.machines.base import Delivery, Machine
from ..physics.spots.spots import Beam, Spots, Tuning, spot_array
from ..runtime.arrays import Indices, Mask
from ..text.files import check_version
from ..text.messages import InputError
from ..toolkit.machines.files import restored

#: The format that runs are written in.
NEWEST = 9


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


def write_arrays(path: Path, **arrays: Any) -> None:
    """NumPy's own writer compresses three times as slowly, for little gain."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.save(stream, array)


def read_array(path: Path) -> np.ndarray:
    with reading(path):
        return np.asarray(np.load(path))


def write_case(path: Path, case: Case) -> None:
    facts = {
        "name": case.name,
        "spacing_mm": case.grid.spacing_mm,
        "origin_mm": case.grid.origin_mm,
        "position": case.position,
        "structures": [
            {"name": each.name, "voi_type": each.type, "overlap_priority": each.overlap_priority}
            for each in case.structures.values()
        ],
        "identity": case.identity and case.identity.to_json_dict(),
        "density_overrides": as_tables(case.density_overrides),
    }
    masks = np.array([np.packbits(region.whole()) for region in case.regions.values()])
    write_arrays(path, format_version=NEWEST, facts=json.dumps(facts), hu=case.hu, masks=masks)


def read_case(path: Path) -> Case:
    with opened(path) as stored:
        facts, hu = json.loads(str(stored["facts"])), stored["hu"]
        grid = VoxelGrid(hu.shape[::-1], tuple(facts["spacing_mm"]), tuple(facts["origin_mm"]))
        regions = (
            Region.of(grid, np.unpackbits(bits, count=hu.size).reshape(hu.shape))
            for bits in stored["masks"]
        )
        structures = (
            Structure(each["name"], each["voi_type"], region, each["overlap_priority"])
            for each, region in zip(facts["structures"], regions, strict=True)
        )
        overrides = facts.get("density_overrides", {})
        return Case(
            facts["name"],
            grid,
            hu,
            by_name(structures),
            position=facts["position"],
            density_overrides={name: Material(**material) for name, material in overrides.items()},
            identity=facts["identity"] and Dataset.from_json(facts["identity"]),
        )


def write_spots(path: Path, spots: Spots, places: Sequence[Indices]) -> None:
    """`places` says which of the spots each plan has."""
    beams = [
        {
            "iso_center": beam.iso_mm.tolist(),
            "gantry_angle": beam.gantry_deg,
            "couch_angle": beam.couch_deg,
            "bixel_width": beam.spacing_mm,
            "radiation_mode": spots.machine.radiation,
            "machine": spots.machine.label,
            "sad": beam.sad_mm,
        }
        for beam in spots.beams
    ]
    array = spots.array
    np.savez_compressed(
        path,
        format_version=NEWEST,
        beams=json.dumps(beams),
        spots=np.column_stack(
            (spots.beam_numbers, array["u_mm"], array["v_mm"], array["energy_mev"])
        ),
        range_shifters=np.column_stack((array["shifter_mm"], array["shifter_distance_mm"])),
        foci=array["focus"],
        in_plan=[np.isin(np.arange(len(spots)), numbers) for numbers in places],
    )


def read_spots(path: Path, machine: Machine, n_plans: int) -> list[tuple[Spots, Mask]]:
    """Return each plan's spots, and which of the file's those are. Plans share equal ones."""
    with opened(path) as stored:
        beam_numbers, u_mm, v_mm, energies_mev = stored["spots"].T
        count = len(beam_numbers)
        shifters = stored.get("range_shifters", np.zeros((count, 2)))
        rows = np.column_stack((energies_mev, shifters, stored.get("foci", np.zeros(count))))
        distinct, layers = np.unique(rows, axis=0, return_inverse=True)
        tunings = [Tuning(mev, Shifter(*shifter), int(focus)) for mev, *shifter, focus in distinct]
        array = spot_array(machine, np.column_stack((u_mm, v_mm)), tunings, layers.ravel())
        beams = [
            Beam(
                beam["gantry_angle"],
                beam["couch_angle"],
                np.array(beam["iso_center"]),
                machine.sources_mm,
                beam["bixel_width"],
                array[beam_numbers == number],
            )
            for number, beam in enumerate(json.loads(str(stored["beams"])))
        ]
        in_plan = stored.get("in_plan", np.ones((n_plans, count), dtype=bool))
        subsets, numbers = np.unique(in_plan, axis=0, return_inverse=True)
        made = list(map(Spots(machine, tuple(beams)).only, subsets))
    return [(made[n], subsets[n]) for n in numbers.ravel()]


def write_machine(path: Path, machine: Machine) -> None:
    facts = {name: getattr(machine, name) for name in ("name", "path", "digest")}
    arrays: dict[str, Any] = machine.stored()
    np.savez_compressed(
        path,
        format_version=NEWEST,
        facts=json.dumps(facts | {"delivery": machine.delivery.model_dump(exclude_defaults=True)}),
        **arrays,
    )


def read_machine(path: Path) -> Machine:
    with opened(path) as stored:
        facts = json.loads(str(stored["facts"]))
        return restored(stored, **facts | {"delivery": Delivery(**facts["delivery"])})
