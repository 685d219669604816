"""Evaluating finished plans on shared scenarios."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from pyRadPlan import Plan, SteeringInformation

from ..beams.position import to_room
from ..cases.overrides import described
from ..core.arrays import Floats
from ..core.memory import require_memory
from ..core.messages import InputError, notify
from ..core.sampling import ROUNDS
from ..core.scenarios import Scenario, ScenarioSet
from ..dose.operator import DoseSource
from ..evaluation.goal_syntax import parse_goal
from ..evaluation.goals import Goal
from ..evaluation.indices import Index, standard_indices
from ..evaluation.results import PlanResult, Results
from ..images.image import Series
from ..modes import MODES
from ..modes.base import Setting
from ..runs.export import Sources
from ..toolkit.anatomy import voxel_grid
from ..toolkit.case import Case, position_of
from ..toolkit.density import override_values
from ..toolkit.density_checks import mention_doubtful_densities
from ..toolkit.engines.choice import final_engine_for
from ..toolkit.images import scenarios_of, series_of
from ..toolkit.machines.plans import machine_behind
from .courses import Simulation, courses_for
from .delivery import Delivering
from .gauge import Gauge, cost_gauge
from .let import LetReader
from .matching import check_image_settings, matched_images
from .meter import Meter
from .other_images import OtherImages
from .reading import Anatomy, View
from .references import References
from .settings import USUAL_COVERAGE_PERCENT, Settings
from .slips import mention_contradictions, mention_odd_goals

logger = logging.getLogger(__name__)

DEFAULT_GOALS = ("D98 >= 95%", "D2 <= 107%")

#: One plan's cubes, and what calculating a voxel of the patient takes.
_BYTES_PER_VOXEL, _BYTES_PER_POINT = 24, 200


@dataclass(frozen=True)
class Finished:
    """The outcome of one optimisation."""

    weights: Floats
    solve: dict[str, Any] = field(default_factory=dict)
    history: Floats = field(default_factory=lambda: np.zeros(0))
    scale: float = 1.0


def read_goals(texts: Sequence[str], prescriptions_gy: Mapping[str, float | None]) -> list[Goal]:
    """Read the goals. With none, the main target gets the default ones, if it has a dose."""
    main, dose_gy = next(iter(prescriptions_gy.items()))
    if texts or not dose_gy:
        return [parse_goal(text, prescriptions_gy) for text in texts]
    return [
        replace(
            parse_goal(f"it {clause}", {"it": dose_gy}), text=f"{main} {clause}", structure=main
        )
        for clause in DEFAULT_GOALS
    ]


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
        course_settings: Mapping[str, Any],
        reading: Settings,
        references: References | None = None,
    ) -> None:
        """`prescriptions_gy` begins with the main target; `planned` structures have objectives.

        Of `reading`, only the settings for LET count.
        """
        self._pln, self._references = pln, references
        self._case, self._prescriptions = case, prescriptions_gy
        self._rbe = float(pln.prop_opt.get("rbe", 1.0))
        self._own, self._series, self._eval_mm = scenarios_of(pln), series_of(pln), eval_mm
        self.goals, self._default_goals = read_goals(goals, prescriptions_gy), not goals
        courses = courses_for(course_settings, pln, self.goals)
        self._simulation = courses and Simulation(courses, case, pln, eval_mm)
        self._engine = final_engine_for(pln)
        self.route = self._engine.final_route(case.ct, eval_mm)
        self.anatomy = anatomy = Anatomy(case.cst, planned)
        self._let = None
        #: The spots that were last read, and their source.
        self._source: tuple[SteeringInformation, DoseSource] | None = None
        if reading.let or reading.alpha_beta_gy is not None:
            self._let = LetReader(case, pln, anatomy, eval_mm, reading.alpha_beta_gy)
        grid = voxel_grid(self.route.grid)
        require_memory(
            _BYTES_PER_VOXEL * grid.n_voxels
            + _BYTES_PER_POINT * anatomy.patient.volume_cc / grid.voxel_cc,
            f"Doses on the {eval_mm:g} mm grid",
            "Use a larger eval_mm.",
        )
        main = next(iter(prescriptions_gy))
        asked = [main, *(goal.structure for goal in self.goals)]
        if empty := [name for name in asked if name in anatomy.empty]:
            raise InputError(f"Structure {empty[0]!r} is empty.")
        if anatomy.empty:
            notify(f"Not evaluated, because they are empty: {', '.join(anatomy.empty)}.")
        self._volumes_cc = {name: region.volume_cc for name, region in anatomy.regions.items()}
        physical_ions = self._rbe == 1 and pln.radiation_mode != "photons"
        mention_odd_goals(self.goals, prescriptions_gy, self._volumes_cc, physical_ions)
        mention_contradictions(self.goals, anatomy.regions)
        self._dose_settings = pln.prop_dose_calc
        self._overrides = override_values(case.ct, self._dose_settings, pln.radiation_mode)
        if self._overrides:
            notify(f"Density overrides, relative to water: {described(self._overrides)}.")
        self._main = anatomy.on_grid(main, self.route)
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
                f"Equal or matched coverage must be above 0 and at most 200 %, not {percent:g}."
            )
        if not (prescription := self._prescriptions[self._main.name]):
            raise InputError("Equal or matched coverage needs a prescription; give dose_gy.")
        return percent / 100 * prescription

    def gauges(
        self, goals: Sequence[Goal], stf: SteeringInformation, scenarios: Sequence[Scenario]
    ) -> tuple[Gauge, Gauge]:
        """Return what reads some goals at few points, and what reads them as `run` will."""
        chances, reader = [goal for goal in goals if goal.basis == "courses"], None
        if chances and self._simulation:
            reader = self._simulation.reader(self.anatomy, stf, chances)
        quick = (view._replace(density=ROUNDS) for view in self._views(stf, scenarios))
        final = self._views(stf, scenarios)
        return Gauge(goals, quick, self._rbe, reader), Gauge(goals, final, self._rbe, reader)

    def coverage_gauge(
        self, stf: SteeringInformation, scenarios: Sequence[Scenario]
    ) -> Callable[[Floats], list[float]]:
        """Return what reads the main target's worst D98 in percent, and what that costs."""
        doses_gy = self._prescriptions
        goal, whole_gy = read_goals([], doses_gy)[0], doses_gy[self._main.name] or 0
        highest_gy = max(doses_gy[name] or 0 for name in self.anatomy.target_names)
        planning = next(views := self._views(stf, scenarios))
        d98 = Gauge([goal], chain([planning], views), self._rbe, None)
        optimised = [scenario for scenario in self._own.with_nominal if not scenario.image]
        costs = cost_gauge(planning._replace(scenarios=optimised), self._rbe)

        def read(weights: Floats) -> list[float]:
            tissue_gy_l, hot_gy = costs(weights)
            return [100 * d98(weights)[0] / whole_gy, tissue_gy_l, hot_gy / highest_gy]

        return read

    def run(
        self,
        stf: SteeringInformation,
        plans: Mapping[str, Finished],
        scenarios: Sequence[Scenario],
        settings: dict[str, Any],
        coverage_gy: float | None = None,
    ) -> Results:
        """Evaluate the plans, each scaled to a worst-scenario D98 of `coverage_gy` if given."""
        listed = images.crossed(scenarios) if (images := self.other_images(stf)) else scenarios
        logger.info("Evaluating in %d scenarios", len(listed))
        case, anatomy = self._case, self.anatomy
        source = (planning := next(views := self._views(stf, scenarios))).source
        if self.route.free:
            mention_doubtful_densities(case.ct, case.cst, stf, self._dose_settings)
        if self.route.free and not self.route.tables:
            notify(
                f"Without beam tables, the final calculation runs on the {self.route.step_mm:g} "
                "mm grid of eval_mm, and indices are only as fine as that. It can take minutes for "
                "each scenario."
            )
        meter = Meter(planning, self._rbe)
        weights = np.array([plan.weights for plan in plans.values()])
        scales: Floats = np.ones(len(plans))
        if coverage_gy:
            meters = chain([meter], (Meter(view, self._rbe) for view in views))
            worst = [own.worst_d98(self._main.name, weights) for own in meters]
            scales = coverage_gy / np.min(worst, axis=0)
        machine = machine_behind(stf, self._pln)
        delivering = Delivering(stf, machine, self._pln.num_of_fractions)
        for own, scale, (name, plan) in zip(weights, scales, plans.items(), strict=True):
            own[:] = delivering.deliverable(name, scale * own, scale * plan.scale != 1)
        labels = {name: self._indices(name) for name in anatomy.regions}
        if images:
            elsewhere = partial(images.measure, labels, weights, listed)
            found = meter.measure(labels, weights, elsewhere, images.own_share)
        else:
            found = meter.measure(labels, weights)

        in_courses = self._course_indices(stf, weights)

        shown_scenarios, own = _weight_scenarios(self._own), set(self._own.with_nominal)
        structures = {name: anatomy.on_grid(name, self.route) for name in anatomy.regions}
        made = {
            name: PlanResult(
                weights=weights[n],
                scale=float(plan.scale * scales[n]),
                solve=plan.solve,
                history=plan.history,
                margin_weights=self._margin_weights(name, source, shown_scenarios),
                course_indices=in_courses[n],
                delivery=delivering.account(weights[n]),
                **found[n],
            )
            for n, (name, plan) in enumerate(plans.items())
        }
        results = Results(
            plans=made,
            scenarios=tuple(listed),
            optimised=np.array([scenario in own for scenario in listed]),
            grid=source.grid,
            case_name=case.name,
            ct_image=case.ct.cube_hu,
            structures=structures,
            shown=self._shown,
            outer=anatomy.outer,
            prescriptions_gy=self._prescriptions,
            goals=self.goals,
            beam_labels=[self._label(beam) for beam in stf.beams],
            weight_scenarios=[self._own.scenarios[s] for s in shown_scenarios],
            rbe=self._rbe,
            settings=settings,
            volumes_cc=self._volumes_cc,
            density_overrides=self._overrides,
            default_goals=self._default_goals and bool(self.goals),
            courses=self._simulation.courses if self._simulation else None,
            machine=machine.name,
            images=images.accounts() if images else [],
            n_phases=images.n_phases if images else 0,
        )
        if self._references:
            inside = anatomy.with_dose(self.route)
            agreements = self._references.compared(results, source, anatomy.patient, inside)
            results = replace(results, references=agreements)
        if self._let:
            results = self._let.added_to(results, stf, images.cases() if images else ())
        return results

    def add_images(self, settings: Settings) -> None:
        """Judge on the images that the settings name too, after those that were planned on."""
        check_image_settings(settings, bool(self._series.images))
        self._series += Series(share_errors=settings.share_errors)
        if settings.images:
            self._check_takes_images()
            self._series += matched_images(settings, self._case, self._main.name, self._series)

    def _check_takes_images(self) -> None:
        if not self.route.free:
            raise InputError("The paper's dose models know only the planning CT.")
        if self._simulation:
            notify("Courses are simulated on the planning CT alone.")

    def other_images(self, stf: SteeringInformation) -> OtherImages | None:
        if not self._series.images:
            return None
        self._check_takes_images()
        return OtherImages(
            self._series, self._case, self.anatomy, self._main.name, self._pln, stf, self._eval_mm
        )

    def _views(self, stf: SteeringInformation, scenarios: Sequence[Scenario]) -> Iterator[View]:
        """Yield the planning CT in some scenarios, then each other image in its share of them."""
        if self._source is None or self._source[0] is not stf:
            case = self._case
            self._source = stf, self._engine.final_source(case.ct, case.cst, stf, self.route)
        yield View(self.anatomy, self.route, self._source[1], scenarios)
        if images := self.other_images(stf):
            yield from images.views(images.crossed(scenarios))

    def sources(self, stf: SteeringInformation, plan_uids: Mapping[str, str | None]) -> Sources:
        """Return what the files of the results are made of."""
        machine = machine_behind(stf, self._pln)
        return Sources(
            self._case, stf, machine, self._engine.spot_sigmas_mm, plan_uids, series_of(self._pln)
        )

    def _course_indices(
        self, stf: SteeringInformation, weights: Floats
    ) -> list[dict[str, dict[str, Floats]]]:
        plans: list[dict[str, dict[str, Floats]]] = [{} for _ in weights]
        if self._simulation:
            logger.info("Simulating %d courses", self._simulation.courses.count)
            read = self._simulation.reader(self.anatomy, stf, self.goals)(weights)
            for goal in self.goals:
                for own, values in zip(plans, read[goal.structure, goal.index], strict=True):
                    own.setdefault(goal.structure, {})[goal.label] = values
        return plans

    def _indices(self, name: str) -> dict[str, Index]:
        asked = {goal.label: goal.index for goal in self.goals if goal.structure == name}
        return standard_indices(self._prescriptions[name]) | asked

    def _margin_weights(self, mode: str, source: DoseSource, scenarios: list[int]) -> Floats | None:
        if self._own.images.any():  # They differ from image to image, so no one picture has them.
            return None
        setting = Setting.of(self._own, source)
        weights = MODES[mode].margin_weights(self._main, setting) if mode in MODES else None
        if weights is None:
            return None
        cubes = np.full((len(scenarios), source.grid.n_voxels), np.nan, dtype=np.float32)
        cubes[:, self._main.voxels] = weights[scenarios]
        return cubes.reshape(-1, *source.grid.shape)

    def _label(self, beam: Any) -> str:
        gantry, couch = to_room(position_of(self._case.ct), beam.gantry_angle, beam.couch_angle)
        return f"gantry {gantry:g}°" + (f", couch {couch:g}°" if couch else "")


def _weight_scenarios(own: ScenarioSet) -> list[int]:
    """Return the scenarios whose weights are drawn: the nominal, and the furthest in x and y."""
    furthest = np.argmax(own.displacements_mm[:, :2], axis=0).tolist()
    return list(dict.fromkeys([0, *furthest]))
