"""The final calculation: from weights to indices, DVHs and dose cubes."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyRadPlan.core import ProgressReporter

from ..core.arrays import Floats
from ..core.hot_spots import HOT_SPOT_CC
from ..core.messages import InputError
from ..core.region import Region
from ..core.scenarios import NOMINAL
from ..evaluation.indices import DVH_VOLUMES, Index
from ..evaluation.sweep import Read, Sweep, Swept
from ..toolkit.progress import progress_bar
from .reading import View

_D98, _MEAN, _HOT_SPOT = Index("D", 98), Index("mean"), Index("Dcc", HOT_SPOT_CC)

#: For each structure, its indices by label.
Labels = Mapping[str, Mapping[str, Index]]


class Elsewhere(NamedTuple):
    """What other images gave at the points that correspond to the planning CT's."""

    #: For each image and plan, the fields that have a value for each scenario.
    by_scenario: list[list[dict[str, Any]]]
    extremes: Floats
    #: The nominal doses of the breathing phases among them, each times its share of the time.
    accumulated: Floats


class Meter:
    """Reads (plans, spots) weights in one case and one list of scenarios."""

    def __init__(self, view: View, rbe: float) -> None:
        self._view, self._anatomy, self._rbe = view, view.anatomy, rbe

    def worst_d98(self, target: str, weights: Floats) -> Floats:
        found = self._run(self._view.sweep([(self._anatomy.regions[target], [_D98])]), weights)
        worst = found.structures[0].indices[_D98].min(axis=1)
        if not (worst > 0).all():
            raise InputError(
                "A plan leaves the target without dose in a scenario, so no scaling covers it."
            )
        return worst

    def measure(
        self,
        labels: Labels,
        weights: Floats,
        elsewhere: Callable[[Floats], Elsewhere] | None = None,
        own_share: float | None = None,
    ) -> list[dict[str, Any]]:
        """Return for each plan those fields of its `PlanResult` that are doses.

        `elsewhere` reads other images at some points. If they breathe, this one has `own_share` of
        the time.
        """
        grid, regions = self._view.source.grid, self._anatomy.regions
        inside = self._anatomy.with_dose(self._view.route)
        sweep, order = self._sweep(labels, grid.positions_mm(np.flatnonzero(inside)))
        others = elsewhere(sweep.points_mm) if elsewhere else None
        swept = self._run(sweep, weights, others.extremes if others else None)
        beam_doses = sweep.beam_doses(self._rbe * weights, NOMINAL)
        read = dict(zip(order, swept.structures, strict=True))

        def cubes(values: Floats) -> Floats:
            filled = np.zeros((len(values), *grid.shape), dtype=np.float32)
            filled[:, inside] = values
            return filled

        def accumulated(n: int) -> dict[str, Any]:
            if others is None or own_share is None:
                return {}
            dose = others.accumulated[n] + own_share * beam_doses[n].sum(axis=0)
            found = dict(zip(order, sweep.indices_of(dose), strict=True))
            return {
                "accumulated": cubes(sweep.further(dose)[None])[0],
                "accumulated_indices": {
                    name: {label: found[r][i] for label, i in labels[name].items()}
                    for name, r in regions.items()
                },
            }

        def by_scenario(n: int) -> dict[str, Any]:
            more = [image[n] for image in others.by_scenario] if others else []
            return _chained([self._by_scenario(labels, read, n), *more])

        return [
            {
                **by_scenario(n),
                "extreme_dvhs": {name: read[r].extreme_dvhs[n] for name, r in regions.items()},
                "extreme_indices": {
                    name: {k: read[r].extreme_indices[i][n] for k, i in labels[name].items()}
                    for name, r in regions.items()
                },
                "d98_of_minimum": {
                    name: float(np.interp(98, DVH_VOLUMES, read[regions[name]].extreme_dvhs[n, 0]))
                    for name in self._anatomy.target_names
                },
                "beam_doses": cubes(sweep.further(beam_doses[n])),
                **dict(zip(("minimum", "maximum"), cubes(swept.extremes[n]), strict=True)),
                **accumulated(n),
            }
            for n in range(len(weights))
        ]

    def measure_at(
        self, labels: Labels, weights: Floats, points_mm: Floats
    ) -> tuple[list[dict[str, Any]], Floats, Floats]:
        """Return each plan's fields by scenario, and some points' extreme and nominal doses."""
        sweep, order = self._sweep(labels, points_mm)
        swept = self._run(sweep, weights)
        read = dict(zip(order, swept.structures, strict=True))
        nominal = sweep.further(sweep.beam_doses(self._rbe * weights, NOMINAL)).sum(axis=1)
        fields = [self._by_scenario(labels, read, n) for n in range(len(weights))]
        return fields, swept.extremes, nominal

    @cached_property
    def _targets(self) -> Region:
        return self._anatomy.targets.within(self._anatomy.patient)

    def _sweep(self, labels: Labels, further_mm: Floats) -> tuple[Sweep, list[Region]]:
        anatomy = self._anatomy
        wanted = {region: list(labels[name].values()) for name, region in anatomy.regions.items()}
        wanted.setdefault(anatomy.patient, [_MEAN]).append(_HOT_SPOT)
        if self._targets.count:
            wanted.setdefault(self._targets, [_MEAN])
        return self._view.sweep(wanted.items(), further_mm), list(wanted)

    def _by_scenario(self, labels: Labels, read: Mapping[Region, Read], n: int) -> dict[str, Any]:
        anatomy, regions, patient = self._anatomy, self._anatomy.regions, self._anatomy.patient

        def integral(region: Region) -> Any:
            return region.count and read[region].indices[_MEAN][n] * region.volume_cc / 1000

        return {
            "indices": {
                name: {label: read[r].indices[i][n] for label, i in labels[name].items()}
                for name, r in regions.items()
            },
            "dvhs": {name: read[r].dvhs[n] for name, r in regions.items()},
            "integral_gy_l": integral(patient),
            "integral_outside_gy_l": np.maximum(integral(patient) - integral(self._targets), 0),
            "hottest_gy": read[patient].indices[_HOT_SPOT][n],
            "hottest_at_mm": read[patient].peaks_mm[n],
            "hottest_in": anatomy.holding(read[patient].peaks_mm[n]),
        }

    def _run(self, sweep: Sweep, weights: Floats, elsewhere: Floats | None = None) -> Swept:
        with progress_bar(ProgressReporter(), "Evaluating") as advance:
            return sweep.run(self._rbe * weights, advance, elsewhere)


def _chained(parts: Sequence[Any]) -> Any:
    """Join like tables of arrays and lists along their scenarios."""
    if isinstance(parts[0], dict):
        return {key: _chained([part[key] for part in parts]) for key in parts[0]}
    return list(chain(*parts)) if isinstance(parts[0], list) else np.concatenate(parts)
