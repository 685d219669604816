"""The final calculation: finished plans, read in a study's scenarios on each of its images."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..dose.engine import DoseEngine
from ..dose.operator import DoseSource
from ..model.goals.goal import Goal
from ..model.goals.indices import Index
from ..model.images import FurtherImage
from ..model.region import Region
from ..model.sampling import FINAL, Sampling
from ..model.scenarios import Scenario
from ..physics.spots.spots import Spots
from ..runtime.arrays import Floats
from ..runtime.parallel import map_threads
from ..runtime.progress import progress_bar
from ..solver.plan import SpotPlan, sharing_spots
from ..study.anatomy import Anatomy, Combined
from ..study.study import Study
from .images import on_all_images
from .readings import StructureReading, Tissue
from .sweep import Sweep, Swept, SweptStructure, widen

#: The indices to read, by structure.
Wanted = Mapping[str | Combined, Sequence[Index]]

_FEW_POINTS = 30


class ImageDoses(NamedTuple):
    """One image of the patient, the doses of some spots in it, and its scenarios."""

    #: None for the planning CT.
    image: FurtherImage | None
    anatomy: Anatomy
    tissue: Tissue
    source: DoseSource
    scenarios: Sequence[Scenario]

    def readings(self, wanted: Wanted, sampling: Sampling) -> dict[Region, StructureReading]:
        """Return what reads each distinct region. The patient is often one of the structures."""
        anatomy, indices = self.anatomy, dict[Region, list[Index]]()
        for key in (key for key in wanted if anatomy[key].count):
            indices.setdefault(anatomy[key], []).extend(wanted[key])

        def reading(region: Region) -> StructureReading:
            points = anatomy.points(region, _sampling(region, indices[region], sampling))
            return self.tissue.reading(anatomy, points, indices[region])

        return dict(zip(indices, map_threads(reading, indices), strict=True))

    def sweep(
        self, wanted: Wanted, sampling: Sampling = FINAL, further_mm: Floats | None = None
    ) -> "ImageSweep":
        """Prepare to read some structures, and further points that are the planning CT's."""
        anatomy, readings = self.anatomy, self.readings(wanted, sampling)
        if self.image and further_mm is not None:
            further_mm = self.image.warp(further_mm)
        sweep = Sweep(
            self.source, anatomy.with_dose, self.scenarios, list(readings.values()), further_mm
        )
        places = {key: list(readings).index(anatomy[key]) for key in wanted if anatomy[key].count}
        return ImageSweep(self, sweep, places)


def _sampling(region: Region, indices: Sequence[Index], asked: Sampling) -> Sampling:
    """Read as closely as ever for an index that may rest on a few points, as the LET's can."""
    close = FINAL._replace(phase=asked.phase)
    if any(index.reads_let for index in indices):
        return close
    point_cc = min(asked.step_mm**3 / 1000, region.volume_cc / asked.least_points)
    tails_cc = (index.tail_cc(region.volume_cc) for index in indices)
    return close if min(tails_cc, default=0) < _FEW_POINTS * point_cc else asked


class ImageSweep(NamedTuple):
    doses: ImageDoses
    sweep: Sweep
    #: The number of each wanted structure in the sweep.
    places: dict[str | Combined, int]

    def run(self, weights: Floats, least_gy: Floats | None = None) -> Swept:
        least = self.doses.tissue.least_gy if least_gy is None else least_gy
        with progress_bar("Evaluating") as advance:
            return self.sweep.run(weights, advance, least)

    def by_name(self, swept: Swept) -> dict[str | Combined, SweptStructure]:
        return {key: swept.structures[place] for key, place in self.places.items()}


class Readout(NamedTuple):
    """What some plans gave on all images."""

    #: What each image gave by itself, the planning CT first.
    images: list[dict[str | Combined, SweptStructure]]
    #: The planning CT's, with the voxelwise extremes of all images.
    overall: dict[str | Combined, SweptStructure]
    #: Those extremes at the further points, of shape (plans, 2, points).
    extremes: Floats

    @classmethod
    def of(
        cls,
        planning: ImageSweep,
        others: Iterable[ImageSweep],
        weights: Floats,
        least_gy: Floats | None = None,
    ) -> "Readout":
        """The weights, of shape (plans, spots), include the RBE. `least_gy` is a sweep's."""

        def read(image: ImageSweep) -> dict[str | Combined, SweptStructure]:
            found = image.run(weights, least_gy)
            if (carried := image.sweep.further(found.extremes)).size:
                widen(swept.extremes, carried)
            return image.by_name(found)

        swept = planning.run(weights, least_gy)
        images = [planning.by_name(swept), *map(read, others)]
        overall = planning.sweep.with_extremes(swept) if len(images) > 1 else swept
        return cls(images, planning.by_name(overall), planning.sweep.further(swept.extremes))

    def values(self, key: str | Combined, index: Index) -> Floats:
        """Return an index, of shape (plans, scenarios)."""
        return np.hstack([image[key].indices[index] for image in self.images])


#: Plans that are read at once: what reads them, the spots that they share, and their names.
Together = tuple["Evaluator", Spots, list[str]]


