"""Evaluating finished plans on shared scenarios."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyRadPlan import Plan, SteeringInformation
from pyRadPlan.core import Grid, ProgressReporter

from ..beams.position import convert_angles
from ..core.arrays import Floats
from ..core.geometry import Structure
from ..core.messages import InputError, notify
from ..core.scenarios import NOMINAL, Scenario, ScenarioSet
from ..dose.operator import DoseSource
from ..evaluation.goals import Goal, parse_goal
from ..evaluation.indices import Index, standard_indices
from ..evaluation.results import PlanResult, Results
from ..evaluation.sweep import Sweep, nominal_beam_doses, sweep
from ..modes import MODES
from ..modes.base import Setting
from ..toolkit.anatomy import outer_contours, structure_on
from ..toolkit.case import Case, position_of
from ..toolkit.progress import progress_bar
from ..toolkit.scenarios.models import scenario_set

logger = logging.getLogger(__name__)

USUAL_COVERAGE_PERCENT = 95.0

_D98 = Index("D", 98)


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
        grid: Grid,
        prescriptions_gy: dict[str, float | None],
        goals: Sequence[str],
        planned: Sequence[str],
    ) -> None:
        """`prescriptions_gy` begins with the main target; `planned` structures have objectives."""
        self._case, self._prescriptions = case, prescriptions_gy
        self._rbe = float(pln.prop_opt.get("rbe", 1.0))
        self._own = scenario_set(pln.mult_scen)
        self._goals: list[Goal] = [parse_goal(text, prescriptions_gy) for text in goals]
        everything = {voi.name: structure_on(case.cst, voi, grid) for voi in case.cst.vois}
        self._structures = {name: s for name, s in everything.items() if len(s.voxels)}
        main = next(iter(prescriptions_gy))
        asked = [main, *(goal.structure for goal in self._goals)]
        if lost := [name for name in asked if name not in self._structures]:
            raise InputError(
                f"Structure {lost[0]!r} has no voxel on the dose grid; use a finer grid."
            )
        if lost := [name for name in everything if name not in self._structures]:
            notify(f"Not evaluated, for want of a voxel on the dose grid: {', '.join(lost)}.")
        self._main = self._structures[main]
        self._outer = [voi.name for voi in outer_contours(case.cst)]
        shown = [*asked[:1], *(planned or everything), *asked, *self._outer]
        self._shown = [name for name in dict.fromkeys(shown) if name in self._structures]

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
        source: DoseSource,
        stf: SteeringInformation,
        plans: Mapping[str, Finished],
        scenarios: Sequence[Scenario],
        settings: dict[str, Any],
        coverage_gy: float | None = None,
    ) -> Results:
        """Evaluate the plans, each scaled to a worst-scenario D98 of `coverage_gy` if given."""
        weights = np.array([plan.weights for plan in plans.values()])
        scales = np.ones(len(plans))
        logger.info("Evaluating in %d scenarios", len(scenarios))
        if coverage_gy:
            found = self._sweep(source, weights, scenarios, {self._main: {"D98": _D98}})
            worst = found.indices[self._main.name]["D98"].min(axis=1)
            if not (worst > 0).all():
                raise InputError(
                    "A plan leaves the target without dose in a scenario, so no scaling covers it."
                )
            scales = coverage_gy / worst
        weights *= scales[:, None]

        regions = self._regions()
        wanted = {structure: self._indices(name) for name, structure in self._structures.items()}
        wanted |= {region: {"mean": Index("mean")} for region in regions if len(region.voxels)}
        found = self._sweep(source, weights, scenarios, wanted)
        beam_doses = nominal_beam_doses(source, self._rbe * weights)
        shown_scenarios = _weight_scenarios(self._own)

        def integral(n: int, region: Structure) -> Floats:
            if not len(region.voxels):
                return np.zeros(len(scenarios))
            return (
                found.indices[region.name]["mean"][n] * region.volume * source.grid.voxel_cc / 1000
            )

        results = {
            name: PlanResult(
                weights=weights[n],
                scale=float(plan.scale * scales[n]),
                solve=plan.solve,
                history=plan.history,
                indices={
                    s: {k: v[n] for k, v in found.indices[s].items()} for s in self._structures
                },
                dvhs={s: found.dvhs[s][n] for s in self._structures},
                integral_gy_l=integral(n, regions[0]),
                integral_outside_gy_l=integral(n, regions[1]),
                beam_doses=beam_doses[n],
                minimum=found.minimum[n].reshape(source.grid.shape),
                maximum=found.maximum[n].reshape(source.grid.shape),
                d98_of_minimum={
                    s.name: _D98.of(np.sort(found.minimum[n, s.voxels]), 0)
                    for s in self._structures.values()
                    if s.is_target
                },
                margin_weights=self._margin_weights(name, source, shown_scenarios),
            )
            for n, (name, plan) in enumerate(plans.items())
        }
        own = set(self._own.scenarios)
        return Results(
            plans=results,
            scenarios=tuple(scenarios),
            optimised=np.array([scenario in own for scenario in scenarios]),
            grid=source.grid,
            case_name=self._case.name,
            ct_image=self._case.ct.cube_hu,
            structures=self._structures,
            shown=self._shown,
            outer=self._outer,
            prescriptions_gy=self._prescriptions,
            goals=self._goals,
            beam_labels=[self._label(beam) for beam in stf.beams],
            weight_scenarios=[self._own.scenarios[s] for s in shown_scenarios],
            rbe=self._rbe,
            settings=settings,
        )

    def _sweep(
        self,
        source: DoseSource,
        weights: Floats,
        scenarios: Sequence[Scenario],
        wanted: Mapping[Structure, Any],
    ) -> Sweep:
        with progress_bar(ProgressReporter(), "Evaluating") as advance:
            return sweep(source, self._rbe * weights, scenarios, wanted, advance)

    def _indices(self, name: str) -> dict[str, Index]:
        asked = {goal.label: goal.index for goal in self._goals if goal.structure == name}
        return standard_indices(self._prescriptions[name]) | asked

    def _regions(self) -> list[Structure]:
        """Return the patient, and the patient less the targets, under unused names."""
        parts = [
            s for name, s in self._structures.items() if name in self._outer or not self._outer
        ]
        patient = np.any([part.cube() for part in parts], axis=0)
        targets = np.any([s.cube() for s in self._structures.values() if s.is_target], axis=0)
        unused = "#" * max(map(len, self._structures))
        return [
            Structure.from_cube(unused + name, False, self._main.grid, cube)
            for name, cube in (("patient", patient), ("outside", patient & ~targets))
        ]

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
