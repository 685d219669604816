"""What the final calculation has found."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

import numpy as np
import SimpleITK as sitk

from ..model.geometry import GridStructure, VoxelGrid
from ..model.goals.goal import Goal, Readings
from ..model.goals.indices import LET_UNIT, standard_indices
from ..model.scenarios import Scenario, unmoved_among
from ..runtime.arrays import Floats, Mask
from ..settings.upgrades import PAPERS_ENGINES
from ..solver.driver import SolveRecord
from ..study.beam_choice import BeamChoice
from ..study.imported import OriginalDose, disagrees
from ..study.study import RunKind
from .agreement import Agreement
from .courses import Courses, interval

INTERPLAY = (
    "Each image gets the whole plan. Interplay of motion with the spots' timing is not modelled."
)


class Cube(NamedTuple):
    """How the report shows a cube. An empty unit stands for that of the dose."""

    title: str
    caption: str = ""
    unit: str = ""


#: The cubes of a `PlanResult`. Each is a file and a kind of plot; with a caption, also a figure.
CUBES = {
    "dose": Cube("Nominal dose"),
    "minimum": Cube("Voxelwise minimum", "Each voxel's lowest dose, on the nominal dose's scale."),
    "maximum": Cube("Voxelwise maximum"),
    "accumulated": Cube("Accumulated dose", f"The phases' mean, on the planning CT. {INTERPLAY}"),
    "pencil_beam_dose": Cube("Pencil beam"),
    "let": Cube(
        "LET",
        "The dose-averaged LET, where the dose is at least 10 % of the prescription.",
        f"LETd ({LET_UNIT})",
    ),
    "variable_rbe_dose": Cube(
        "Variable RBE",
        "The nominal dose under McNamara's RBE.",
        "Dose (Gy(RBE))",
    ),
}


class GoalOpinion(TypedDict):
    """What goes with a goal's value by Monte Carlo."""

    #: The same value by the pencil beam.
    pencil_beam: float
    #: False if it is estimated from other scenarios.
    simulated: bool
    #: Its standard deviation, and the most that noise has moved it, in percent of the prescription.
    error: float
    bias_percent: float


class MonteCarloRecord(TypedDict):
    #: For each scenario: False if its dose is estimated; and the protons that were run in it. Those
    #: of an estimated one are few, and serve the estimates.
    simulated: list[bool]
    protons: list[int]
    goals: list[GoalOpinion]


