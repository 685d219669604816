"""The study of docs/comparison.md: every way to plan, under the same goals, judged by Monte Carlo.

    python benchmarks/study.py OUT lung_113 head --data FOLDER --library FILE [--scheduler ADDRESS]

Prints a table, and draws OUT/CASE.png. Each plan is a whole command with a folder under OUT, so the
same line carries on after a kill. Remove a folder to have its plan made again.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from patients import NECK_GOALS, add_options, plan_words, scenmargin, usual_goals

import scenmargin_plugin as sm

#: A PTV is an expansion in all directions, and gets the best of these margins.
_PTV, EXTRA_MARGINS_MM = "--mode geometric_margin --directions all", (0, 2, 4, 6)

#: The arguments of the plans that are no mode alone.
PTVS = {"PTV": _PTV, "single-field PTV": f"{_PTV} --single-field"}

MARGINS = ("scenario_margin", "beam_specific_margin", "radiological_margin")
PLANS = (*PTVS, *MARGINS, "worst_case", "expected_value")

VERDICT = ["--monte-carlo", "--courses", 1000]

#: Every coverage goal here asks for this percentage of its target's dose.
COVERAGE = 95

#: A wider PTV costs dose, so it must bring a goal nearer by more than this share of its limit.
TIED_PERCENT = 1.0


class Case(NamedTuple):
    patient: str
    gantry: str
    goals: list[str]
    #: The goal whose index stands for the organs in the table.
    organ: str | None
    #: False if the Monte Carlo only judges the plans that the pencil beam has made.
    planned_by_monte_carlo: bool = True


_STEM_MEAN, _STEM_MAX = "BrainStem mean <= 25 Gy", "BrainStem D0.03cc <= 54 Gy"


def _larynx_first(dose_gy):
    goal = f"Larynx D0.1cc <= {dose_gy} Gy"
    return Case("pt_200", "50,180,310", [goal, *usual_goals("PTV70")], goal, False)


CASES = {
    "pt_200": Case("pt_200", "50,180,310", NECK_GOALS, "Esophagus mean <= 30 Gy", False),
    "pt_236": Case("pt_236", "50,180,310", NECK_GOALS, "RightParotid mean <= 20 Gy", False),
    "lung_113": Case("lung_113", "110,170", usual_goals("Tumor_c40"), None),
    "head": Case("head", "300,0,60", [*usual_goals("CTV"), _STEM_MEAN], _STEM_MEAN),
    "sarcoma": Case("sarcoma", "160,210", usual_goals("GTV_Mass_CT"), None),
    "head_conflict": Case("head", "300,0,60", [_STEM_MAX, *usual_goals("CTV")], _STEM_MAX),
    "larynx_60": _larynx_first(60),
    "larynx_45": _larynx_first(45),
}


def finished(options, folder, *words):
    """Run a command, unless its folder holds the result."""
    if not (folder / "result.json").exists():
        print(f"Making {folder} ...", file=sys.stderr)
        cluster = ["--scheduler", options.scheduler] if options.scheduler else []
        scenmargin(options, *words, *cluster, "--out", folder)
    return folder


def plan_in(folder):
    (plan,) = json.loads((folder / "result.json").read_text("utf-8"))["plans"].values()
    return plan


class Outcome(NamedTuple):
    """By how much a plan misses each goal, in percent of its limit, and what the plan costs."""

    misses: list[float]
    outside_gy_l: float

    @classmethod
    def of(cls, folder):
        plan = plan_in(folder)
        misses = [100 * abs(g["value"] / g["limit"] - 1) * (not g["met"]) for g in plan["goals"]]
        return cls(misses, plan["integral_outside_gy_l"][0])

    def beats(self, other):
        """Goals count first, in their order; then their misses; and then the dose to tissue."""
        ours, theirs = ([miss > 0 for miss in plan.misses] for plan in (self, other))
        if ours != theirs:
            return ours < theirs
        for our_miss, their_miss in zip(self.misses, other.misses, strict=True):
            if abs(our_miss - their_miss) > TIED_PERCENT:
                return our_miss < their_miss
        return self.outside_gy_l < other.outside_gy_l


def best_margin(make, margins_mm, is_enough=lambda _: False):
    """Widen a PTV for as long as that helps."""
    best_mm = margins_mm[0]
    for extra_mm in margins_mm[1:]:
        best = Outcome.of(make(best_mm))
        if is_enough(best) or not Outcome.of(make(extra_mm)).beats(best):
            break
        best_mm = extra_mm
    return best_mm


def judged(options, name, label):
    """Return what is added to a plan's margin, and the folder that holds its verdict."""
    case, arguments = CASES[name], PTVS.get(label, f"--mode {label}")
    words = [*plan_words(options, case.patient, case.goals), "--gantry", case.gantry]

    def planned(extra_mm, by="pencil_beam", more=()):
        folder = options.out.absolute() / name / label / f"{by}_{extra_mm}"
        wider = ["--extra-margin-mm", extra_mm] if extra_mm else []
        return finished(options, folder, *words, *arguments.split(), *wider, *more)

    margins_mm = EXTRA_MARGINS_MM if label in PTVS else (0,)
    extra_mm = best_margin(planned, margins_mm)
    if not case.planned_by_monte_carlo:
        folder = planned(extra_mm)
        return extra_mm, finished(options, folder / "evaluation", "evaluate", folder, *VERDICT)
    simulated = partial(planned, by="monte_carlo", more=VERDICT)
    wider_mm = [mm for mm in margins_mm if mm >= extra_mm]
    extra_mm = best_margin(simulated, wider_mm, lambda best: not any(best.misses))
    return extra_mm, simulated(extra_mm)


