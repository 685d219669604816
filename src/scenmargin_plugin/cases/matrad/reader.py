"""The CT, the structures and the number of fractions in a matRad file."""

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import CT, StructureSet, validate_ct
from pyRadPlan.ct import default_hlut

from ...core.messages import InputError, explained, notify
from ...toolkit.case import USUAL_FRACTIONS, Case, check_size, make_voi
from ...toolkit.objectives.classes import RobustObjective
from .objectives import Fractions, read_objectives
from .variables import read_variables

_VOI_TYPES = ("TARGET", "OAR", "EXTERNAL", "HELPER")
_FACTS = {"Priority": "overlap_priority", "alphaX": "alpha_x", "betaX": "beta_x"}

#: The file's own densities are worth a notice if this share of the patient differs by this much.
_OTHER_SHARE, _OTHER_DENSITY = 0.01, 0.03


def read_matrad(path: Path, fractions: int | None = None, built_in: bool = False) -> Case:
    """`fractions` serves a file that has no plan of its own."""
    contents = read_variables(path, ("ct", "cst", "pln"))
    if not isinstance(contents.get("ct"), dict) or not len(contents.get("cst", [])):
        raise InputError(f"{path} must hold matRad's variables 'ct' and 'cst'. Save both in it.")
    rows = list(contents["cst"])
    if len(rows) > 2 and isinstance(rows[2], str):  # One structure, squeezed to a single row.
        rows = [rows]
    ct = _read_ct(path, contents["ct"], len(rows))
    own = _own_fractions(path, contents.get("pln"))
    course = Fractions(own or fractions or USUAL_FRACTIONS, known=bool(own))

    vois = [_read_structure(path, row, number, ct) for number, row in enumerate(rows, start=1)]
    read = [
        _in_force(path, voi, row[2], read_objectives(list(row[5:6]), voi.name, course))
        for voi, row in zip(vois, rows, strict=True)
    ]
    # matRad marks every ordinary objective "none". That is a choice only beside a robust one.
    chosen = any(mode != "nominal" for pairs in read for _, mode in pairs)
    for voi, pairs in zip(vois, read, strict=True):
        voi.objectives = [
            RobustObjective(objective=o, mode=mode) if chosen else o for o, mode in pairs
        ]
    if not built_in:  # The toolkit's own phantom is planned as the toolkit plans it.
        _mention_own_densities(path, contents["ct"], vois)
    cst = StructureSet(vois=vois, ct_image=ct)
    return Case(path.stem, ct, cst, defaults={"fractions": own} if own else {})


def _cube(path: Path, ct: dict[str, Any], name: str) -> np.ndarray:
    """Return one of the CT's cubes, which matRad indexes [y, x, z]."""
    cube = ct[name]
    phases = len(cube) if isinstance(cube, list) else 1
    if phases != 1 or np.ndim(cube) > 3 + isinstance(cube, list):
        raise InputError(f"{path}: the CT has several phases, which are not supported. Save one.")
    cube = np.asarray(cube[0] if isinstance(cube, list) else cube)
    # An axis of one voxel is lost in reading.
    return cube if cube.ndim == 3 else cube.reshape(np.ravel(ct["cubeDim"]).astype(int))


def _read_ct(path: Path, ct: dict[str, Any], n_structures: int) -> CT:
    if not ct.keys() & {"cubeHU", "cube"} or not set("xyz") <= set(ct.get("resolution", ())):
        raise InputError(f"{path}: 'ct' needs a cubeHU, and a resolution with x, y and z.")
    hu = _cube(path, ct, "cubeHU") if "cubeHU" in ct else _as_hu(path, _cube(path, ct, "cube"))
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
    hu, power = default_hlut()[1:].T
    notify(
        f"{path} has densities but no CT numbers. They are converted by the toolkit's calibration "
        f"table, which ends at {power[-1]:g}; use no other."
    )
    return np.interp(densities, power, hu)


def _mention_own_densities(path: Path, ct: dict[str, Any], vois: list[Any]) -> None:
    if not ({"cube", "cubeHU"} <= ct.keys() and np.size(ct["cube"]) == np.size(ct["cubeHU"])):
        return
    inside = np.any([sitk.GetArrayViewFromImage(voi.mask) for voi in vois], axis=0)
    own, hu = (_cube(path, ct, name).transpose(2, 0, 1)[inside] for name in ("cube", "cubeHU"))
    other = np.abs(own - np.interp(hu, *default_hlut().T)) > _OTHER_DENSITY
    if other.sum() > _OTHER_SHARE * len(other):
        notify(
            f"{path} has densities of its own (ct.cube), which differ from the toolkit's in "
            f"{100 * other.mean():.0f} % of the patient. They are not used: set calibration or "
            "density_overrides to match."
        )


def _own_fractions(path: Path, pln: Any) -> int | None:
    if not isinstance(pln, dict):
        return None
    if np.size(pln.get("propStf", {}).get("gantryAngles", [])):
        notify(f"Of the pln in {path}, only the number of fractions is used. Set the beams here.")
    count = np.ravel(pln.get("numOfFractions", []))
    if len(count) and not (1 <= count[0] < np.inf and count[0] % 1 == 0):
        raise InputError(f"{path}: pln.numOfFractions is {count[0]}; make it a whole number.")
    return int(count[0]) if len(count) else None


def _read_structure(path: Path, row: Any, number: int, ct: CT) -> Any:
    name = (str(row[1]).strip() if np.size(row[1]) else "") or f"Structure {number}"
    voi_type = str(row[2]).strip().upper()
    if voi_type not in _VOI_TYPES:
        notify(f"Structure {name!r} has the matRad type {row[2]!r}, and is read as a HELPER.")
        voi_type = "HELPER"
    # A cell may list more phases than the CT has. The first belongs to its cube.
    in_phases = isinstance(row[3], list) and len(row[3]) > 0
    voxels = np.ravel(row[3][0] if in_phases else row[3]).astype(float)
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
        fields["visible_color"] = colour
    with explained(f"{path}, structure {name!r}"):
        return make_voi(name, voi_type, mask.swapaxes(1, 2), ct, **fields)


def _in_force(path: Path, voi: Any, own_type: Any, objectives: list[Any]) -> list[Any]:
    """Drop the objectives that matRad passes over."""
    ignored = str(own_type).upper() == "IGNORED"
    if objectives and (ignored or not sitk.GetArrayViewFromImage(voi.mask).any()):
        notify(
            f"{path}: the structure {voi.name!r} is {'IGNORED' if ignored else 'empty'}, so its "
            "objectives are left out, as in matRad."
        )
        return []
    return objectives