def _no_values() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True)
class PlanResult:
    """One plan, in every scenario. Doses are in Gy, times the RBE; cubes are indexed [z, y, x].

    Attributes
    ----------
    weights : array
        The spot weights, in millions of particles for the whole course, with `scale` applied.
    scale : float
        The factor that gave the plans equal coverage, or 1.
    solve : dict
        The objective, convergence and time of the optimisation; empty for a plan made elsewhere.
    history : array
        The objective after each iteration.
    indices : dict
        ``indices[structure][label]`` has one value for each scenario.
    dvhs : dict
        ``dvhs[structure]`` has, for each scenario, the dose at 0, 0.5, ... 100 % of the volume.
    integral_gy_l, integral_outside_gy_l : array
        The dose times the volume in each scenario: in the patient, and there outside the targets.
    beam_doses, dose, minimum, maximum : array
        The nominal dose of each beam and of all, and the voxelwise extremes over the scenarios.
    d98_of_minimum : dict
        Each target's D98 in the voxelwise minimum.
    margin_weights : array or None
        The main target's margin weights, as a cube for each of `Results.weight_scenarios`.
    extreme_dvhs : dict
        ``extreme_dvhs[structure]`` has the DVHs of the voxelwise minimum and maximum.
    hottest_gy, hottest_at_mm, hottest_in
        For each scenario: the least dose of the patient's hottest 0.1 cc, the position (x, y, z)
        of the highest dose, and the structures that hold it, the smallest first.
    extreme_indices : dict
        ``extreme_indices[structure][label]`` has the values in the voxelwise minimum and maximum.
    course_indices : dict
        ``course_indices[structure][label]`` has a value for each simulated course. It holds the
        indices that goals name.
    delivery : list of dict
        For each beam: its `spots` that have weight, their `layers`, and its `range_shifters_mm`.
        With a machine that knows MU, also its `mu` and `smallest_spot_mu` in one fraction.
    let, variable_rbe_dose : array or None
        If asked for, the nominal dose-averaged LET in keV/um, and the dose under McNamara's RBE.
    let_indices : dict
        ``let_indices[structure][label]`` has, for those two, one value for each scenario.
    accumulated : array or None
        With breathing phases, the mean of their nominal doses, each carried to the planning CT.
    accumulated_indices : dict
        ``accumulated_indices[structure][label]`` is an index of that dose.
    image_extreme_indices : dict
        As `extreme_indices`, with a row for the scenarios of each image alone.
    references : list
        Those of `Results.references` that this plan is compared with.
    monte_carlo : dict or None
        If the doses are a Monte Carlo's: which scenarios were `simulated`, and their `protons`.
    pencil_beam_dose : array or None
        Then the pencil beam's nominal dose.
    original_dose : dict or None
        For an imported plan with its RT Dose: the `files`; for each of the `beams` its `number`,
        and our `range_mm` and `output_percent` less theirs; and that dose's `indices` and `dvhs`.
    """

    weights: Floats
    scale: float
    solve: SolveRecord
    history: Floats
    indices: dict[str, dict[str, Floats]] = field(default_factory=dict)
    dvhs: dict[str, Floats] = field(default_factory=dict)
    integral_gy_l: Floats = field(default_factory=_no_values)
    integral_outside_gy_l: Floats = field(default_factory=_no_values)
    beam_doses: Floats = field(default_factory=_no_values)
    minimum: Floats = field(default_factory=_no_values)
    maximum: Floats = field(default_factory=_no_values)
    d98_of_minimum: dict[str, float] = field(default_factory=dict)
    margin_weights: Floats | None = None
    extreme_dvhs: dict[str, Floats] = field(default_factory=dict)
    hottest_gy: Floats = field(default_factory=_no_values)
    hottest_at_mm: Floats = field(default_factory=_no_values)
    hottest_in: list[list[str]] = field(default_factory=list)
    extreme_indices: dict[str, dict[str, Floats]] = field(default_factory=dict)
    course_indices: dict[str, dict[str, Floats]] = field(default_factory=dict)
    delivery: list[dict[str, Any]] = field(default_factory=list)
    let: Floats | None = None
    variable_rbe_dose: Floats | None = None
    let_indices: dict[str, dict[str, Floats]] = field(default_factory=dict)
    accumulated: Floats | None = None
    accumulated_indices: dict[str, dict[str, float]] = field(default_factory=dict)
    image_extreme_indices: dict[str, dict[str, Floats]] = field(default_factory=dict)
    references: list[Agreement] = field(default_factory=list)
    monte_carlo: MonteCarloRecord | None = None
    pencil_beam_dose: Floats | None = None
    original_dose: OriginalDose | None = None

    @property
    def is_judged(self) -> bool:
        """False if the plan's own dose shows that ours is not that of its machine."""
        return not (self.original_dose and any(map(disagrees, self.original_dose["beams"])))

    @property
    def dose(self) -> Floats:
        return self.beam_doses.sum(axis=0)

    def dose_by(self, scenario: int) -> str:
        """Say how the dose of the scenario with this number was found.

        Examples
        --------
        >>> results.plans["scenario_margin"].dose_by(0)
        'pencil beam'
        """
        if not self.monte_carlo:
            return "pencil beam"
        return "simulated" if self.monte_carlo["simulated"][scenario] else "estimated"


