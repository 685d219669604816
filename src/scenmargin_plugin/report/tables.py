"""The tables that the terminal and the report show."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import wcwidth

from ..evaluation.readings import unit_of
from ..evaluation.results import Measurements, hot_spot_place, position_text
from ..model.hot_spots import HOT_SPOT_CC, HOT_SPOT_LABEL
from ..solver.driver import SolveRecord
from ..text.files import printable
from ..text.messages import counted, rounded


class Row(NamedTuple):
    """One line of the decision table, with a cell for each plan."""

    section: str
    label: str
    cells: list[str]
    #: Which cells are the best of the row, where there is a best.
    best: list[bool]


_GOALS = "Goals: worst value, and scenarios that pass"

_MATCHING_ROWS: dict[str, Callable[[SolveRecord], str]] = {
    "Coverage matched": lambda solve: "yes" if solve["search"]["matched"] else "NO",
    "Target priorities times": lambda solve: rounded(solve["search"]["priority_factor"]),
    "Added to the margin (mm)": lambda solve: f"{solve['search']['extra_margin_mm']:g}",
}

_DELIVERY_ROWS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "spots": ("Spots", str),
    "layers": ("Layers", str),
    "range_shifters_mm": (
        "Range shifter (mm of water)",
        lambda thicknesses: "+".join(f"{mm:g}" for mm in thicknesses),
    ),
    "mu": ("MU in a fraction", "{:.5g}".format),
    "smallest_spot_mu": ("Smallest spot (MU)", "{:.3g}".format),
}


def decision_rows(results: Measurements) -> list[Row]:
    """Return coverage, hot spot, organ doses, integral dose, LET, goals, delivery and time."""
    return [
        *_target_rows(results),
        *_organ_rows(results),
        *_let_rows(results),
        *_goal_rows(results),
        *_delivery_rows(results),
        *_solve_rows(results),
    ]


def _row(
    section: str,
    label: str,
    values: Sequence[float],
    better: Callable[[Sequence[float]], float] | None,
) -> Row:
    # Two decimals, or as many as three significant digits need.
    digits = min(max(2, 2 - math.floor(math.log10(max(values) or 1))), 7)
    cells = [f"{value:.{digits}f}" for value in values]
    top = f"{better(values):.{digits}f}" if better and len(set(cells)) > 1 else None
    return Row(section, label, cells, [cell == top for cell in cells])


def _target_rows(results: Measurements) -> Iterator[Row]:
    unit, plans = results.dose_unit, results.plans
    groups = {"optimised": results.optimised, "unseen": ~results.optimised}
    for name in results.targets:
        d98 = [plan.indices[name]["D98"] for plan in plans.values()]
        label = f"{name} D98, worst of all {len(results.scenarios)} scenarios ({unit})"
        yield _row("Coverage", label, [doses.min() for doses in d98], max)
        yield _row("Coverage", f"{name} D98, nominal ({unit})", [doses[0] for doses in d98], max)
        for word, among in groups.items():
            if among[1:].any():
                label = f"{name} D98, worst of {counted(among.sum(), f'{word} scenario')} ({unit})"
                yield _row("Coverage", label, [doses[among].min() for doses in d98], max)
        label = f"{name} D98 of the voxelwise minimum ({unit})"
        yield _row("Coverage", label, [p.d98_of_minimum[name] for p in plans.values()], max)
    for name in filter(None, (results.dose_levels.get(name, name) for name in results.targets)):
        for label in ("D2", HOT_SPOT_LABEL)[: 1 + (name in results.lower_levels)]:
            hot = [plan.indices[name][label].max() for plan in plans.values()]
            yield _row("Hot spot", f"{name} {label}, worst scenario ({unit})", hot, min)
    yield from _hot_spot_rows(results)
    highest = [max(indices["max"].max() for indices in p.indices.values()) for p in plans.values()]
    yield _row("Hot spot", f"Highest dose anywhere, worst scenario ({unit})", highest, min)


def _hot_spot_rows(results: Measurements) -> Iterator[Row]:
    plans, label = results.plans.values(), f"Hottest {HOT_SPOT_CC:g} cc of the patient"
    worst = [plan.hottest_gy.max() for plan in plans]
    yield _row("Hot spot", f"{label}, worst scenario ({results.dose_unit})", worst, min)
    peaks = [(plan, int(plan.hottest_gy.argmax())) for plan in plans]
    for text, cells in (
        ("Its peak lies in", [plan.hottest_in[s][0] for plan, s in peaks]),
        ("Its peak's x, y, z (mm)", [position_text(plan, s) for plan, s in peaks]),
    ):
        yield Row("Hot spot", text, cells, [False] * len(cells))
    nominal = [plan.hottest_gy[0] for plan in plans]
    yield _row("Hot spot", f"{label}, nominal ({results.dose_unit})", nominal, min)


def _organ_rows(results: Measurements) -> Iterator[Row]:
    unit, plans = results.dose_unit, results.plans
    for name in results.shown:
        for label in ("D2", "mean") if not results.structures[name].is_target else ():
            values = [plan.indices[name][label].max() for plan in plans.values()]
            yield _row("Organs", f"{name} {label}, worst scenario ({unit})", values, min)
    yield _row(
        "Integral dose",
        f"Patient, nominal ({unit} L)",
        [p.integral_gy_l[0] for p in plans.values()],
        min,
    )
    outside = [plan.integral_outside_gy_l[0] for plan in plans.values()]
    yield _row("Integral dose", f"Outside the targets, nominal ({unit} L)", outside, min)


def _let_rows(results: Measurements) -> Iterator[Row]:
    plans = list(results.plans.values())
    for name in results.shown if plans[0].let_indices else ():
        for label in plans[0].let_indices[name]:
            covers = label.endswith("D98")
            if covers and name not in results.targets:
                continue
            series = [plan.let_indices[name][label] for plan in plans]
            ends = [values.min() if covers else values.max() for values in series]
            cells = [
                f"{values[0]:.2f}, {end:.2f}" for values, end in zip(series, ends, strict=True)
            ]
            title = (
                f"{name} {label}: nominal, {'lowest' if covers else 'highest'} ({unit_of(label)})"
            )
            yield Row("LET", title, cells, [False] * len(plans))


def _delivery_rows(results: Measurements) -> Iterator[Row]:
    """Each cell has a figure for each beam."""
    plans = [plan.delivery for plan in results.plans.values()]
    for key, (label, form) in _DELIVERY_ROWS.items():
        has_layers = key != "layers" or results.settings["radiation"] != "photons"
        if has_layers and any(beam[key] for beams in plans for beam in beams):
            cells = [" / ".join(form(b[key]) if b[key] else "0" for b in beams) for beams in plans]
            yield Row("Delivery, by beam", label, cells, [False] * len(plans))


def _goal_rows(results: Measurements) -> Iterator[Row]:
    for outcomes in zip(*map(results.goal_results, results.plans), strict=True):
        unit = results.shown_unit(outcomes[0]["unit"])
        # Rounded down, so that 100 % means every scenario.
        cells = [
            f"{o['worst']:.2f} {unit}, {np.floor(100 * o['share_passing'] + 1e-9):.0f} % pass"
            for o in outcomes
        ]
        yield Row(
            _GOALS,
            outcomes[0]["goal"],
            cells,
            [o["share_passing"] == 1 for o in outcomes],
        )


def _solve_rows(results: Measurements) -> Iterator[Row]:
    plans = list(results.plans.values())
    solves = [plan.solve for plan in plans if plan.solve]

    def text_row(label: str, cell: Callable[[SolveRecord], str]) -> Row:
        """A plan that was made elsewhere has an empty cell."""
        cells = [cell(plan.solve) if plan.solve else "" for plan in plans]
        return Row("Optimisation", label, cells, [False] * len(plans))

    if any(plan.scale != 1 for plan in plans):
        cells = [f"{plan.scale:.3f}" for plan in plans]
        yield Row("Optimisation", "Scaled for equal coverage by", cells, [False] * len(plans))
    if not solves:
        return
    if all("matched" in solve.get("search", ()) for solve in solves):
        yield from (text_row(*row) for row in _MATCHING_ROWS.items())
    yield text_row("Time to solve (s)", lambda solve: f"{solve['seconds']:.1f}")
    yield text_row("Converged", lambda solve: "yes" if solve["converged"] else "NO")
    if any(solve["violations_gy"] for solve in solves):
        label = "Largest constraint violation, before any scaling (Gy)"
        yield text_row(label, lambda solve: f"{solve['max_violation_gy']:.3g}")


def comparison_text(results: Measurements) -> str:
    """Return the table without the goals, which the verdict has."""
    rows = [[row.label, *row.cells] for row in decision_rows(results) if row.section != _GOALS]
    return aligned([["", *results.plans], *rows])


def plan_text(results: Measurements, name: str) -> str:
    """Return each structure's D98, D2 and mean: nominal, and in the worst scenario."""
    labels = ("D98", "D2", "mean")
    rows = [
        [
            f"Dose in {results.dose_unit}",
            *(f"{label} {kind}" for label in labels for kind in ("nominal", "worst")),
        ]
    ]
    for structure, indices in results.plans[name].indices.items():
        pairs = [(indices[label][0], results.worst(name, structure, label)) for label in labels]
        rows.append([structure, *(f"{value:.2f}" for pair in pairs for value in pair)])
    plan = results.plans[name]
    hot = "\n".join(
        printable(
            f"Hottest {HOT_SPOT_CC:g} cc, {kind}: {plan.hottest_gy[s]:.2f} {results.dose_unit}, "
            f"{hot_spot_place(plan, s)}."
        )
        for kind, s in (("nominal", 0), ("worst", int(plan.hottest_gy.argmax())))
    )
    more = [[row.label, *row.cells] for row in (*_let_rows(results), *_delivery_rows(results))]
    return "\n\n".join((aligned(rows), hot, aligned(more)))


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Lay out cells in columns: the first `left` to the left, the rest to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(wcwidth.width, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            wcwidth.ljust(c, w) if n < left else wcwidth.rjust(c, w)
            for n, (c, w) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )
