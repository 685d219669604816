"""The CT, the structures and the number of fractions in a matRad file."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, validate_ct
from pyRadPlan.cst import validate_voi

from ...model.case import USUAL_FRACTIONS, Case, check_size
from ...physics.densities import USUAL_CALIBRATION
from ...text.messages import InputError, explained, notify
from ...toolkit.case import loaded_case
from ...toolkit.objectives.convert import robustness_of
from .objectives import Fractions, read_objectives
from .variables import read_variables

_VOI_TYPES = ("TARGET", "OAR", "EXTERNAL", "HELPER")
_FACTS = {"Priority": "overlap_priority", "alphaX": "alpha_x", "betaX": "beta_x"}

#: The file's own densities are worth a notice if this share of the patient differs by this much.
_OTHER_SHARE = 0.01
_OTHER_DENSITY = 0.03


def read_matrad(path: Path, fractions: int | None = None, built_in: bool = False) -> Case:
    """Return the first phase. `fractions` serves a file that has no plan of its own."""
    ct_fields, rows, pln = _contents(path)
    ct = _read_ct(path, ct_fields, len(rows))
    in_file = _stated_fractions(path, pln)
    course = Fractions(in_file or fractions or USUAL_FRACTIONS, known=bool(in_file))

    vois = [_read_structure(path, row, number, ct) for number, row in enumerate(rows, start=1)]
    read = [
        _in_force(path, voi, row[2], read_objectives(list(row[5:6]), voi.name, course))
        for voi, row in zip(vois, rows, strict=True)
    ]
    # matRad marks every ordinary objective "none". That is a choice only beside a robust one.
    chosen = any(mode != "nominal" for pairs in read for _, mode in pairs)
    for voi, pairs in zip(vois, read, strict=True):
        voi.objectives = [
            o.model_copy(update={"robustness": robustness_of(mode)}) if chosen else o
            for o, mode in pairs
        ]
    if not built_in:  # The toolkit's own phantom is planned as the toolkit plans it.
        _mention_unused_densities(path, ct_fields, vois)
    case = loaded_case(path.stem, ct, vois)
    case = replace(
        case, defaults=_stated_beams(path, pln) | ({"fractions": in_file} if in_file else {})
    )
    if not (phases := _phase_names(ct_fields)):
        return case
    notify(f"The CT of {path.name} has {len(phases)} phases. As a case, only the first counts.")
    return replace(case, phases=phases, phase=phases[0])


def later_phases(path: Path) -> Iterator[Case]:
    """Yield the other phases, with the structures that are drawn on each."""
    fields, rows, _ = _contents(path)
    for phase, name in list(enumerate(_phase_names(fields)))[1:]:
        ct = _read_ct(path, fields, len(rows), phase)
        vois = [
            _read_structure(path, row, number, ct, phase)
            for number, row in enumerate(rows, start=1)
            if isinstance(row[3], list) and phase < len(row[3])
        ]
        yield replace(loaded_case(path.stem, ct, vois), phase=name)


def _contents(path: Path) -> tuple[dict[str, Any], list[Any], Any]:
    """Return the fields of the CT, the rows of the structures, and any plan."""
    contents = read_variables(path, ("ct", "cst", "pln"))
    if not isinstance(contents.get("ct"), dict) or not len(contents.get("cst", [])):
        raise InputError(f"{path} must hold matRad's variables 'ct' and 'cst'. Save both in it.")
    rows = list(contents["cst"])
    if len(rows) > 2 and isinstance(rows[2], str):  # One structure, squeezed to a single row.
        rows = [rows]
    return contents["ct"], rows, contents.get("pln")


def _cubes(ct: dict[str, Any], name: str) -> list[Any]:
    cube = ct[name]
    return cube if isinstance(cube, list) else list(cube) if np.ndim(cube) > 3 else [cube]


def _phase_names(ct: dict[str, Any]) -> tuple[str, ...]:
    count = len(_cubes(ct, "cubeHU" if "cubeHU" in ct else "cube"))
    return tuple(f"Phase {n + 1}" for n in range(count)) if count > 1 else ()


def _cube(ct: dict[str, Any], name: str, phase: int = 0) -> np.ndarray:
    """Return one of the CT's cubes, which matRad indexes [y, x, z]."""
    cube = np.asarray(_cubes(ct, name)[phase])
    # An axis of one voxel is lost in reading.
    return cube if cube.ndim == 3 else cube.reshape(np.ravel(ct["cubeDim"]).astype(int))


def _read_ct(path: Path, ct: dict[str, Any], n_structures: int, phase: int = 0) -> CT:
    if not ct.keys() & {"cubeHU", "cube"} or not set("xyz") <= set(ct.get("resolution", ())):
        raise InputError(f"{path}: 'ct' needs a cubeHU, and a resolution with x, y and z.")
    hu = _cube(ct, "cubeHU", phase) if "cubeHU" in ct else _as_hu(path, _cube(ct, "cube", phase))
    check_size(hu.transpose(2, 0, 1).shape, n_structures)
    resolution = {axis: float(ct["resolution"][axis]) for axis in "xyz"}
    axes: dict[str, Any] = {
        axis: np.ravel(ct[axis]).astype(float) for axis in "xyz" if np.size(ct.get(axis, []))
    }
    for axis, places in axes.items():
        # The sign says nothing: matRad indexes the cube alone.
        if not np.allclose(np.abs(np.diff(places)), resolution[axis], rtol=0.02):
            raise InputError(
                f"{path}: ct.{axis} does not advance by the resolution, {resolution[axis]:g} mm. "
                "Resample the CT in matRad, or give the DICOM folder."
            )
    placed: dict[str, Any] = {name: ct[name] for name in ("origin", "direction") if name in ct}
    with explained(f"{path}, 'ct'"):
        return validate_ct(
            {"cubeHU": hu, "cubeDim": hu.shape, "resolution": resolution, **axes, **placed}
        )


