"""The paper's kinds of figure: doses with contours, line doses, DVHs and beam doses."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..model.goals.indices import DVH_VOLUMES
from ..report.style import COLOURS, line_style
from ..runtime.arrays import Floats
from .examples import Example

_DOSE_LABEL = "Dose (% of prescription)"
_OUTLINES: dict[str, tuple[str, Any]] = {
    "CTV": ("#D55E00", "-"),
    "PTV": ("#D55E00", "--"),
    "OAR": ("#56B4E9", "-"),
    "PRV": ("#56B4E9", "--"),
}


def figures(example: Example) -> Iterator[tuple[str, Figure]]:
    yield "lines", _line_doses(example)
    yield "dvh", _dvhs(example)
    if example.number > 1:
        yield (
            "doses",
            _maps(
                example, {mode: plan.dose for mode, plan in example.plans.items()}, "nominal doses"
            ),
        )
    if example.number == 2:
        beams = {mode: plan.beam_doses[0] for mode, plan in example.plans.items()}
        yield "beams", _maps(example, beams, "doses of the beam along +x")


def _outlines(example: Example) -> list[str]:
    return list(_OUTLINES)[: 4 if "OAR" in example.structures else 2]


def _row_of_panels(example: Example, title: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(2.9 * len(example.plans) + 1, 3.7), layout="constrained")
    figure.suptitle(f"Example {example.number}: {title}")
    axes = figure.subplots(1, len(example.plans), sharey=True)
    for ax, mode in zip(axes, example.plans, strict=True):
        ax.set_title(mode, fontsize="medium")
    return figure, axes


def _maps(example: Example, doses: Mapping[str, Floats], title: str) -> Figure:
    figure, axes = _row_of_panels(example, title)
    x, y = example.grid.axis_mm(0), example.grid.axis_mm(1)
    top = 100 * max(dose.max() for dose in doses.values())
    for ax, dose in zip(axes, doses.values(), strict=True):
        image = ax.pcolormesh(x, y, 100 * dose, cmap="viridis", vmin=0, vmax=top)
        for name in _outlines(example):
            colour, dash = _OUTLINES[name]
            ax.contour(
                x, y, example.mask(name), [0.5], colors=[colour], linestyles=[dash], linewidths=1
            )
        ax.set(aspect="equal", xlabel="x (mm)")
    axes[0].set_ylabel("y (mm)")
    figure.colorbar(image, ax=axes, label=_DOSE_LABEL, shrink=0.85)
    lines = [
        Line2D([], [], color=_OUTLINES[name][0], linestyle=_OUTLINES[name][1])
        for name in _outlines(example)
    ]
    figure.legend(lines, _outlines(example), loc="outside lower center", ncols=4)
    return figure


def _line_doses(example: Example) -> Figure:
    axis = 1 if example.number == 3 else 0
    along = example.grid.axis_mm(axis)

    def through_centre(plane: np.ndarray) -> np.ndarray:
        return plane.take(plane.shape[axis] // 2, axis=axis)

    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    for name in _outlines(example):
        if (inside := along[through_centre(example.mask(name))]).size:
            span = (inside.min() - 0.5, inside.max() + 0.5)
            colour, dash = _OUTLINES[name]
            ax.fill_between(
                span,
                100,
                facecolor=(colour, 0.07),
                edgecolor=colour,
                linestyle=dash,
                linewidth=0.8,
                label=name,
            )
    for n, (mode, plan) in enumerate(example.plans.items()):
        ax.plot(along, 100 * through_centre(plan.dose), label=mode, **line_style(n))
    ax.set(
        xlabel=f"{'xy'[axis]} (mm)",
        ylabel=_DOSE_LABEL,
        title=f"Example {example.number}: nominal line doses",
    )
    ax.set_ylim(bottom=0)
    figure.legend(loc="outside right upper", fontsize="small")
    return figure


def _dvhs(example: Example) -> Figure:
    figure, axes = _row_of_panels(example, "DVHs in all scenarios")
    names = _outlines(example)[::2]
    for ax, plan in zip(axes, example.plans.values(), strict=True):
        for name, colour in zip(names, COLOURS[1::-1], strict=False):
            for s, dose in enumerate(plan.scenario_doses[:, example.mask(name)]):
                curve = 100 * np.percentile(dose, 100 - DVH_VOLUMES)
                ax.plot(
                    curve,
                    DVH_VOLUMES,
                    color=colour,
                    linewidth=0.7 if s else 2,
                    label=None if s else f"{name}, nominal in bold",
                )
        ax.set(xlabel=_DOSE_LABEL, xlim=(0, 140), ylim=(0, 101))
        ax.grid(alpha=0.25)
    axes[0].set_ylabel("Volume (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
