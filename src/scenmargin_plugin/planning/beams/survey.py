"""What a beam would pass on its way to the targets, which tracing tells without any dose."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...evaluation.images import NEGLIGIBLE_CC, CutOff
from ...model.region import Region
from ...model.scenarios import group_by_pose
from ...physics.beams.directions import Direction, from_room
from ...physics.beams.frame import Corridor, Frame
from ...physics.beams.patient import Patient
from ...physics.beams.tracing import depths_at
from ...physics.hazards import Hazards
from ...physics.machines.layers import deepest_peak_mm, read_choices
from ...physics.spots.coverage import Covered, Placement
from ...runtime.arrays import Floats
from ...study.study import Study
from ...text.messages import InputError, match_name

#: So many points stand for the targets: where depths are traced, and where obstacles are sought.
_DEPTH_POINTS = 500
_SHADOW_POINTS = 6000

#: Metal saturates a CT's usual scale, and stops protons better than any bone.
_METAL_HU = 2900
_METAL_POWER = 2.0

#: The share of a beam that may meet a cut-off part or metal, or end short of the target.
_NEGLIGIBLE = 0.01

#: What a further image may lack of a beam's path: half of that for which it would be refused.
_LACKING_CC = NEGLIGIBLE_CC / 2

#: Rays are followed at the spots' spacing, but within these.
_SPACINGS_MM = 2.5, 25.0

#: A ray that passes less than this of an obstacle has only touched it.
_TOUCH_MM = 0.3

#: The share of the targets whose depth changes by no more than what is reported, in percent.
_MOST_POINTS = 95


class Depths(NamedTuple):
    """The water-equivalent depths of the targets, from one direction."""

    mean_mm: float
    #: The change at a fixed place in the room, in the scenario where it is largest.
    change_mm: float
    #: In any scenario: the least, and the greatest but for a negligible share.
    least_mm: float
    most_mm: float


class _Obstacle(NamedTuple):
    """A region of one image that a beam must not pass on its way to some points."""

    label: str
    region: Region
    points_mm: Floats
    tolerated: float

    def blocks(self, frame: Frame) -> bool:
        region, unit = self.region, np.array([[0.0, 0.0], [1.0, 1.0]])
        alone = Patient(region, region.low, region.mask, unit, in_vacuum=False)
        lengths_mm = depths_at(alone, frame, frame.seen(self.points_mm))
        return bool(np.mean(lengths_mm > _TOUCH_MM) > self.tolerated)


class Survey:
    def __init__(self, study: Study, extra_margin_mm: float = 0.0) -> None:
        """The spots will reach `extra_margin_mm` further than the scenarios ask for."""
        self._study, self._extra_margin_mm = study, extra_margin_mm
        self._spacing_mm = float(np.clip(study.settings.spot_mm, *_SPACINGS_MM))
        self._machine, self._scenarios = study.setup.machine, study.scenarios
        (self._shifter,) = read_choices(study.settings.range_shifter, self._machine, 1)
        names = study.case.structures
        self._avoided = [match_name(n, names, "structure") for n in study.settings.avoid_structures]
        study.anatomy.check_filled(self._avoided)
        if aimed := [name for name in self._avoided if name in study.anatomy.aimed]:
            raise InputError(f"{aimed[0]!r} is a target, which the beams cannot avoid.")

        self._images, targets_mm = study.case.further.images, study.anatomy.targets.centres_mm()
        self._iso_mm = np.mean(study.settings.isocentre_mm or targets_mm, axis=0)
        self._points_mm = _some(targets_mm, _DEPTH_POINTS)

    def mean_path_mm(self, direction: Direction, through: Patient) -> float:
        """Return how much of something lies before the targets and their margin."""
        frame = self._frame(direction)
        return float(depths_at(through, frame, frame.seen(self._in_margin_mm)).mean())

    @cached_property
    def _in_margin_mm(self) -> Floats:
        reached = self._targets[0].surroundings(self._scenarios.longest_shift_mm)
        return _some(reached.centres_mm(), 2 * _DEPTH_POINTS)

    def depths(self, direction: Direction) -> Depths:
        frame, found = self._frame(direction), []
        for pose, *_ in (poses := group_by_pose(self._scenarios.with_nominal)):
            turned = frame.turned(pose.turn, self._iso_mm)
            across = frame.seen(self._iso_mm + pose.iso_shift_mm) * (1, 0, 1)
            seen = frame.seen(self._points_mm)
            # Along the beam a spot's range goes with the patient, and so with the anatomy.
            if pose.image:
                seen[:, 1] = frame.seen(self._images[pose.image - 1].warp(self._points_mm))[:, 1]
            found.append(depths_at(self._patients[pose.image], turned, seen + across))
        depths_mm = np.array(
            [s.depth(mm) for pose, mm in zip(poses, found, strict=True) for s in pose]
        )
        changes_mm = np.percentile(np.abs(depths_mm - depths_mm[0]), _MOST_POINTS, axis=1)
        most_mm = np.quantile(depths_mm.max(axis=0), 1 - _NEGLIGIBLE)
        return Depths(
            *map(float, (depths_mm[0].mean(), changes_mm.max(), depths_mm.min(), most_mm))
        )

    def obstacle(self, direction: Direction, depths: Depths) -> str | None:
        """Return why no beam may come from a direction, if there is a reason."""
        return next(self._reasons(direction, depths), None)

    def _reasons(self, direction: Direction, depths: Depths) -> Iterator[str]:
        if any(direction.is_within(*sector) for sector in self._study.settings.avoid_sectors):
            yield "in an avoided sector"
        frame, spacing_mm = self._frame(direction), self._spacing_mm
        placement = Placement(frame, self._covered, spacing_mm)
        rays_mm = placement.position_mm(np.argwhere(placement.one_layer()[..., 0]))
        corridor = Corridor(frame, rays_mm, spacing_mm)
        cut_off = (part.volume_cc(corridor) > _LACKING_CC for part in self._cut_off_in_images)
        hazards, anywhere = self._hazards, np.full(len(rays_mm), np.inf)
        blind = (hazards.reached(cuts, frame, rays_mm, anywhere) for cuts in hazards.kinds[:1])
        if any(rays.mean() > _NEGLIGIBLE for rays in blind) or any(cut_off):
            yield "through an unscanned part"
        yield from (obstacle.label for obstacle in self._obstacles if obstacle.blocks(frame))
        if self._machine.radiation != "photons" and depths.most_mm > deepest_peak_mm(
            self._machine, self._shifter, depths.least_mm
        ):
            yield "out of reach"

    def _frame(self, direction: Direction) -> Frame:
        angles = from_room(self._study.case.position, *direction)
        return Frame.at(*angles, self._iso_mm, self._machine.sources_mm)

    @cached_property
    def _patients(self) -> list[Patient]:
        return list(map(self._study.setup.engine.densities.patient, self._study.case.on_each_image))

    @cached_property
    def _targets(self) -> list[Region]:
        """Those of each image that the plan is made for."""
        anatomy = self._study.anatomy
        further = ([image.regions[name] for name in anatomy.aimed] for image in self._images)
        return [anatomy.targets, *map(Region.union, further)]

    @cached_property
    def _covered(self) -> list[Covered]:
        room = self._scenarios, self._iso_mm, self._extra_margin_mm
        covered = (Covered.of(targets, n, *room) for n, targets in enumerate(self._targets))
        return [one._replace(points_mm=_some(one.points_mm, _SHADOW_POINTS)) for one in covered]

    @cached_property
    def _hazards(self) -> Hazards:
        return Hazards(self._study.case, self._study.setup.engine.densities)

    @cached_property
    def _cut_off_in_images(self) -> list[CutOff]:
        patient, targets_mm = self._study.anatomy.patient, self._covered[0].points_mm
        return [CutOff(image, patient, targets_mm) for image in self._study.images.images]

    @cached_property
    def _obstacles(self) -> list[_Obstacle]:
        regions = [self._study.anatomy.regions, *(image.regions for image in self._images)]
        margin_mm = self._scenarios.longest_shift_mm + self._spacing_mm
        found: list[_Obstacle] = []
        for patient, named, targets in zip(self._patients, regions, self._targets, strict=True):
            kinds = [(f"through {name!r}", named[name], 0.0) for name in self._avoided]
            kinds.append(("through metal", _metal_in(patient), _NEGLIGIBLE))
            found += _obstacles_before(targets, margin_mm, kinds)
        return found


def _obstacles_before(
    targets: Region, margin_mm: float, kinds: Sequence[tuple[str, Region, float]]
) -> Iterator[_Obstacle]:
    """What lies in the margin gets spots from every side, so it counts only before the targets."""
    for reached in (targets, targets.surroundings(margin_mm)):
        points_mm = _some(reached.centres_mm(), _SHADOW_POINTS)
        for label, region, tolerated in kinds:
            outside = region.mask.copy()
            outside[region.mask] = ~reached.contains(region.centres_mm())
            if outside.any():
                yield _Obstacle(
                    label, Region.of(region.image, outside, region.low), points_mm, tolerated
                )


def _metal_in(patient: Patient) -> Region:
    """An override says what a structure is, whatever its CT numbers."""
    box, metal = (patient.low, patient.low + patient.grid.size), patient.hu >= _METAL_HU
    for region, power in patient.overrides:
        metal[region.cube(*box)] = power >= _METAL_POWER
    found = Region.of(patient.inside.image, metal, patient.low)
    return found.within(patient.inside) if patient.in_vacuum else found


def _some(points_mm: Floats, count: int) -> Floats:
    return np.random.default_rng(0).permutation(points_mm)[:count]