def coverage_of(study: Study) -> Goal:
    """Return the main target's worst D98 as a goal, whose limit is any coverage to be matched."""
    sought_gy = (study.settings.match_coverage or 0) / 100 * (study.prescription.dose_gy or 0)
    return Goal("", study.prescription.target, "D98", Index("D", 98), True, sought_gy)


class Evaluator:
    """Reads as much of a study's plans as is wanted: one goal for a search, or all for a report.

    This one's doses are linear in the weights, so it reads any plan. A Monte Carlo simulates one
    plan at a time, and so every plan is read through `at` or `by_plan`.
    """

    #: False if `at` gives other doses for each plan, which an optimiser must catch up with.
    is_linear = True

    def __init__(self, study: Study, engine: DoseEngine | None = None) -> None:
        self.study = study
        self.engine = (engine or study.setup.engine).final(study.settings.eval_mm)
        self.anatomy = Anatomy(study.case, study.planned, self.engine)
        #: The spots that were last read, and their doses in the planning CT.
        self._latest: tuple[Spots, ImageDoses] | None = None

    def at(self, spots: Spots, weights: Floats) -> "Evaluator":
        """Return what reads one plan truly, and those near it well."""
        return self

    def roughly_at(self, spots: Spots, weights: Floats) -> "Evaluator":
        """Return what `at` does, well enough to shape a plan by, and with noise of its own."""
        return self

    def by_plan(self, plans: Mapping[str, SpotPlan]) -> Iterator[Together]:
        return ((self, spots, names) for spots, names in sharing_spots(plans))

    def for_search(self, goals: Sequence[Goal]) -> "Evaluator":
        """Return one that reads these goals, and shares no random numbers with the verdict."""
        return self

    def for_steering(self) -> "Evaluator":
        """Return one whose unseen scenarios and courses are not those of the verdict."""
        other = copy.copy(self)
        study = self.study.with_settings(seed=self.study.settings.seed + 1)
        other.study = replace(study, judging=study.judging._replace(steers=True))
        other._latest = None
        vars(other).pop("on_tables", None)
        return other

    def corrected(self, source: DoseSource) -> DoseSource:
        """Return an optimiser's doses, brought in line with those that are read here."""
        return source

    def safety_margin(self, goal: Goal) -> float:
        """Return how far inside its limit a value must be, for the verdict's to be inside too."""
        return 0.0

    @cached_property
    def on_tables(self) -> "Evaluator":
        """That for what only beam tables give, whatever the plan's engine."""
        tables = self.engine.on_tables()
        return (
            Evaluator(self.study, tables)
            if tables.reads_any_point and tables is not self.engine
            else self
        )

    def scenarios(self, spots: Spots) -> list[Scenario]:
        """Return the scenarios of all images, in the order of the results."""
        study = self.study
        return on_all_images(study, study.judging.scenarios(study.scenarios, spots))

    def on_image(self, spots: Spots, number: int) -> ImageDoses:
        if number:
            return self._doses(spots, number)
        if self._latest is None or self._latest[0] is not spots:
            self._latest = spots, self._doses(spots, 0)
        return self._latest[1]

    def planning_ct(self, spots: Spots) -> ImageDoses:
        return self.on_image(spots, 0)

    def other_images(self, spots: Spots) -> Iterator[ImageDoses]:
        """Yield one at a time, which takes little memory."""
        return map(partial(self.on_image, spots), range(1, len(self.study.images.images) + 1))

    def reader(
        self,
        spots: Spots,
        wanted: Wanted,
        sampling: Sampling = FINAL,
        voxelwise: bool = False,
        scenarios: Sequence[Scenario] | None = None,
    ) -> Callable[[Floats], Readout]:
        """Return what reads (plans, spots) weights, as often as a search asks.

        The extremes span all images only if `voxelwise`. With `scenarios`, only those are read,
        in the planning CT.
        """
        doses, others = self.planning_ct(spots), self.other_images(spots)
        if scenarios:
            doses, others = doses._replace(scenarios=scenarios), iter(())
        planning = doses.sweep(wanted, sampling)
        points_mm = planning.sweep.points_mm if voxelwise else None
        sweeps = [image.sweep(wanted, sampling, points_mm) for image in others]
        return lambda weights: Readout.of(planning, sweeps, self.study.rbe * weights)

    def _doses(self, spots: Spots, number: int) -> ImageDoses:
        study, image, case, anatomy = self.study, None, self.study.case, self.anatomy
        if number:
            image = study.images.images[number - 1]
            case = case.on(image)
            anatomy = Anatomy(case, study.planned, self.engine)
        scenarios = [s._replace(image=0) for s in self.scenarios(spots) if s.image == number]
        source = self.engine.source(case, spots)
        return ImageDoses(image, anatomy, Tissue.of(study), source, scenarios)


def indices_of(goals: Sequence[Goal]) -> dict[str | Combined, list[Index]]:
    wanted: dict[str | Combined, list[Index]] = {}
    for name, index in dict.fromkeys((goal.structure, goal.index) for goal in goals):
        wanted.setdefault(name, []).append(index)
    return wanted
