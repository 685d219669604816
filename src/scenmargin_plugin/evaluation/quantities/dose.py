"""The dose: each structure's indices and DVHs, the hot spot, and the cubes."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, starmap
from typing import Any

import numpy as np

from ...model.goals.goal import of_dose
from ...model.goals.indices import DVH_VOLUMES, Index, standard_indices
from ...model.hot_spots import HOT_SPOT_CC, HOT_SPOT_LABEL
from ...model.region import Region
from ...model.scenarios import NOMINAL
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats
from ...study.anatomy import Combined
from ..evaluator import ImageDoses, ImageSweep, Readout, Wanted
from ..results import PlanResult
from .base import Plans, Quantity, as_cubes, weights_of

logger = logging.getLogger(__name__)

_MEAN = Index("mean")
HOTTEST = Index("Dcc", HOT_SPOT_CC)

#: What the integral doses and the hot spot are found from.
WHOLE_PATIENT: Wanted = {Combined.PATIENT: [_MEAN, HOTTEST], Combined.TARGETS: [_MEAN]}


def integrals_gy_l(readout: Readout) -> tuple[Floats, Floats]:
    """Return the integral dose in the patient, and outside the targets: (plans, scenarios)."""

    def integral(key: Combined) -> Floats:
        parts = (image[key] for image in readout.images)
        return np.hstack([part.indices[_MEAN] * part.volume_cc / 1000 for part in parts])

    whole = integral(Combined.PATIENT)
    inner = integral(Combined.TARGETS) if Combined.TARGETS in readout.overall else 0
    return whole, np.maximum(whole - inner, 0)


class DoseDistribution(Quantity):
    def added_to(self, plans: Plans, spots: Spots) -> Iterator[PlanResult]:
        study, labels = self.study, self._labels()
        wanted = dict(WHOLE_PATIENT)
        wanted |= {name: list(labels[name].values()) for name in labels}
        weights, doses = study.rbe * weights_of(plans), self.evaluator.planning_ct(spots)
        inside = doses.anatomy.with_dose
        planning = doses.sweep(wanted, further_mm=doses.anatomy.voxels_mm)
        beam_doses = planning.sweep.beam_doses(weights, NOMINAL)
        regions, n_phases = [study.anatomy.regions], study.images.n_phases
        phases_sum = beam_doses.sum(axis=1) * study.images.planning_is_phase

        def sweep_of(other: ImageDoses) -> ImageSweep:
            assert other.image is not None
            logger.info("Evaluating on %s", other.image.name)
            regions.append(other.anatomy.regions)
            made = other.sweep(wanted, further_mm=planning.sweep.points_mm)
            if n_phases and other.image.is_phase:
                phases_sum[:] += made.sweep.further(made.sweep.beam_doses(weights, NOMINAL)).sum(1)
            return made

        readout = Readout.of(planning, map(sweep_of, self.evaluator.other_images(spots)), weights)
        overall, (whole, outside) = readout.overall, integrals_gy_l(readout)

        def table(value: Callable[[str, Index], Any]) -> dict[str, dict[str, Any]]:
            return {s: {label: value(s, i) for label, i in labels[s].items()} for s in labels}

        def result(n: int, plan: PlanResult) -> PlanResult:
            peaks_mm = [image[Combined.PATIENT].peaks_mm[n] for image in readout.images]
            minimum, maximum = as_cubes(readout.extremes[n], inside)
            plan = replace(
                plan,
                indices=table(lambda name, index: readout.values(name, index)[n]),
                dvhs={s: np.vstack([image[s].dvhs[n] for image in readout.images]) for s in labels},
                integral_gy_l=whole[n],
                integral_outside_gy_l=outside[n],
                hottest_gy=readout.values(Combined.PATIENT, HOTTEST)[n],
                hottest_at_mm=np.vstack(peaks_mm),
                hottest_in=list(chain(*map(_holding, regions, peaks_mm))),
                beam_doses=as_cubes(planning.sweep.further(beam_doses[n]), inside),
                minimum=minimum,
                maximum=maximum,
                extreme_dvhs={name: overall[name].extreme_dvhs[n] for name in labels},
                extreme_indices=table(lambda name, index: overall[name].extreme_indices[index][n]),
                image_extreme_indices=table(
                    lambda s, i: np.array(
                        [each[s].extreme_indices[i][n] for each in readout.images]
                    )
                ),
                d98_of_minimum={
                    name: float(np.interp(98, DVH_VOLUMES, overall[name].extreme_dvhs[n, 0]))
                    for name in study.anatomy.target_names
                },
            )
            if not n_phases:
                return plan
            mean = phases_sum[n] / n_phases
            found = {s: planning.sweep.indices_of(mean, planning.places[s]) for s in labels}
            return replace(
                plan,
                accumulated=as_cubes(planning.sweep.further(mean), inside),
                accumulated_indices=table(lambda name, index: found[name][index]),
            )

        return starmap(result, enumerate(plans.values()))

    def _labels(self) -> dict[str, dict[str, Index]]:
        """Return each structure's indices by label: the standard ones, and its goals'."""
        doses_gy = self.study.prescription.by_structure
        labels = {name: standard_indices(doses_gy[name]) for name in self.study.anatomy.regions}
        for name in self.study.prescription.levels.lower_ceilings_gy:
            labels[name][HOT_SPOT_LABEL] = HOTTEST
        for goal in of_dose(self.study.goals):
            labels[goal.structure][goal.label] = goal.index
        return labels


def _holding(regions: Mapping[str, Region], points_mm: Floats) -> list[list[str]]:
    """Return for each point the structures that it lies in, the smallest first."""
    names = sorted(regions, key=lambda name: regions[name].count)
    inside = {name: regions[name].contains(points_mm) for name in names}
    return [[name for name in names if inside[name][n]] for n in range(len(points_mm))]
