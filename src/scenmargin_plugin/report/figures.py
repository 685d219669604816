"""The plots, arranged into the figures of the report."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from ..evaluation.agreement import Agreement
from ..evaluation.results import CUBES, Measurements
from ..model.scenarios import Scenario
from . import plots
from .style import add_legend, contour_styles, literal, make_legible

_PANEL_INCHES = 2.7
_TITLE_INCHES = 0.4


def save(figure: Figure, to: Path | IO[bytes], kind: str = "png") -> None:
    """Save a figure. An SVG keeps its text as text, so a browser's fonts show any script."""
    make_legible(figure)
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(to, format=kind, dpi=110, bbox_inches="tight")


def svg(figure: Figure) -> bytes:
    save(figure, stream := io.BytesIO(), "svg")
    return stream.getvalue()


def _panels(
    results: Measurements,
    plans: Sequence[str],
    rows: Sequence[str],
    unit: str,
    draw: Callable[[Axes, str, int], AxesImage],
) -> Figure:
    """Return a panel for each plan and view, with whichever there are more of side by side."""
    shape = sorted((len(rows), len(plans)))
    side = _PANEL_INCHES if len(plans) > 1 else 1.3 * _PANEL_INCHES
    inches = side * shape[1] + 1.2, (side + _TITLE_INCHES) * shape[0] + 0.2
    figure = Figure(figsize=inches, layout="constrained")
    axes = figure.subplots(*shape, squeeze=False)
    axes = axes.T if len(rows) > len(plans) else axes
    for row, title in enumerate(rows):
        for ax, plan in zip(axes[row], plans, strict=True):
            image = draw(ax, plan, row)
            ax.set_title(f"{literal(plan)}\n{title}", fontsize="small", y=1)
            ax.tick_params(labelsize="x-small")
    figure.colorbar(image, ax=axes, label=unit, shrink=0.8, aspect=15 * shape[0], format="%g")
    styles = contour_styles(results)
    lines = [Line2D([], [], **style) for style in styles.values()]
    look = {"facecolor": "#333333", "labelcolor": "white", "framealpha": 1}
    add_legend(
        figure,
        lines,
        list(styles),
        loc="outside lower center",
        ncols=min(len(styles), 2 * shape[1]),
        **look,
    )
    return figure


def _planes(results: Measurements, plans: Sequence[str]) -> list[str]:
    """One plan is shown in three planes, and several in the axial one."""
    planes = ["axial", "coronal", "sagittal"]
    return planes if results.grid.size[2] > 1 and len(plans) == 1 else planes[:1]


def doses(results: Measurements, plans: Sequence[str]) -> Figure:
    planes = _planes(results, plans)
    unit = f"Dose ({results.dose_unit})"
    return _panels(
        results,
        plans,
        planes,
        unit,
        lambda ax, plan, n: plots.dose_slice(ax, results, plan, planes[n]),
    )


def cubes(results: Measurements, kind: str) -> Figure:
    """Return each plan's cube of a kind that `plots.dose_slice` knows."""
    return _panels(
        results,
        list(results.plans),
        [CUBES[kind].title],
        CUBES[kind].unit or f"Dose ({results.dose_unit})",
        lambda ax, plan, _: plots.dose_slice(ax, results, plan, kind=kind),
    )


def agreement(results: Measurements, found: Agreement) -> Figure:
    figure = Figure(figsize=(4 * _PANEL_INCHES, 2.5 * _PANEL_INCHES), layout="constrained")
    figure.suptitle(literal(f"{found.plan} against {found.name}"))
    units = {
        "difference": "Difference (% of the reference's maximum)",
        "gamma": f"Gamma index at {found.percent:g} % and {found.distance_mm:g} mm",
    }
    for row, (kind, unit) in zip(figure.subplots(2, 3), units.items(), strict=True):
        for ax, plane in zip(row, ("axial", "coronal", "sagittal"), strict=True):
            image = plots.agreement(ax, results, found, kind, plane)
            ax.set_title(plane, fontsize="small")
            ax.tick_params(labelsize="x-small")
        figure.colorbar(image, ax=row, shrink=0.9).set_label(unit, fontsize="small")
    return figure


def differences(results: Measurements) -> Figure:
    first, *others = results.plans
    return _panels(
        results,
        others,
        [f"minus {literal(first)}"],
        f"Dose difference ({results.dose_unit})",
        lambda ax, plan, _: plots.difference(ax, results, plan, first),
    )


def corrections(results: Measurements) -> Figure:
    planes = _planes(results, list(results.plans))
    return _panels(
        results,
        list(results.plans),
        planes,
        f"Monte Carlo minus pencil beam ({results.dose_unit})",
        lambda ax, plan, n: plots.correction(ax, results, plan, planes[n]),
    )


def beam_doses(results: Measurements) -> Figure:
    unit = f"Dose ({results.dose_unit})"
    return _panels(
        results,
        list(results.plans),
        results.beam_labels,
        unit,
        lambda ax, plan, n: plots.beam_dose(ax, results, plan, n),
    )


def margin_weights(results: Measurements, plans: Sequence[str]) -> Figure:
    titles = [_movement(scenario) for scenario in results.weight_scenarios]
    return _panels(
        results,
        plans,
        titles,
        "Weight p",
        lambda ax, plan, n: plots.margin_weights(ax, results, plan, n),
    )


def _movement(scenario: Scenario) -> str:
    moves = [
        f"{-mm:+.3g} mm in {axis}"
        for axis, mm in zip("xyz", scenario.iso_shift_mm, strict=True)
        if mm
    ]
    return "patient " + ", ".join(moves) if moves else "nominal scenario"


def dvh_of_plan(results: Measurements, plan: str) -> Figure:
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    ax = figure.subplots()
    plots.dvh_bands(ax, results, [plan])
    ax.set_title(
        f"{literal(plan)}: nominal DVHs, and their range over {len(results.scenarios)} scenarios"
    )
    return figure


def dvh_of_structures(results: Measurements) -> Figure:
    """Return a panel for each structure, which compares the plans."""
    columns = min(len(results.shown), 3)
    rows = math.ceil(len(results.shown) / columns)
    figure = Figure(figsize=(4.6 * columns, 3.8 * rows), layout="constrained")
    for n, name in enumerate(results.shown):
        ax = figure.add_subplot(rows, columns, n + 1)
        plots.dvh_bands(ax, results, structures=[name])
        ax.set_title(literal(name))
        if name in results.targets:
            ax.set_xlim(left=0.9 * min(results.worst(plan, name, "D98") for plan in results.plans))
    return figure


def convergence(results: Measurements) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    plots.convergence(figure.subplots(), results)
    return figure
