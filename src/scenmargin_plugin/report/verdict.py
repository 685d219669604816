"""The answer: which goals each plan meets, and how the plans differ."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..evaluation.agreement import Agreement
from ..evaluation.courses import Courses
from ..evaluation.results import Measurements
from ..model.goals.goal import Goal
from ..runtime.arrays import Floats
from ..text.files import printable
from ..text.messages import counted, rounded
from .original_dose import no_verdict, original_dose_notes
from .tables import aligned

#: Plans whose worst D98 differs by less than this share of the prescription cover alike.
_ALIKE = 0.005
_WORDS = {True: "met", False: "MISSED", None: "not judged"}


class GoalCell(NamedTuple):
    """One goal in one plan."""

    #: None where there is no verdict.
    met: bool | None
    value: str
    #: What else is known of it, such as its probability, by heading.
    details: dict[str, str]


class Verdict(NamedTuple):
    heading: str
    sentence: str
    #: Each goal, what it is judged on, and how each plan fares.
    rows: list[tuple[str, str, list[GoalCell]]]
    notes: list[str]

    @classmethod
    def of(cls, results: Measurements) -> "Verdict":
        outcomes = {name: results.goal_results(name) for name in results.plans}
        rows = [
            (
                goal.text,
                _basis(goal, results),
                [_judged(goal, goals[n], results, name) for name, goals in outcomes.items()],
            )
            for n, goal in enumerate(results.goals)
        ]
        notes = [*_defaults(results)]
        notes += [
            f"{part} is the part of {name} over {results.fall_mm:g} mm from higher levels."
            for name, part in results.dose_levels.items()
            if part not in (name, None)
        ]
        notes += [_monte_carlo(results)] if results.by_monte_carlo else []
        notes += [_courses(results.courses)] if results.courses else []
        notes += _prices(results)
        notes += original_dose_notes(results)
        notes += map(agreement_text, results.references)
        judged = {name: goals for name, goals in outcomes.items() if results.plans[name].is_judged}
        sentences = [
            *no_verdict(results),
            _sentence(results, judged) if judged else "",
            _left_out(results),
        ]
        return cls(_heading(results), " ".join(filter(None, sentences)), rows, notes)


def verdict_text(results: Measurements) -> str:
    heading, sentence, rows, notes = Verdict.of(results)
    table = [["Goal", "Judged on", *results.plans]]
    for goal, basis, cells in rows:
        table.append([goal, basis, *(f"{c.value} {_WORDS[c.met]}" for c in cells)])
        keys = dict.fromkeys(key for cell in cells for key in cell.details)
        table += (["", key, *(cell.details.get(key, "") for cell in cells)] for key in keys)
    words = [textwrap.fill(printable(text), 100) for text in (*notes, sentence)]
    return "\n".join([heading, *[aligned(table, left=2)] * bool(rows), *words])


def agreement_text(found: Agreement) -> str:
    beams = f"beam {_listed(list(map(str, found.beams)))}" if found.beams else "all beams"
    kind = "physical" if found.rbe == 1 else f"RBE {found.rbe:g}"
    # Rounded down, so that 100 % means every point.
    passing = math.floor(10 * found.pass_percent) / 10
    return (
        f"Against {found.name} ({beams}, {kind}), {passing:.1f} % of the points pass at "
        f"{found.percent:g} % and {found.distance_mm:g} mm. Where its dose is high, {found.plan} "
        f"gives {100 * found.dose_ratio:.1f} % of it."
    )


def shortfall(outcome: dict[str, Any], results: Measurements) -> str:
    gap = abs(outcome["value"] - outcome["limit"])
    return f"by {rounded(gap)} {results.shown_unit(outcome['unit'])}"


def _heading(results: Measurements) -> str:
    heading = f"Verdict by {results.dose_engine}"
    if results.dose_engine == "pencil beam" and results.settings.get("radiation") == "protons":
        return f"{heading}: a quick look, which can put a D98 several percent too high"
    return heading


def _defaults(results: Measurements) -> Iterator[str]:
    if results.default_goals:
        yield "No goals were given, so these are the default ones."
    elif kept := [goal.text for goal in results.goals[len(results.settings.get("goals") or ()) :]]:
        yield f"These default goals are kept beside yours: {_listed(kept)}."


def _left_out(results: Measurements) -> str:
    if not (names := results.unplanned_targets):
        return ""
    subject = f"targets {_listed(names)} are" if names[1:] else f"target {names[0]} is"
    state = "planned for" if any(plan.solve for plan in results.plans.values()) else "judged"
    return f"The {subject} not {state}; dose_gy gives each target a dose."


def _basis(goal: Goal, results: Measurements) -> str:
    return {
        "worst": f"worst of {counted(len(results.scenarios), 'scenario')}",
        "nominal": f"nominal dose{' on every image' * bool(results.images)}",
        "vwmin": "voxelwise minimum",
        "vwmax": "voxelwise maximum",
        "courses": f"{100 * goal.probability:g} % of the courses",
    }[goal.basis]


def _judged(goal: Goal, outcome: dict[str, Any], results: Measurements, plan: str) -> GoalCell:
    unit, details = results.shown_unit(outcome["unit"]), {}
    if results.by_monte_carlo:
        how, other = "simulated" if outcome["simulated"] else "estimated", outcome["pencil_beam"]
        # Rounded up, so that no error is 0.
        details["Monte Carlo"] = f"± {max(math.ceil(100 * outcome['error']), 1) / 100:.2f}, {how}"
        word = "" if outcome["met"] is None else " met" if goal.passes(other) else " missed"
        details["pencil beam"] = f"{other:.2f} {unit}{word}"
    original = results.plans[plan].original_dose
    if (
        original
        and (theirs := original["indices"].get(goal.structure, {}).get(goal.label)) is not None
    ):
        details["nominal"] = f"{outcome['nominal']:.2f} {unit}"
        details["its own dose"] = (
            f"{theirs:.2f} {unit} {'met' if goal.passes(theirs) else 'missed'}"
        )
    if outcome["probability"] is not None:
        # Rounded so that 100 % means all, and the interval is never too narrow.
        low, high = (1000 * end for end in outcome["interval"])
        share = math.floor(1000 * outcome["probability"] + 1e-9) / 10
        interval = f"{math.floor(low) / 10:g} to {math.ceil(high) / 10:g}"
        details["probability"] = f"{share:.1f} % ({interval})"
    return GoalCell(outcome["met"], f"{outcome['value']:.2f} {unit}", details)


def _prices(results: Measurements) -> Iterator[str]:
    """Say for each plan that has just met its goals what they cost."""
    if results.kind == "evaluation" or not results.settings.get("meet_goals"):
        return
    for name, plan in results.plans.items():
        prices = plan.solve.get("search", {}).get("prices", {})
        binding = [
            f"{prices[goal.text]:.2f} for {goal.text}"
            + (", by the keV/µm" if goal.index.quantity == "let" else "")
            for goal in results.goals
            if prices.get(goal.text)
        ]
        # Beside a missed goal, a multiplier also pays for holding that back.
        if binding and all(outcome["met"] for outcome in results.goal_results(name)):
            yield f"What a Gy of a limit costs {name}, in Gy L: {'; '.join(binding)}."


def _monte_carlo(results: Measurements) -> str:
    records = [plan.monte_carlo for plan in results.plans.values() if plan.monte_carlo]
    counts = [sum(map(bool, record["protons"])) for record in records]
    millions = [sum(record["protons"]) / 1e6 for record in records]
    text = (
        f"± is one standard deviation. The Monte Carlo ran {_span(millions)} million protons in "
        f"{_span(counts)} of the {len(results.scenarios)} scenarios"
    )
    text += "." if min(counts) == len(results.scenarios) else ", and the others are estimated."
    return text + (" Probabilities are estimates." if results.courses else "")


def _span(values: Sequence[float]) -> str:
    ends = (f"{end:.2g}" if end < 10 else f"{end:.0f}" for end in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))


def _courses(courses: Courses) -> str:
    def sizes(values: tuple[float, ...]) -> str:
        return ", ".join(f"{size:.3g}" for size in (values if len(set(values)) > 1 else values[:1]))

    return (
        f"Probabilities, with 95 % confidence intervals, are of {courses.count:,} courses of "
        f"{counted(courses.fractions, 'fraction')}. Their errors' standard deviations: systematic "
        f"{sizes(courses.systematic_mm)} mm, random {courses.random_mm:.3g} mm, rotation "
        f"{sizes(courses.rotation_deg)}°, range {courses.range_sd_percent:.3g} %"
        + (f" and {courses.range_sd_mm:.3g} mm." if courses.range_sd_mm else ".")
    )


def _sentence(results: Measurements, outcomes: dict[str, list[dict[str, Any]]]) -> str:
    main, unit = results.main_target, results.dose_unit
    d98: dict[str, Floats] = {
        name: p.indices[main]["D98"] for name, p in results.plans.items() if name in outcomes
    }
    if len(outcomes) == 1:
        ((name, judged),) = outcomes.items()
        missed = [f"{o['goal']} {shortfall(o, results)}" for o in judged if not o["met"]]
        which = _listed(missed) if len(missed) < 4 else f"{len(missed)} of {len(judged)} goals"
        goals = f"misses {which}" if missed else "meets every goal" if judged else "has no goals"
        return (
            f"{name if len(results.plans) > 1 else 'The plan'} {goals}; under errors, the D98 of "
            f"{main} goes from {d98[name][0]:#.3g} to {d98[name].min():#.3g} {unit} at worst."
        )
    passing = [name for name, goals in outcomes.items() if all(o["met"] for o in goals)]
    opening = "No plan meets every goal"
    if len(passing) == len(outcomes):
        opening = "All plans meet every goal" if results.goals else "There are no goals"
    elif len(passing) > len(failing := [name for name in outcomes if name not in passing]):
        opening = f"All plans but {_listed(failing)} meet every goal"
    elif passing:
        opening = f"Only {_listed(passing)} meet{'s' if len(passing) == 1 else ''} every goal"
    worst = {name: float(values.min()) for name, values in d98.items()}
    coverage = f"{opening}; {_coverage(results, worst)}"
    # Less dose is no merit in a plan that misses a goal which others meet.
    if len(passing) in (0, len(outcomes)):
        return f"{coverage}, and {_sparing(results, list(outcomes))}."
    if len(passing) == 1:
        return f"{coverage}."
    return f"{coverage}. Of those that meet the goals, {_sparing(results, passing)}."


def _coverage(results: Measurements, worst: dict[str, float]) -> str:
    main, ranked = results.main_target, sorted(worst, key=worst.__getitem__)
    least, most = worst[ranked[0]], worst[ranked[-1]]
    alike = _ALIKE * (results.prescriptions_gy[main] or most)
    if most - least <= alike:
        return f"the plans cover {main} alike in the worst scenario"
    if most - worst[ranked[-2]] <= alike:
        return (
            f"{ranked[0]} covers {main} least in the worst scenario (D98 {least:#.3g} "
            f"{results.dose_unit}, against {most:#.3g} at best)"
        )
    return (
        f"{ranked[-1]} covers {main} best in the worst scenario (D98 {most:#.3g} "
        f"{results.dose_unit}, against {least:#.3g} for {ranked[0]})"
    )


def _sparing(results: Measurements, plans: list[str]) -> str:
    tissue = {name: float(results.plans[name].integral_outside_gy_l[0]) for name in plans}
    ranked = sorted(tissue, key=tissue.__getitem__)
    saved = 100 * (1 - tissue[ranked[0]] / tissue[ranked[-1]]) if tissue[ranked[-1]] else 0
    if saved < 1:
        return "all give healthy tissue the same dose"
    return f"{ranked[0]} gives healthy tissue the least dose, {saved:.0f} % below {ranked[-1]}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
