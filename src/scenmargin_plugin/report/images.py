"""The tables of a run on several images."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..evaluation.results import Results
from .tables import aligned

INTERPLAY = (
    "Each image gets the whole plan. Interplay of motion with the spots' timing is not modelled."
)


class Table(NamedTuple):
    title: str
    #: The first is the heading.
    rows: list[list[str]]


def image_tables(results: Results) -> list[Table]:
    return [*_verdicts(results), _matches(results)] if results.images else []


def images_text(results: Results) -> str:
    tables = [
        f"{aligned([[table.title]])}\n{aligned(table.rows)}" for table in image_tables(results)
    ]
    return "\n\n".join([*tables, INTERPLAY])


def _names(results: Results) -> list[str]:
    names = ["Planning CT", *(image["name"] for image in results.images)]
    return [f"{number} {name}" for number, name in enumerate(names)]


def _verdicts(results: Results) -> Iterator[Table]:
    """A goal for the nominal dose takes each image's own, and any other its worst scenario."""
    main, goals = results.shown[0], results.goals

    def cells(values: list[float]) -> list[str]:
        return [
            f"{value:.2f} {'met' if goal.passes(value) else 'MISSED'}"
            for goal, value in zip(goals, values, strict=True)
        ]

    for name, plan in results.plans.items():
        rows = [["Image", f"{main} D98 with no other error", *(goal.text for goal in goals)]]
        for number, image in enumerate(_names(results)):
            own = results.on_image(number)
            series = [plan.indices[goal.structure][goal.label][own] for goal in goals]
            values = [
                goal.worst(found[: 1 if goal.basis == "nominal" else None])
                for goal, found in zip(goals, series, strict=True)
            ]
            rows.append([image, f"{plan.indices[main]['D98'][own][0]:.2f}", *cells(values)])
        if summed := plan.accumulated_indices:
            values = [summed[goal.structure][goal.label] for goal in goals]
            label = f"Accumulated over {results.n_phases} phases, with no other error"
            rows.append([label, f"{summed[main]['D98']:.2f}", *cells(values)])
        yield Table(f"{name} on each image; doses in {results.dose_unit}", rows)


def _matches(results: Results) -> Table:
    rows = [["Image", "Least overlap of contours", "Of tissue", "Folded (%)", *results.beam_labels]]
    for name, image in zip(_names(results)[1:], results.images, strict=True):
        depths = [
            "{:+z.1f} ({:+z.1f} to {:+z.1f})".format(*own) for own in image["depth_changes_mm"]
        ]
        figures = f"{image['tissue_overlap']:.3f}", f"{100 * image['folded']:.2f}"
        rows.append([name, _least_overlap(image, results), *figures, *depths])
    title = (
        "Registration (Dice), and the target's change in water-equivalent depth in mm: mean "
        "(5th to 95th percentile)"
    )
    return Table(title, rows)


def _least_overlap(image: Mapping[str, Any], results: Results) -> str:
    shown = [
        (overlap, name) for name, overlap in image["overlaps"].items() if name in results.shown
    ]
    return "{:.2f}, {}".format(*min(shown)) if shown else "all are carried"