@dataclass(frozen=True)
class Measurements:
    """Plans evaluated on the same scenarios.

    Attributes
    ----------
    plans : dict of PlanResult
        By mode.
    scenarios : tuple
        Each has `iso_shift_mm`, `range_rel`, `range_abs_mm`, `rotation_deg`, `random_mm` and
        `image`, which is 0 for the planning CT. The nominal one is first.
    optimised : array of bool
        Which scenarios belong to the model that the plans were made with.
    grid
        The grid of the cubes, with `size`, `spacing_mm` and `origin_mm` in (x, y, z).
    notices : list of str
        What the run warned about.
    volumes_cc : dict
        The volume of each structure's CT voxels.
    density_overrides : dict
        The relative stopping power that stands for the CT's in each overridden structure.
    courses
        The simulated courses, or None: their `count`, `fractions` and `seed`, and the standard
        deviations `systematic_mm`, `random_mm`, `rotation_deg` and `range_sd_percent`.
    machine : str
        The name of the machine.
    references : list
        For each reference dose: its `name`, the `pass_percent` of the gamma analysis, the
        `dose_ratio`, and on its `grid` the cubes `reference`, `difference` and `gamma`.
    images : list of dict
        For each image from number 1 on: its `name` and `is_phase`; its registration's `overlaps`,
        `tissue_overlap` and `folded` share; and for each beam the mean, the 5th and the 95th
        percentile of the main target's `depth_changes_mm`.
    n_phases : int
        How many images the accumulated dose is the mean of, or 0 if there is none.
    kind : {"plan", "comparison", "evaluation"}
    dose_levels, fall_mm
        For each level of a table in ``dose_gy``, the structure that its ceiling is judged in, or
        None; and how far that keeps from the higher levels.
    beam_choice
        What ``gantry="auto"`` has found, or None: the `chosen` set of beams, the `declined` one
        with a further beam, and what is known of all `directions`.
    """

    plans: dict[str, PlanResult]
    scenarios: tuple[Scenario, ...]
    optimised: Mask
    grid: VoxelGrid
    case_name: str
    ct_image: sitk.Image
    structures: dict[str, GridStructure]
    #: The structures that tables and figures show, the main target first.
    shown: list[str]
    outer: list[str]
    prescriptions_gy: dict[str, float | None]
    goals: list[Goal]
    beam_labels: list[str]
    weight_scenarios: list[Scenario]
    rbe: float
    settings: dict[str, Any]
    notices: list[str] = field(default_factory=list)
    volumes_cc: dict[str, float] = field(default_factory=dict)
    density_overrides: dict[str, float] = field(default_factory=dict)
    courses: Courses | None = None
    machine: str = ""
    references: list[Agreement] = field(default_factory=list)
    images: list[dict[str, Any]] = field(default_factory=list)
    n_phases: int = 0
    kind: RunKind = "evaluation"
    dose_levels: dict[str, str | None] = field(default_factory=dict)
    fall_mm: float = 0.0
    beam_choice: BeamChoice | None = None

    @property
    def main_target(self) -> str:
        return self.shown[0]

    @property
    def default_goals(self) -> bool:
        """True if no goal was given, and `goals` is the default set."""
        return bool(self.goals) and not self.settings.get("goals")

    @property
    def targets(self) -> list[str]:
        """Those that are shown, without the parts that are made for dose levels."""
        parts = set(self.dose_levels.values()) - self.dose_levels.keys()
        return [
            name for name in self.shown if self.structures[name].is_target and name not in parts
        ]

    @property
    def lower_levels(self) -> list[str]:
        """The structures in which a level below the highest has its ceiling and its hot spot."""
        doses_gy = {at: self.prescriptions_gy[at] or 0 for at in self.dose_levels.values() if at}
        return [name for name in doses_gy if doses_gy[name] < max(doses_gy.values())]

    @property
    def by_monte_carlo(self) -> bool:
        return any(plan.monte_carlo for plan in self.plans.values())

    @property
    def dose_engine(self) -> str:
        """What has calculated the doses, in words."""
        if self.by_monte_carlo:
            return "Monte Carlo"
        return (
            "the paper's model" if self.settings.get("engine") in PAPERS_ENGINES else "pencil beam"
        )

    @property
    def unplanned_targets(self) -> list[str]:
        return [n for n, one in self.structures.items() if one.is_target and n not in self.shown]

    @property
    def dose_unit(self) -> str:
        return "Gy" if self.rbe == 1 else "Gy(RBE)"

    def shown_unit(self, unit: str) -> str:
        """Return a goal's unit as it is printed, where a dose says whether it has an RBE."""
        return self.dose_unit if unit == "Gy" else unit

    def worst(self, plan: str, structure: str, label: str, among: Mask | None = None) -> float:
        """Return an index in its worst scenario, among all or the marked ones.

        That is the lowest where a goal asks for at least some value, and the highest where one
        asks for at most. Otherwise it is the highest, except for a target's coverage.

        Examples
        --------
        >>> lowest_gy = results.worst("scenario_margin", "CTV", "D98")
        """
        values = self.plans[plan].indices[structure][label]
        pick = np.min if self._is_wanted(structure, label) else np.max
        return float(pick(values if among is None else values[among]))

    def on_image(self, number: int) -> Mask:
        """Mark the scenarios of one image. The first of them has no other error.

        Examples
        --------
        >>> lowest_gy = results.worst("scenario_margin", "CTV", "D98", among=results.on_image(0))
        """
        return np.array([scenario.image == number for scenario in self.scenarios])

    def _is_wanted(self, structure: str, label: str) -> bool:
        goals = [g for g in self.goals if (g.structure, g.label) == (structure, label)]
        if len({goal.at_least for goal in goals}) == 1:
            return goals[0].at_least
        prescription = self.prescriptions_gy[structure]
        index = goals[0].index if goals else standard_indices(prescription).get(label)
        if index is None:  # A dose level's hot spot.
            return False
        return self.structures[structure].is_target and not index.measures_excess(prescription)

    def goal_results(self, plan: str) -> list[dict[str, Any]]:
        """Return for each goal whether it is `met`, and the `value` of what it is `judged_on`.

        Also its `nominal` and `worst` values, the scenarios' `share_passing`, and with simulated
        courses its `probability` and the 95 % `interval` of that. With a Monte Carlo, also the
        `pencil_beam`'s value, whether the value is `simulated`, its `error` and its `bias_percent`.
        An imported plan whose own dose disagrees with ours gets no verdict: `met` is None.

        Examples
        --------
        >>> missed = [goal for goal in results.goal_results("scenario_margin") if not goal["met"]]
        """
        unmoved = unmoved_among(self.scenarios)
        outcomes = [_outcome(goal, self.plans[plan], unmoved) for goal in self.goals]
        if record := self.plans[plan].monte_carlo:
            return [
                {**outcome, **more} for outcome, more in zip(outcomes, record["goals"], strict=True)
            ]
        return outcomes


