"""The images that a run was planned on, stored as they were matched."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..core.geometry import VoxelGrid
from ..core.region import Region
from ..images.image import Image, Quality, Series
from ..images.warp import Warp
from .archive import WITH_IMAGES, opened


def write_series(path: Path, series: Series) -> None:
    arrays: dict[str, Any] = {}

    def kept(array: np.ndarray) -> str:
        arrays[name := f"array{len(arrays)}"] = array
        return name

    def region(own: Region) -> dict[str, Any]:
        return {"grid": asdict(own.image), "low": own.low.tolist(), "mask": kept(own.mask)}

    images = [
        {
            "name": own.name,
            "is_phase": own.is_phase,
            "grid": asdict(own.grid),
            "hu": kept(own.hu),
            "unscanned": region(own.unscanned),
            "regions": {name: region(each) for name, each in own.regions.items()},
            "warp": {"grid": asdict(own.warp.grid), "vectors": kept(own.warp.vectors)},
            "quality": asdict(own.quality),
        }
        for own in series.images
    ]
    facts = json.dumps(vars(series) | {"images": images})
    np.savez_compressed(path, format_version=WITH_IMAGES, facts=facts, **arrays)


def read_series(path: Path) -> Series:
    with opened(path) as stored:

        def region(own: Mapping[str, Any]) -> Region:
            return Region(_grid(own), np.array(own["low"]), stored[own["mask"]])

        facts = json.loads(str(stored["facts"]))
        images = (
            Image(
                own["name"],
                own["is_phase"],
                _grid(own),
                stored[own["hu"]],
                region(own["unscanned"]),
                {name: region(each) for name, each in own["regions"].items()},
                Warp(_grid(own["warp"]), stored[own["warp"]["vectors"]]),
                Quality(**own["quality"]),
            )
            for own in facts["images"]
        )
        return Series(**facts | {"images": tuple(images)})


def _grid(holder: Mapping[str, Any]) -> VoxelGrid:
    return VoxelGrid(**{name: tuple(values) for name, values in holder["grid"].items()})
