"""Several dose levels, and the room that the dose needs to fall from one to the next.

A lower level usually holds or touches a higher one. Its floor applies to all of it. Its ceiling
can apply only far enough from the higher ones, so that part becomes a structure: "CTV54 only".
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from ..model.case import Case, Structure
from ..model.errors import ErrorSizes
from ..model.images import FurtherImages
from ..model.region import Region, slices
from ..text.messages import InputError, match_name, notify

#: What the dose needs to fall where there are no errors: about a spot's penumbra.
_PENUMBRA_MM = 8.0

#: A smaller part has no D2 to speak of.
_SMALLEST_PART_CC = 1.0


def fall_under(sizes: ErrorSizes) -> float:
    """A level's dose reaches one shift beyond it, and the patient may move by another."""
    return _PENUMBRA_MM + 2 * float(np.max(sizes.setup_mm))


@dataclass(frozen=True)
class DoseLevels:
    #: The highest first.
    doses_gy: dict[str, float]
    #: How far from a higher level a ceiling begins to apply.
    fall_mm: float
    #: For each level the structure that its ceiling applies to: itself, a part of it, or none.
    ceilings: dict[str, str | None]

    @classmethod
    def of(cls, case: Case, table: Mapping[str, float], fall_mm: float) -> "DoseLevels":
        regions = case.regions
        doses_gy = {match_name(name, regions, "structure"): table[name] for name in table}
        if len(doses_gy) < len(table):
            raise InputError("dose_gy names a structure twice.")
        if empty := [name for name in doses_gy if not regions[name].count]:
            raise InputError(f"The target {empty[0]!r} is empty.")
        levels = cls(dict(sorted(doses_gy.items(), key=lambda level: -level[1])), fall_mm, {})
        for name in levels.doses_gy:
            part = levels._away_from_higher(name, regions)
            levels.ceilings[name] = name if part is regions[name] else f"{name} only"
            if part is not regions[name] and part.volume_cc < _SMALLEST_PART_CC:
                levels.ceilings[name] = None
                notify(f"{name!r} lies within {fall_mm:g} mm of a higher level, so has no ceiling.")
        return levels

    @property
    def parts(self) -> dict[str, str]:
        """The structures that are made for the ceilings, each with its level."""
        return {part: name for name, part in self.ceilings.items() if part and part != name}

    @property
    def targets_gy(self) -> dict[str, float]:
        """The dose of each level, and of each part."""
        return self.doses_gy | {part: self.doses_gy[name] for part, name in self.parts.items()}

    @property
    def lower_ceilings_gy(self) -> dict[str, float]:
        """The structures in which hot spots are measured against less than the highest dose."""
        doses_gy, highest_gy = self.doses_gy, max(self.doses_gy.values(), default=0)
        return {
            at: doses_gy[n] for n, at in self.ceilings.items() if at and doses_gy[n] < highest_gy
        }

    def added_to(self, case: Case) -> Case:
        """Return the case in which each level is a target, with any part after it."""
        case, structures = case.with_targets(self.doses_gy), {}
        if taken := self.parts.keys() & case.structures.keys():
            raise InputError(f"The name {min(taken)!r} is needed for a dose level. Rename yours.")
        for name, structure in case.structures.items():
            structures[name] = structure
            part = self.ceilings.get(name)
            if part in self.parts:
                region = self._away_from_higher(name, case.regions)
                structures[part] = Structure(part, "TARGET", region, structure.overlap_priority)
        return replace(case, structures=structures)

    def taken_from(self, case: Case) -> Case:
        """Return a case without the parts."""
        whole = {name: one for name, one in case.structures.items() if name not in self.parts}
        return replace(case, structures=whole)

    def added_to_images(self, further: FurtherImages) -> FurtherImages:
        """Give each image the parts, made from the levels as they lie there."""
        images = []
        for image in further.images:
            parts = {p: self._away_from_higher(n, image.regions) for p, n in self.parts.items()}
            if lost := [part for part in parts if not parts[part].count]:
                raise InputError(f"Nothing is left of {lost[0]!r} in the image {image.name!r}.")
            images.append(replace(image, regions={**image.regions, **parts}))
        return replace(further, images=tuple(images)) if self.parts else further

    def _away_from_higher(self, name: str, regions: Mapping[str, Region]) -> Region:
        region, doses_gy = regions[name], self.doses_gy
        if not (
            higher := [regions[other] for other in doses_gy if doses_gy[other] > doses_gy[name]]
        ):
            return region
        spacing_mm = np.array(region.image.spacing_mm)
        room = np.ceil(self.fall_mm / spacing_mm).astype(int)
        if not (hot := Region.union(higher).cube(region.low - room, region.high + room)).any():
            return region
        near = distance_transform_edt(~hot, spacing_mm[::-1]) <= self.fall_mm
        inner = near[slices(room, room + region.high - region.low)]
        return region.without(Region.of(region.image, inner, region.low))


NO_LEVELS = DoseLevels({}, 0.0, {})
