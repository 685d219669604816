"""Phantoms described in TOML: the built-in ones, and users' own."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ..model.case import Case, Structure, by_name, check_size
from ..model.geometry import VoxelGrid
from ..runtime.arrays import Floats, Mask
from ..text.files import read_toml
from ..text.keys import Table
from ..text.messages import InputError, explained, notify
from ..text.units import AIR_HU
from ..toolkit.objectives.entries import ObjectiveEntry
from .breathing import Breathing

MAX_MATERIALS = 500

Interval = tuple[float, float]


def built_in_phantoms() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds the folder; an editable install finds it at the top of the checkout.
    folder = (
        package / "phantoms" if (package / "phantoms").is_dir() else package.parents[1] / "phantoms"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


class _Shape(Table):
    """A box, which spans the grid along any axis left out, or a sphere."""

    x_mm: Interval | None = None
    y_mm: Interval | None = None
    z_mm: Interval | None = None
    centre_mm: tuple[float, float, float] = (0, 0, 0)
    radius_mm: PositiveFloat | None = None

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if any(span and span[0] >= span[1] for span in (self.x_mm, self.y_mm, self.z_mm)):
            raise ValueError("an interval must go from low to high")
        if "centre_mm" in self.model_fields_set and not self.radius_mm:
            if not (self.x_mm or self.y_mm or self.z_mm):
                raise ValueError("a sphere needs a radius_mm beside its centre_mm")
            notify(f"The centre_mm {list(self.centre_mm)} has no radius_mm, and moves no box.")
        return self

    def mask(self, z: Floats, y: Floats, x: Floats) -> Mask:
        """Mark the places that lie inside. A box and a sphere together intersect."""
        inside = np.ones(np.broadcast_shapes(z.shape, y.shape, x.shape), dtype=bool)
        for along, span in ((x, self.x_mm), (y, self.y_mm), (z, self.z_mm)):
            if span:
                inside &= (span[0] <= along) & (along <= span[1])
        if self.radius_mm:
            squares = (
                (along - at) ** 2 for along, at in zip((x, y, z), self.centre_mm, strict=True)
            )
            inside &= sum(squares) <= self.radius_mm**2
        return inside


class _Material(_Shape):
    hu: Annotated[int, Field(ge=-1024, le=30000)]


class _Structure(_Shape):
    name: str = Field(min_length=1)
    type: Annotated[
        Literal["TARGET", "OAR", "EXTERNAL", "HELPER"],
        BeforeValidator(lambda given: str(given).upper()),
    ]


class _Phantom(Table):
    size: tuple[PositiveInt, PositiveInt, PositiveInt]
    spacing_mm: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    overlap_priorities: bool = True
    materials: list[_Material] = Field(min_length=1, max_length=MAX_MATERIALS)
    structures: list[_Structure] = Field(min_length=1)
    motion: Breathing | None = None
    objectives: list[ObjectiveEntry] = Field(default_factory=list)
    plan: dict[str, Any] = Field(default_factory=dict)


def breathing_of(path: Path) -> Breathing | None:
    return _read(path).motion


def _read(path: Path) -> _Phantom:
    with explained(str(path)):
        return _Phantom(**read_toml(path))


def read_phantom(path: Path, phase: int = 0) -> Case:
    motion = (phantom := _read(path)).motion
    check_size(phantom.size[::-1], len(phantom.structures))
    x, y, z = ((1 - n) * step / 2 for n, step in zip(phantom.size, phantom.spacing_mm, strict=True))
    grid = VoxelGrid(phantom.size, phantom.spacing_mm, (x, y, z))
    places = np.meshgrid(*(grid.axis_mm(a) for a in (2, 1, 0)), indexing="ij", sparse=True)
    if motion and phase:
        places = motion.origins_mm(grid, phase)
    hu = np.full(grid.shape, AIR_HU, dtype=np.int16)
    for material in phantom.materials:
        hu[material.mask(*places)] = material.hu

    drawn = []
    for shape in phantom.structures:
        structure = Structure.of(shape.name, shape.type, grid, shape.mask(*places))
        if not structure.region.count:
            raise InputError(f"{path}: the structure {shape.name!r} holds no voxel centre.")
        drawn.append(
            structure if phantom.overlap_priorities else replace(structure, overlap_priority=1)
        )
    case = Case(path.stem, grid, hu, by_name(drawn), defaults=phantom.plan, folder=path.parent)
    case = case.with_objectives(
        entry.build(case.structures, path.parent) for entry in phantom.objectives
    )
    return replace(case, phases=motion.names, phase=motion.names[phase]) if motion else case
