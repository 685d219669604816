"""A patient or a phantom: the CT, its structures and their objectives."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydicom import Dataset

from ..runtime.memory import require_memory
from ..text.messages import InputError, notify
from .geometry import VoxelGrid
from .images import FurtherImage, FurtherImages
from .materials import Material
from .objective import Objective
from .region import Region

USUAL_FRACTIONS = 30
MAX_CT_VOXELS = 1024 * 1024 * 1024
MAX_STRUCTURES = 500
MAX_EXTENT_MM = 3000.0
MIN_VOXEL_MM = 0.01
#: The types of structure, each with the toolkit's overlap priority. A lower number wins.
STRUCTURE_TYPES = {"TARGET": 0, "OAR": 5, "HELPER": 10, "EXTERNAL": 15}
#: An outer contour that is not typed as one holds this much of every other structure.
_ENCLOSED = 0.95


@dataclass(frozen=True, eq=False)
class Structure:
    name: str
    #: One of `STRUCTURE_TYPES`.
    type: str
    region: Region
    overlap_priority: int
    #: What its file says besides, which only the toolkit reads: a colour, an alpha and a beta.
    notes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, type: str, grid: VoxelGrid, mask: np.ndarray) -> "Structure":
        """Take the voxels that are not 0 in a cube, with the usual priority of the type."""
        return cls(name, type, Region.of(grid, mask), STRUCTURE_TYPES[type])

    @property
    def is_target(self) -> bool:
        return self.type == "TARGET"


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    grid: VoxelGrid
    #: The CT numbers, indexed [z, y, x].
    hu: np.ndarray
    structures: Mapping[str, Structure]
    #: In the order of their structures.
    objectives: tuple[Objective, ...] = ()
    #: DICOM's Patient Position.
    position: str = "HFS"
    #: By the name of their structure.
    density_overrides: Mapping[str, Material] = field(default_factory=dict)
    #: The further images that plans are made for.
    further: FurtherImages = field(default_factory=FurtherImages)
    #: For a DICOM case: the patient, study, frame of reference, slices and structure set.
    identity: Dataset | None = None
    #: The DICOM registration objects that lie beside it, with their files' names.
    registrations: tuple[tuple[str, Dataset], ...] = ()
    #: Plan settings that a phantom suggests.
    defaults: dict[str, Any] = field(default_factory=dict)
    #: Where the files that those settings name are sought.
    folder: Path = Path()
    #: True if the case, and so its objectives, came with the plugin.
    built_in: bool = False
    #: For a phantom or a matRad file of several phases: the names of all, and its own.
    phases: tuple[str, ...] = ()
    phase: str = ""

    @property
    def regions(self) -> dict[str, Region]:
        return {name: structure.region for name, structure in self.structures.items()}

    def union(self, names: Iterable[str]) -> Region:
        return Region.union(self.structures[name].region for name in names)

    @cached_property
    def inside(self) -> Region:
        """All structures together. As in the toolkit, nothing outside them has a dose."""
        return self.union(self.structures)

    @property
    def planned(self) -> list[str]:
        """The structures that have objectives."""
        return list(dict.fromkeys(objective.structure for objective in self.objectives))

    @property
    def targets(self) -> list[str]:
        return [name for name, structure in self.structures.items() if structure.is_target]

    @property
    def planned_targets(self) -> list[str]:
        """The targets that have objectives; all targets, if none has."""
        return [name for name in self.targets if name in self.planned] or self.targets

    def covered_targets(self, ignore_idle: bool) -> list[str]:
        """Return the targets that get spots. In matRad, one without objectives gets none."""
        if ignore_idle and self.objectives:
            return [name for name in self.targets if name in self.planned]
        return self.targets

    @cached_property
    def outer(self) -> list[str]:
        """The structures typed EXTERNAL or, failing that, the one that encloses all others."""
        structures = self.structures.values()
        if typed := [each.name for each in structures if each.type == "EXTERNAL"]:
            return typed
        largest = max(structures, key=lambda each: each.region.count)
        encloses = all(
            region.within(largest.region).count >= _ENCLOSED * region.count
            for region in self.regions.values()
        )
        return [largest.name] if encloses and not largest.is_target else []

    def objectives_of(self, name: str) -> list[Objective]:
        return [objective for objective in self.objectives if objective.structure == name]

    def dose_of(self, target: str) -> float | None:
        """Return the first dose that a target's objectives ask it to reach."""
        doses_gy = (objective.prescription_gy for objective in self.objectives_of(target))
        return next(filter(None, doses_gy), None)

    @property
    def highest_dose_gy(self) -> float:
        """The highest that any target is asked to reach, or 0."""
        return max((self.dose_of(name) or 0 for name in self.targets), default=0)

    def with_objectives(self, objectives: Iterable[Objective]) -> Self:
        """Return the case with these objectives and no others."""
        order = list(self.structures)
        listed = sorted(objectives, key=lambda objective: order.index(objective.structure))
        return replace(self, objectives=tuple(listed))

    def with_targets(self, names: Collection[str]) -> Self:
        """Return the case in which some structures are targets, of one overlap priority."""
        structures = dict(self.structures)
        typed = [structures[name].overlap_priority for name in self.targets if name in names]
        first = min(each.overlap_priority for each in structures.values()) - 1
        for name in set(names) - set(self.targets):
            priority = typed[0] if typed else first
            structures[name] = replace(structures[name], type="TARGET", overlap_priority=priority)
        return replace(self, structures=structures)

    def on(self, image: FurtherImage) -> Self:
        """Return the case as it is in a further image."""
        structures = {
            name: replace(structure, region=image.regions[name])
            for name, structure in self.structures.items()
        }
        return replace(
            self, grid=image.grid, hu=image.hu, structures=structures, further=FurtherImages()
        )

    @property
    def on_each_image(self) -> list[Self]:
        """The case itself, and as it is in each of its further images."""
        return [self, *map(self.on, self.further.images)]


