"""All that a run has measured, stored so that it opens without being calculated again."""

import json
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..evaluation.results import CUBES, Measurements, PlanResult
from ..model.geometry import GridStructure
from ..model.itk import as_image, grid_of, read_image
from .archive import NEWEST, opened, write_arrays
from .files import plan_folder
from .results_schema import SCHEMA

#: These have files of their own.
_CUBES = [field.name for field in fields(PlanResult) if field.name in CUBES]


def write_measurements(path: Path, results: Measurements) -> None:
    """The CT is left out, unless this is an evaluation, whose folder holds no case."""
    arrays: dict[str, Any] = {"format_version": NEWEST}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {"array": name}
        if isinstance(value, sitk.Image):
            grid = grid_of(value)
            return {"image": plain([sitk.GetArrayViewFromImage(value), grid])}
        if isinstance(value, GridStructure):
            return {"structure": plain([value.name, value.is_target, value.grid, value.mask()])}
        for tag, record in SCHEMA.items():
            if isinstance(value, record.kind):
                return {tag: {name: plain(item) for name, item in record.written(value).items()}}
        if isinstance(value, dict):
            return {"table": {key: plain(item) for key, item in value.items()}}
        if isinstance(value, tuple):
            return {"tuple": plain(list(value))}
        if isinstance(value, list):
            return list(map(plain, value))
        return value.item() if isinstance(value, np.generic) else value

    blanks: dict[str, Any] = dict.fromkeys(_CUBES)
    plans = {name: replace(plan, **blanks) for name, plan in results.plans.items()}
    ct_image = results.ct_image if results.kind == "evaluation" else None
    arrays["facts"] = json.dumps(plain(replace(results, plans=plans, ct_image=ct_image)))
    write_arrays(path, **arrays)


def read_measurements(path: Path, listed: list[str]) -> Measurements:
    """`listed` are the files of the run."""
    with opened(path) as stored:

        def restored(value: Any) -> Any:
            if not isinstance(value, dict):
                return list(map(restored, value)) if isinstance(value, list) else value
            ((tag, content),) = value.items()
            if isinstance(content, dict):
                items = {key: restored(item) for key, item in content.items()}
                return items if tag == "table" else SCHEMA[tag].read(items)
            if tag in ("image", "structure"):
                return (as_image if tag == "image" else GridStructure.from_cube)(*restored(content))
            return stored[content] if tag == "array" else tuple(restored(content))

        results: Measurements = restored(json.loads(str(stored["facts"])))
    for name, plan in results.plans.items():
        inner = plan_folder(Path(), results.kind, name)
        cubes: dict[str, Any] = {
            cube: sitk.GetArrayFromImage(read_image(path.parent / file, sitk.sitkFloat32))
            for cube in _CUBES
            if (file := (inner / f"{cube}.nii.gz").as_posix()) in listed
        }
        results.plans[name] = replace(plan, **cubes)
    return results
