"""The images that a run was planned on, stored as they were matched."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..model.geometry import VoxelGrid
from ..model.images import FurtherImage, FurtherImages, RegistrationQuality
from ..model.region import Region
from ..model.warp import Warp
from .archive import NEWEST, opened, write_arrays


def write_images(path: Path, further: FurtherImages) -> None:
    arrays: dict[str, Any] = {}

    def kept(array: np.ndarray) -> str:
        arrays[name := f"array{len(arrays)}"] = array
        return name

    def region(voxels: Region) -> dict[str, Any]:
        return {"grid": asdict(voxels.image), "low": voxels.low.tolist(), "mask": kept(voxels.mask)}

    images = [
        {
            "name": image.name,
            "is_phase": image.is_phase,
            "grid": asdict(image.grid),
            "hu": kept(image.hu),
            "unscanned": region(image.unscanned),
            "regions": {name: region(each) for name, each in image.regions.items()},
            "warp": {"grid": asdict(image.warp.grid), "vectors": kept(image.warp.vectors)},
            "quality": asdict(image.quality),
        }
        for image in further.images
    ]
    facts = json.dumps(vars(further) | {"images": images})
    write_arrays(path, format_version=NEWEST, facts=facts, **arrays)


def read_images(path: Path) -> FurtherImages:
    with opened(path) as stored:

        def region(entry: Mapping[str, Any]) -> Region:
            return Region(_grid(entry), np.array(entry["low"]), stored[entry["mask"]])

        facts = json.loads(str(stored["facts"]))
        images = (
            FurtherImage(
                entry["name"],
                entry["is_phase"],
                _grid(entry),
                stored[entry["hu"]],
                region(entry["unscanned"]),
                {name: region(each) for name, each in entry["regions"].items()},
                Warp(_grid(entry["warp"]), stored[entry["warp"]["vectors"]]),
                RegistrationQuality(**entry["quality"]),
            )
            for entry in facts["images"]
        )
        return FurtherImages(**facts | {"images": tuple(images)})


def _grid(holder: Mapping[str, Any]) -> VoxelGrid:
    return VoxelGrid(**{name: tuple(values) for name, values in holder["grid"].items()})