def by_name(structures: Iterable[Structure]) -> dict[str, Structure]:
    """Return the structures under names that differ."""
    named: dict[str, Structure] = {}
    for structure in structures:
        name = distinct_name(structure.name, named)
        named[name] = replace(structure, name=name)
    return named


def distinct_name(name: str, taken: Collection[str]) -> str:
    candidates = chain([name], (f"{name} ({copy})" for copy in itertools.count(2)))
    distinct = next(candidate for candidate in candidates if candidate not in taken)
    if distinct != name:
        notify(f"Two structures are named {name!r}; the later one is read as {distinct!r}.")
    return distinct


def check_size(shape: tuple[int, ...], n_structures: int) -> None:
    """Refuse a case beyond the limits, before its voxels are read."""
    voxels = np.prod(shape, dtype=float)
    size = " x ".join(map(str, shape[::-1]))
    if voxels > MAX_CT_VOXELS:
        raise InputError(f"A CT of {size} voxels is beyond the limit of {MAX_CT_VOXELS:,}.")
    if n_structures > MAX_STRUCTURES:
        raise InputError(f"{n_structures} structures are beyond the limit of {MAX_STRUCTURES}.")
    # A byte a voxel for each mask, and the CT with the toolkit's copies of it in double precision.
    require_memory(
        voxels * (n_structures + 32),
        f"A CT of {size} voxels with {n_structures} structures",
        "Crop the CT, or remove structures.",
    )


def check_extent(grid: VoxelGrid) -> None:
    spacing = np.array(grid.spacing_mm)
    if spacing.min() < MIN_VOXEL_MM or (spacing * grid.size).max() > MAX_EXTENT_MM:
        raise InputError(
            f"A CT with voxels of {' x '.join(f'{mm:g}' for mm in spacing)} mm is beyond the "
            f"limits of {MIN_VOXEL_MM:g} mm a voxel and {MAX_EXTENT_MM:g} mm a side. Is that in mm?"
        )
