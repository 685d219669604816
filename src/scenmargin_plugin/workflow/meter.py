"""The final calculation: from weights to indices, DVHs and dose cubes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyRadPlan.core import ProgressReporter

from ..core.arrays import Floats
from ..core.hot_spots import HOT_SPOT_CC
from ..core.messages import InputError
from ..core.region import Region
from ..core.scenarios import NOMINAL, Scenario
from ..dose.operator import DoseSource
from ..evaluation.indices import DVH_VOLUMES, Index
from ..evaluation.sweep import Sweep, Swept
from ..toolkit.engines.route import Route
from ..toolkit.progress import progress_bar
from .reading import Anatomy

_D98, _MEAN, _HOT_SPOT = Index("D", 98), Index("mean"), Index("Dcc", HOT_SPOT_CC)


class Meter:
    """Reads (plans, spots) weights in one case and one list of scenarios."""

    def __init__(
        self,
        anatomy: Anatomy,
        route: Route,
        source: DoseSource,
        scenarios: Sequence[Scenario],
        rbe: float,
    ) -> None:
        self._anatomy, self._route, self._source = anatomy, route, source
        self._scenarios, self._rbe, self._inside = scenarios, rbe, anatomy.with_dose(route)

    def worst_d98(self, target: str, weights: Floats) -> Floats:
        points = self._anatomy.points(self._anatomy.regions[target], self._route)
        found = self._run(
            Sweep(self._source, self._inside, self._scenarios, [(points, [_D98])]), weights
        )
        worst = found.structures[0].indices[_D98].min(axis=1)
        if not (worst > 0).all():
            raise InputError(
                "A plan leaves the target without dose in a scenario, so no scaling covers it."
            )
        return worst

    def measure(
        self, labels: Mapping[str, Mapping[str, Index]], weights: Floats
    ) -> list[dict[str, Any]]:
        """Return for each plan those fields of its `PlanResult` that are doses."""
        anatomy, regions = self._anatomy, self._anatomy.regions
        patient, targets = anatomy.patient, anatomy.targets.within(anatomy.patient)
        source, inside = self._source, self._inside
        wanted = {region: list(labels[name].values()) for name, region in regions.items()}
        wanted.setdefault(patient, [_MEAN]).append(_HOT_SPOT)
        if targets.count:
            wanted.setdefault(targets, [_MEAN])
        structures = [(anatomy.points(r, self._route), own) for r, own in wanted.items()]
        voxels_mm = source.grid.positions_mm(np.flatnonzero(inside))
        sweep = Sweep(source, inside, self._scenarios, structures, voxels_mm)
        swept = self._run(sweep, weights)
        beam_doses = sweep.beam_doses(self._rbe * weights, NOMINAL)
        read = dict(zip(wanted, swept.structures, strict=True))

        def integral(n: int, region: Region) -> Any:
            return region.count and read[region].indices[_MEAN][n] * region.volume_cc / 1000

        def cubes(values: Floats) -> Floats:
            filled = np.zeros((len(values), *source.grid.shape), dtype=np.float32)
            filled[:, inside] = values
            return filled

        return [
            {
                "indices": {
                    name: {label: read[r].indices[i][n] for label, i in labels[name].items()}
                    for name, r in regions.items()
                },
                "dvhs": {name: read[r].dvhs[n] for name, r in regions.items()},
                "extreme_dvhs": {name: read[r].extreme_dvhs[n] for name, r in regions.items()},
                "extreme_indices": {
                    name: {k: read[r].extreme_indices[i][n] for k, i in labels[name].items()}
                    for name, r in regions.items()
                },
                "d98_of_minimum": {
                    name: float(np.interp(98, DVH_VOLUMES, read[regions[name]].extreme_dvhs[n, 0]))
                    for name in anatomy.target_names
                },
                "integral_gy_l": integral(n, patient),
                "integral_outside_gy_l": np.maximum(integral(n, patient) - integral(n, targets), 0),
                "hottest_gy": read[patient].indices[_HOT_SPOT][n],
                "hottest_at_mm": read[patient].peaks_mm[n],
                "hottest_in": anatomy.holding(read[patient].peaks_mm[n]),
                "beam_doses": cubes(beam_doses[n]),
                **dict(zip(("minimum", "maximum"), cubes(swept.extremes[n]), strict=True)),
            }
            for n in range(len(weights))
        ]

    def _run(self, sweep: Sweep, weights: Floats) -> Swept:
        with progress_bar(ProgressReporter(), "Evaluating") as advance:
            return sweep.run(self._rbe * weights, advance)