def _as_hu(path: Path, densities: np.ndarray) -> np.ndarray:
    hu, power = USUAL_CALIBRATION[1:].T
    notify(
        f"{path} has densities but no CT numbers. They are converted by the toolkit's calibration "
        f"table, which ends at {power[-1]:g}; use no other."
    )
    return np.interp(densities, power, hu)


def _mention_unused_densities(path: Path, ct: dict[str, Any], vois: list[Any]) -> None:
    if not ({"cube", "cubeHU"} <= ct.keys() and np.size(ct["cube"]) == np.size(ct["cubeHU"])):
        return
    inside = np.any([sitk.GetArrayViewFromImage(voi.mask) for voi in vois], axis=0)
    relative, hu = (_cube(ct, name).transpose(2, 0, 1)[inside] for name in ("cube", "cubeHU"))
    other = np.abs(relative - np.interp(hu, *USUAL_CALIBRATION.T)) > _OTHER_DENSITY
    if other.sum() > _OTHER_SHARE * len(other):
        notify(
            f"{path} has densities of its own (ct.cube), which differ from the toolkit's in "
            f"{100 * other.mean():.0f} % of the patient. They are not used: set calibration or "
            "density_overrides to match."
        )


def _stated_beams(path: Path, pln: Any) -> dict[str, Any]:
    """The angles of a photon plan do not suit protons, which are the default."""
    beams = pln.get("propStf", {}) if isinstance(pln, dict) else {}
    gantry, couch = (
        np.ravel(beams.get(f"{key}Angles", [])).tolist() for key in ("gantry", "couch")
    )
    if not gantry:
        return {}
    if pln.get("radiationMode") == "photons":
        notify(f"Of the photon pln in {path}, only the number of fractions is used.")
        return {}
    notify(f"Of the pln in {path}, only the beams' angles and the number of fractions are used.")
    return {"gantry": gantry} | ({"couch": couch} if any(couch) else {})


def _stated_fractions(path: Path, pln: Any) -> int | None:
    if not isinstance(pln, dict):
        return None
    count = np.ravel(pln.get("numOfFractions", []))
    if len(count) and not (1 <= count[0] < np.inf and count[0] % 1 == 0):
        raise InputError(f"{path}: pln.numOfFractions is {count[0]}; make it a whole number.")
    return int(count[0]) if len(count) else None


def _read_structure(path: Path, row: Any, number: int, ct: CT, phase: int = 0) -> Any:
    name = (str(row[1]).strip() if np.size(row[1]) else "") or f"Structure {number}"
    voi_type = str(row[2]).strip().upper()
    if voi_type not in _VOI_TYPES:
        notify(f"Structure {name!r} has the matRad type {row[2]!r}, and is read as a HELPER.")
        voi_type = "HELPER"
    in_phases = isinstance(row[3], list) and len(row[3]) > 0
    voxels = np.ravel(row[3][phase] if in_phases else row[3]).astype(float)
    nx, ny, nz = ct.size
    if not ((voxels >= 1) & (voxels <= nx * ny * nz) & (voxels % 1 == 0)).all():
        raise InputError(
            f"{path}: the structure {name!r} has voxels outside the CT. Save it with its own ct."
        )
    mask = np.zeros((nz, nx, ny), dtype=np.uint8)
    mask.flat[voxels.astype(int) - 1] = 1

    facts = row[4] if len(row) > 4 and isinstance(row[4], dict) else {}
    fields = {
        ours: facts[theirs]
        for theirs, ours in _FACTS.items()
        if np.size(facts.get(theirs, [])) == 1
    }
    if np.size(colour := facts.get("visibleColor", [])) == 3:
        fields["color"] = colour
    with explained(f"{path}, structure {name!r}"):
        return _voi(name, voi_type, mask.swapaxes(1, 2), ct, **fields)


def _in_force(path: Path, voi: Any, stated_type: Any, objectives: list[Any]) -> list[Any]:
    """Drop the objectives that matRad passes over."""
    ignored = str(stated_type).upper() == "IGNORED"
    if objectives and (ignored or not sitk.GetArrayViewFromImage(voi.mask).any()):
        notify(
            f"{path}: the structure {voi.name!r} is {'IGNORED' if ignored else 'empty'}, so its "
            "objectives are left out, as in matRad."
        )
        return []
    return objectives


def _voi(name: str, voi_type: str, mask: np.ndarray, ct: CT, **fields: Any) -> Any:
    image = sitk.GetImageFromArray(mask.astype(np.uint8, copy=False))
    return validate_voi(name=name, voi_type=voi_type, mask=image, grid=ct.grid, **fields)
