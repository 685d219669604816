"""A machine from any kind of file."""

import copy
import hashlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat
from pyRadPlan.machines import validate_machine

from ...model.itk import scratch
from ...physics.machines.base import Machine
from ...physics.machines.beam_model import BeamModel
from ...physics.machines.description import Description
from ...physics.machines.mcsquare import is_library, read_library
from ...physics.machines.modelled import ModelledMachine
from ...physics.machines.tables import read_beam_table, read_depth_doses
from ...text.messages import InputError, gist
from .matrad import Metersets, for_the_toolkit
from .stock import StockMachine, generic_water

MAX_MAT_BYTES = 200_000_000


def read_machine(path: Path) -> Machine:
    description = Description.read(path)
    files = [file for file in (path, description.beam_model, description.depth_doses) if file]
    if missing := [file for file in files if not file.is_file()]:
        raise InputError(f"There is no file {str(missing[0])!r}.")
    if max(file.stat().st_size for file in files) > MAX_MAT_BYTES:
        raise InputError(f"{path} is beyond the limit of {MAX_MAT_BYTES:,} bytes for a machine.")
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]
    facts = {"name": description.name or path.stem, "path": str(path.absolute()), "digest": digest}
    if description.beam_model.suffix.lower() == ".mat":
        if unused := description.model_fields_set & {"model_plane_mm", "source_mm", "depth_doses"}:
            raise InputError(f"{path}: a .mat machine has its own {min(unused)}; leave that out.")
        machine: Machine = _from_mat(description.beam_model, delivery=description.delivery, **facts)
    else:
        machine = _from_model(description, path, facts)
    machine.check()
    return machine


def restored(arrays: Mapping[str, np.ndarray], **facts: Any) -> Machine:
    """Make a machine again from what it has `stored`, and from the fields of `Machine`."""
    if "mat_file" in arrays:
        with scratch() as folder:
            (file := Path(folder, "machine.mat")).write_bytes(arrays["mat_file"].tobytes())
            return _from_mat(file, **facts)
    return ModelledMachine(
        model=BeamModel(*(arrays[name] for name in BeamModel._fields)),
        distances_mm=tuple(arrays["distances_mm"].tolist()),
        depth_doses=arrays["depth_doses"],
        water=generic_water(),
        **facts,
    )


def _from_model(description: Description, path: Path, facts: dict[str, str]) -> Machine:
    file = description.beam_model
    plane_mm: float | None
    if is_library(file):
        model, (plane_mm, *sources_mm), shifters = read_library(file)
        description = description.over(
            model_plane_mm=plane_mm, source_mm=sources_mm, range_shifters=shifters
        )
    else:
        model, plane_mm = read_beam_table(file)
    stated_mm, curves = description.model_plane_mm, description.depth_doses
    if stated_mm is None or description.source_mm is None:
        raise InputError(
            f"{file} does not say where its spots and sources are. Give a TOML file with "
            f"beam_model = '{file.name}', model_plane_mm and source_mm."
        )
    if plane_mm not in (None, stated_mm):
        raise InputError(
            f"{path} has a model_plane_mm of {stated_mm:g}, but {file.name} says that it holds "
            f"{plane_mm:g} mm before the isocentre."
        )
    arrays = {
        "distances_mm": np.array([stated_mm, *description.source_mm]),
        "depth_doses": read_depth_doses(curves) if curves else np.zeros((0, 3)),
    }
    return restored(model._asdict() | arrays, delivery=description.delivery, **facts)


def _from_mat(path: Path, /, **facts: Any) -> StockMachine:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            described = read_mat(path, variable_names=["machine"])["machine"]
    except Exception as error:
        # The reader underneath fails in every way there is on a damaged file.
        raise InputError(f"{path} is damaged, or has no variable named 'machine'.") from error
    return from_dict(described, str(path), file=path.read_bytes(), **facts)


def from_dict(described: Any, subject: str, **facts: Any) -> StockMachine:
    """Return the machine of matRad's structure, with its ``meta`` and ``data``."""
    try:
        metersets: Metersets = {}
        if described["meta"]["radiationMode"] != "photons":
            described, metersets = for_the_toolkit(described, subject)
        data = validate_machine(copy.deepcopy(described))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{subject} is no machine that the toolkit reads: {gist(error)}."
        ) from error
    if data.radiation_mode != "photons":
        if not (data.has_single_gaussian_kernel or data.has_double_gaussian_kernel):
            raise InputError(f"{subject} has no pencil beams of one or two Gaussians.")
        if not (np.diff(data.peak_positions) > 0).all():
            raise InputError(f"{subject} must list its energies by rising depth.")
    facts = {"name": data.name, **facts, "radiation": data.radiation_mode}
    return StockMachine(data=data, metersets=metersets, **facts)
