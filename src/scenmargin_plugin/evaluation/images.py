"""Images other than the planning CT: their scenarios, their anatomy, and what has changed."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from ..model.case import Case
from ..model.error_limits import check_count
from ..model.images import FurtherImage
from ..model.region import Region
from ..model.scenarios import Scenario, deal
from ..physics.beams.frame import Corridor
from ..physics.beams.tracing import depths_at
from ..physics.spots.coverage import thinned
from ..physics.spots.spots import Spots
from ..runtime.arrays import Floats
from ..study.study import Study
from ..text.messages import InputError, rounded

#: What an image may lack of the target, and of a beam's path. Both are found on a coarse grid.
_NEGLIGIBLE_SHARE = 0.02
NEGLIGIBLE_CC = 0.5


def on_all_images(study: Study, scenarios: list[Scenario]) -> list[Scenario]:
    """Return the planning CT's scenarios, then each image's, which begin with no error.

    An image that the plan was made for keeps those of the errors that it had then.
    """
    if not study.images.images:
        return scenarios
    dealt = deal(len(scenarios), len(study.images.images), study.images.share_errors)
    listed = [scenarios[s]._replace(image=n) for n, picked in enumerate(dealt) for s in picked]
    asked = set(scenarios)
    listed += [s for s in study.scenarios.scenarios if s._replace(image=0) in asked]
    check_count(len(listed := list(dict.fromkeys(listed))))
    return sorted(listed, key=lambda scenario: scenario.image)


class CutOff:
    """The part of the patient that an image lacks."""

    def __init__(self, image: FurtherImage, patient: Region, targets_mm: Floats) -> None:
        """`patient` and `targets_mm` are those of the planning CT."""
        unscanned_mm, self._voxel_cc = image.unscanned.centres_mm(), image.unscanned.image.voxel_cc
        self._voxels_mm = unscanned_mm[patient.contains(unscanned_mm)]
        self.targets_mm = image.warp(targets_mm)

    def volume_cc(self, corridor: Corridor) -> float:
        """Return how much of it lies on a beam's way to the targets."""
        return float(corridor.holds(self._voxels_mm, self.targets_mm).sum() * self._voxel_cc)


def check_scanned(study: Study, spots: Spots) -> None:
    """Refuse an image that does not show the target, and the beams' way to it."""
    target = study.prescription.target
    for image in study.images.images:
        cut_off = CutOff(image, study.anatomy.patient, _target_mm(study))
        if image.unscanned.contains(cut_off.targets_mm).mean() > _NEGLIGIBLE_SHARE:
            raise InputError(f"The image {image.name!r} does not show all of {target!r}.")
        for number, beam in enumerate(spots.beams, start=1):
            if (lost_cc := cut_off.volume_cc(beam.corridor)) > NEGLIGIBLE_CC:
                raise InputError(
                    f"The image {image.name!r} cuts off {rounded(lost_cc)} cc of the patient in "
                    f"the path of beam {number}, so its ranges would be wrong."
                )


def image_records(study: Study, spots: Spots) -> Iterator[dict[str, Any]]:
    """Yield what `Results.images` says of each."""
    if not study.images.images:
        return
    target_mm = _target_mm(study)

    def depths(case: Case, points_mm: Floats) -> Floats:
        patient = study.setup.engine.densities.patient(case)
        frames = (beam.frame for beam in spots.beams)
        return np.array([depths_at(patient, frame, frame.seen(points_mm)) for frame in frames])

    before = depths(study.case, target_mm)
    for image in study.images.images:
        changes = depths(study.case.on(image), image.warp(target_mm)) - before
        spreads = [[beam.mean(), *np.percentile(beam, [5, 95])] for beam in changes]
        facts = {"name": image.name, "is_phase": image.is_phase, **asdict(image.quality)}
        yield facts | {"depth_changes_mm": np.round(spreads, 2).tolist()}


def _target_mm(study: Study) -> Floats:
    return thinned(study.anatomy[study.prescription.target].centres_mm())
