"""Evaluating finished plans on shared scenarios."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyRadPlan import Plan, SteeringInformation
from pyRadPlan.core import ProgressReporter

from ..beams.position import convert_angles
from ..core.arrays import Floats, Mask
from ..core.hot_spots import HOT_SPOT_CC
from ..core.messages import InputError, notify, require_memory
from ..core.region import Region
from ..core.scenarios import NOMINAL, Scenario, ScenarioSet
from ..dose.operator import DoseSource
from ..evaluation.goals import Goal, parse_goal
from ..evaluation.indices import DVH_VOLUMES, Index, standard_indices
from ..evaluation.results import PlanResult, Results
from ..evaluation.sweep import Sweep, Swept
from ..modes import MODES
from ..modes.base import Setting
from ..toolkit.anatomy import voxel_grid
from ..toolkit.case import Case, position_of
from ..toolkit.engines.choice import final_engine_for
from ..toolkit.progress import progress_bar
from ..toolkit.scenarios.models import scenario_set
from .reading import Anatomy

logger = logging.getLogger(__name__)

USUAL_COVERAGE_PERCENT = 95.0

#: One plan's cubes, and what calculating a voxel of the patient takes.
_BYTES_PER_VOXEL, _BYTES_PER_POINT = 24, 200

_D98, _MEAN, _HOT_SPOT = Index("D", 98), Index("mean"), Index("Dcc", HOT_SPOT_CC)


@dataclass(frozen=True)
class Finished:
    """The outcome of one optimisation."""

    weights: Floats
    solve: dict[str, Any] = field(default_factory=dict)
    history: Floats = field(default_factory=lambda: np.zeros(0))
    scale: float = 1.0


class Assessment:
    """What is to be measured. Making one checks the goals, so it comes before any optimisation."""

    def __init__(
        self,
        case: Case,
        pln: Plan,
        eval_mm: float,
        prescriptions_gy: dict[str, float | None],
        goals: Sequence[str],
        planned: Sequence[str],
    ) -> None:
        """`prescriptions_gy` begins with the main target; `planned` structures have objectives."""
        self._case, self._prescriptions = case, prescriptions_gy
        self._rbe = float(pln.prop_opt.get("rbe", 1.0))
        self._own = scenario_set(pln.mult_scen)
        self._goals: list[Goal] = [parse_goal(text, prescriptions_gy) for text in goals]
        self._engine = final_engine_for(pln)
        self._route = self._engine.final_route(case.ct, eval_mm)
        self.anatomy = anatomy = Anatomy(case.cst)
        grid = voxel_grid(self._route.grid)
        require_memory(
            _BYTES_PER_VOXEL * grid.n_voxels
            + _BYTES_PER_POINT * anatomy.patient.volume_cc / grid.voxel_cc,
            f"Doses on the {eval_mm:g} mm grid",
            "Use a larger eval_mm.",
        )
        main = next(iter(prescriptions_gy))
        asked = [main, *(goal.structure for goal in self._goals)]
        if empty := [name for name in asked if name in anatomy.empty]:
            raise InputError(f"Structure {empty[0]!r} is empty.")
        if anatomy.empty:
            notify(f"Not evaluated, because they are empty: {', '.join(anatomy.empty)}.")
        self._main = anatomy.on_grid(main, self._route)
        if not len(self._main.voxels):
            raise InputError(
                f"Structure {main!r} has no voxel on the {eval_mm:g} mm grid of the pictures; use "
                "a smaller eval_mm."
            )
        shown = [main, *(planned or anatomy.regions), *asked, *anatomy.outer]
        self._shown = [name for name in dict.fromkeys(shown) if name in anatomy.regions]

    def coverage_gy(self, percent: float | None) -> float | None:
        """Return a percentage of the main target's prescription. True stands for the usual one."""
        if percent is None or percent is False:
            return None
        percent = USUAL_COVERAGE_PERCENT if percent is True else percent
        if not 0 < percent <= 200:
            raise InputError(
                f"Equal coverage must be above 0 and at most 200 percent, not {percent:g}."
            )
        if not (prescription := self._prescriptions[self._main.name]):
            raise InputError("Equal coverage needs a prescription; give dose_gy.")
        return percent / 100 * prescription

    def run(
        self,
        stf: SteeringInformation,
        plans: Mapping[str, Finished],
        scenarios: Sequence[Scenario],
        settings: dict[str, Any],
        coverage_gy: float | None = None,
    ) -> Results:
        """Evaluate the plans, each scaled to a worst-scenario D98 of `coverage_gy` if given."""
        logger.info("Evaluating in %d scenarios", len(scenarios))
        case, anatomy = self._case, self.anatomy
        source = self._engine.final_source(case.ct, case.cst, stf, self._route)
        if self._engine.has_free_grid and not self._route.tables:
            notify(
                f"Without beam tables, the final calculation runs on the {self._route.step_mm:g} "
                "mm grid of eval_mm, and indices are only as fine as that. It can take minutes for "
                "each scenario."
            )
        inside = anatomy.with_dose(self._route)
        weights = np.array([plan.weights for plan in plans.values()])
        scales: Floats = np.ones(len(plans))
        if coverage_gy:
            scales = coverage_gy / self._worst_d98(source, inside, weights, scenarios)
        weights *= scales[:, None]
        found = self._measure(source, inside, weights, scenarios)

        shown_scenarios, own = _weight_scenarios(self._own), set(self._own.scenarios)
        structures = {name: anatomy.on_grid(name, self._route) for name in anatomy.regions}
        results = {
            name: PlanResult(
                weights=weights[n],
                scale=float(plan.scale * scales[n]),
                solve=plan.solve,
                history=plan.history,
                margin_weights=self._margin_weights(name, source, shown_scenarios),
                **found[n],
            )
            for n, (name, plan) in enumerate(plans.items())
        }
        return Results(
            plans=results,
            scenarios=tuple(scenarios),
            optimised=np.array([scenario in own for scenario in scenarios]),
            grid=source.grid,
            case_name=case.name,
            ct_image=case.ct.cube_hu,
            structures=structures,
            shown=self._shown,
            outer=anatomy.outer,
            prescriptions_gy=self._prescriptions,
            goals=self._goals,
            beam_labels=[self._label(beam) for beam in stf.beams],
            weight_scenarios=[self._own.scenarios[s] for s in shown_scenarios],
            rbe=self._rbe,
            settings=settings,
            volumes_cc={name: region.volume_cc for name, region in anatomy.regions.items()},
        )

    def _worst_d98(
        self, source: DoseSource, inside: Mask, weights: Floats, scenarios: Sequence[Scenario]
    ) -> Floats:
        points = self.anatomy.points(self.anatomy.regions[self._main.name], self._route)
        found = self._run(Sweep(source, inside, scenarios, [(points, [_D98])]), weights)
        worst = found.structures[0].indices[_D98].min(axis=1)
        if not (worst > 0).all():
            raise InputError(
                "A plan leaves the target without dose in a scenario, so no scaling covers it."
            )
        return worst

    def _measure(
        self, source: DoseSource, inside: Mask, weights: Floats, scenarios: Sequence[Scenario]
    ) -> list[dict[str, Any]]:
        """Return for each plan those fields of its `PlanResult` that are doses."""
        anatomy, regions = self.anatomy, self.anatomy.regions
        patient, targets = anatomy.patient, anatomy.targets.within(anatomy.patient)
        labels = {name: self._indices(name) for name in regions}
        wanted = {region: list(labels[name].values()) for name, region in regions.items()}
        wanted.setdefault(patient, [_MEAN]).append(_HOT_SPOT)
        if targets.count:
            wanted.setdefault(targets, [_MEAN])
        structures = [(anatomy.points(r, self._route), own) for r, own in wanted.items()]
        voxels_mm = source.grid.positions_mm(np.flatnonzero(inside))
        sweep = Sweep(source, inside, scenarios, structures, voxels_mm)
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

    def _indices(self, name: str) -> dict[str, Index]:
        asked = {goal.label: goal.index for goal in self._goals if goal.structure == name}
        return standard_indices(self._prescriptions[name]) | asked

    def _margin_weights(self, mode: str, source: DoseSource, scenarios: list[int]) -> Floats | None:
        setting = Setting(self._own, source.beam_axes, source.depths)
        weights = MODES[mode].margin_weights(self._main, setting) if mode in MODES else None
        if weights is None:
            return None
        cubes = np.full((len(scenarios), source.grid.n_voxels), np.nan, dtype=np.float32)
        cubes[:, self._main.voxels] = weights[scenarios]
        return cubes.reshape(-1, *source.grid.shape)

    def _label(self, beam: Any) -> str:
        gantry, couch = convert_angles(
            position_of(self._case.ct), beam.gantry_angle, beam.couch_angle
        )
        return f"gantry {gantry:g}°" + (f", couch {couch:g}°" if couch else "")


def _weight_scenarios(own: ScenarioSet) -> list[int]:
    """Return the scenarios whose weights are drawn: the nominal, and the furthest in x and y."""
    furthest = np.argmax(own.displacements_mm[:, :2], axis=0).tolist()
    return list(dict.fromkeys([own.scenarios.index(NOMINAL), *furthest]))
