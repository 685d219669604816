"""The tables of a run on several images."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..evaluation.results import INTERPLAY, Measurements, PlanResult, readings_of
from ..model.goals.goal import Goal, Readings
from ..text.messages import counted
from .tables import aligned


class TitledRows(NamedTuple):
    title: str
    #: The first is the heading.
    rows: list[list[str]]


def image_tables(results: Measurements) -> list[TitledRows]:
    return [*_verdicts(results), _matches(results)] if results.images else []


def images_text(results: Measurements) -> str:
    tables = [
        f"{aligned([[table.title]])}\n{aligned(table.rows)}" for table in image_tables(results)
    ]
    return "\n\n".join([*tables, INTERPLAY])


def _names(results: Measurements) -> list[str]:
    names = ["Planning CT", *(image["name"] for image in results.images)]
    return [f"{number} {name}" for number, name in enumerate(names)]


def _verdicts(results: Measurements) -> Iterator[TitledRows]:
    main, goals = results.main_target, results.goals
    for name, plan in results.plans.items():
        rows = [["Image", f"{main} D98 with no other error", *(goal.text for goal in goals)]]
        for number, image in enumerate(_names(results)):
            d98 = plan.indices[main]["D98"][results.on_image(number)][0]
            cells = (
                _cell(goal, _on_image(goal, plan, results, number), plan.is_judged)
                for goal in goals
            )
            rows.append([image, f"{d98:.2f}", *cells])
        if summed := plan.accumulated_indices:
            label = f"Accumulated over {counted(results.n_phases, 'phase')}, with no other error"
            cells = (
                _cell(
                    goal,
                    None if goal.basis == "courses" else summed[goal.structure].get(goal.label),
                    plan.is_judged,
                )
                for goal in goals
            )
            rows.append([label, f"{summed[main]['D98']:.2f}", *cells])
        yield TitledRows(f"{name} on each image; doses in {results.dose_unit}", rows)


def _on_image(goal: Goal, plan: PlanResult, results: Measurements, number: int) -> float | None:
    """Judge a goal as if there were no other image. Courses know only the planning CT."""
    if goal.basis == "courses" and number:
        return None
    values, _, courses, _ = readings_of(goal, plan)
    by_image = plan.image_extreme_indices[goal.structure].get(goal.label)
    extremes = None if by_image is None else by_image[number]
    return goal.value(Readings(values[results.on_image(number)], extremes, courses))


def _cell(goal: Goal, value: float | None, is_judged: bool) -> str:
    if value is None:
        return "not simulated"
    return f"{value:.2f}" + is_judged * (" met" if goal.passes(value) else " MISSED")


def _matches(results: Measurements) -> TitledRows:
    rows = [["Image", "Least overlap of contours", "Of tissue", "Folded (%)", *results.beam_labels]]
    for name, image in zip(_names(results)[1:], results.images, strict=True):
        depths = [
            "{:+z.1f} ({:+z.1f} to {:+z.1f})".format(*change)
            for change in image["depth_changes_mm"]
        ]
        figures = f"{image['tissue_overlap']:.3f}", f"{100 * image['folded']:.2f}"
        rows.append([name, _least_overlap(image, results), *figures, *depths])
    title = (
        "Registration (Dice), and the target's change in water-equivalent depth in mm: mean "
        "(5th to 95th percentile)"
    )
    return TitledRows(title, rows)


def _least_overlap(image: Mapping[str, Any], results: Measurements) -> str:
    shown = [
        (overlap, name) for name, overlap in image["overlaps"].items() if name in results.shown
    ]
    return "{:.2f}, {}".format(*min(shown)) if shown else "all are carried"