def readings_of(goal: Goal, plan: PlanResult) -> Readings:
    name, label = goal.structure, goal.label
    if goal.index.reads_let:
        return Readings(plan.let_indices[name][label])
    courses = plan.course_indices.get(name, {}).get(label)
    return Readings(plan.indices[name][label], plan.extreme_indices[name][label], courses)


def _outcome(goal: Goal, plan: PlanResult, unmoved: list[int]) -> dict[str, Any]:
    values, _, courses, _ = readings = readings_of(goal, plan)
    value = goal.value(readings._replace(unmoved=unmoved))
    outcome = {
        "goal": goal.text,
        "unit": goal.unit,
        "limit": goal.limit,
        "judged_on": goal.basis,
        "value": value,
        "met": bool(goal.passes(value)) if plan.is_judged else None,
        "nominal": float(values[0]),
        "worst": goal.worst(values),
        "share_passing": goal.share_passing(values),
    }
    if courses is None:
        return outcome | {"probability": None, "interval": None}
    passed = int(goal.passes(courses).sum())
    return outcome | {
        "probability": passed / len(courses),
        "interval": list(interval(passed, len(courses))),
    }


def hot_spot_place(plan: PlanResult, scenario: int) -> str:
    return f"in {plan.hottest_in[scenario][0]} at ({position_text(plan, scenario)}) mm"


def position_text(plan: PlanResult, scenario: int) -> str:
    return ", ".join(str(round(mm)) for mm in plan.hottest_at_mm[scenario])