class Figures(NamedTuple):
    """What a verdict says of one plan. A coverage is that of the target which has the least."""

    missed: list[str]
    hottest_percent: float
    outside_gy_l: float
    worst_coverage: float
    #: One value for each course.
    coverages: np.ndarray
    organ_gy: np.ndarray | None

    @classmethod
    def of(cls, folder, organ):
        results = sm.open_run(folder)
        ((mode, plan),) = results.plans.items()
        outcomes = dict(zip(results.goals, results.goal_results(mode), strict=True))
        courses = {goal: plan.course_indices[goal.structure][goal.label] for goal in outcomes}
        floors = [goal for goal in outcomes if goal.at_least]
        return cls(
            [
                f"{goal.structure} {goal.label} by {abs(outcome['value'] - goal.limit):.1f}"
                for goal, outcome in outcomes.items()
                if not outcome["met"]
            ],
            100 * plan.hottest_gy.max() / results.prescriptions_gy[results.main_target],
            plan.integral_outside_gy_l[0],
            min(COVERAGE * outcomes[goal]["value"] / goal.limit for goal in floors),
            np.min([COVERAGE * courses[goal] / goal.limit for goal in floors], axis=0),
            next((courses[goal] for goal in courses if goal.text == organ), None),
        )


def spread(values):
    low, median, high = np.percentile(values, [5, 50, 95])
    return f"{median:.1f} ({low:.1f} to {high:.1f})"


def print_rows(name, plans):
    base = plans["worst_case"][1].outside_gy_l
    for number, (label, (extra_mm, found)) in enumerate(plans.items()):
        cells = [
            f"`{name}`" * (not number),
            f"{label} +{extra_mm} mm" if label in PTVS else f"`{label}`",
            "; ".join(found.missed) or "none",
            f"{found.hottest_percent:.0f}",
            f"{found.outside_gy_l:.1f} ({100 * (found.outside_gy_l / base - 1):+z.0f} %)",
            f"{found.worst_coverage:.1f}",
            spread(found.coverages),
            f"{100 * np.mean(found.coverages >= COVERAGE):.0f}",
            "" if found.organ_gy is None else spread(found.organ_gy),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


def picture(name, plans):
    figure, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(9, 3.2), layout="constrained")
    for label, (_, found) in plans.items():
        low, median, high = np.percentile(found.coverages, [5, 50, 95])
        left.plot([low, high], [label] * 2, color="#0072B2", linewidth=3)
        left.plot(median, label, "o", color="#0072B2")
        left.plot(found.worst_coverage, label, "x", color="#D55E00")
        right.bar_label(right.barh(label, found.outside_gy_l, 0.6, color="#999999"), fmt=" %.1f")
    legend = ["90 % of courses", "Their median", "Worst scenario"]
    figure.legend(left.lines[:3], legend, loc="outside lower center", ncols=3, frameon=False)
    left.axvline(COVERAGE, color="grey", linewidth=0.8, zorder=0)
    left.set(title=name, xlabel="Coverage (% of the prescription)")
    left.invert_yaxis()
    right.set(xlabel="Dose outside the targets (Gy(RBE) L)")
    right.margins(x=0.12)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("cases", nargs="+", choices=CASES)
    add_options(parser)
    parser.add_argument("--plans", nargs="+", choices=PLANS, default=PLANS)
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    options = parser.parse_args()
    for name in options.cases:
        verdicts = {label: judged(options, name, label) for label in options.plans}
        plans = {
            label: (extra_mm, Figures.of(folder, CASES[name].organ))
            for label, (extra_mm, folder) in verdicts.items()
        }
        print_rows(name, plans)
        picture(name, plans).savefig(options.out / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
