"""The single plots, which `scenmargin_plugin.plots` makes public."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import SimpleITK as sitk
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.image import AxesImage

from ..evaluation.agreement import MOST_GAMMA, Agreement
from ..evaluation.results import CUBES, Measurements
from ..model.geometry import GridStructure, VoxelGrid
from ..model.goals.indices import DVH_VOLUMES
from ..model.region import Region
from ..runtime.arrays import Floats
from ..text.messages import InputError, match_name
from .style import add_legend, contour_styles, line_style

#: The axis across the picture, the axis up it, and the axis through it.
_PLANES = {"axial": (0, 1, 2), "coronal": (0, 2, 1), "sagittal": (1, 2, 0)}

#: Doses below this share of the scale leave the CT uncovered.
_FAINT = 0.02


#: Each structure is drawn in many panels.
_REGIONS = WeakKeyDictionary[GridStructure, Region]()


def dvh_bands(
    ax: Axes,
    results: Measurements,
    plans: Sequence[str] | None = None,
    structures: Sequence[str] | None = None,
) -> None:
    """Draw nominal DVHs as lines, and the range over all scenarios as bands.

    Examples
    --------
    >>> plots.dvh_bands(ax, results, structures=["CTV"])
    """
    plans, structures = list(plans or results.plans), list(structures or results.shown)
    pairs = [(plan, structure) for plan in plans for structure in structures]
    lines, labels = [], []
    for n, (plan, structure) in enumerate(pairs):
        doses = results.plans[plan].dvhs[structure]
        style = line_style(list(results.plans).index(plan) if len(structures) == 1 else n)
        ax.fill_betweenx(
            DVH_VOLUMES,
            doses.min(axis=0),
            doses.max(axis=0),
            color=style["color"],
            alpha=0.18,
            lw=0,
        )
        lines += ax.plot(doses[0], DVH_VOLUMES, **style)
        labels.append(
            structure
            if len(plans) == 1
            else plan
            if len(structures) == 1
            else f"{plan}: {structure}"
        )
    ax.set(xlabel=f"Dose ({results.dose_unit})", ylabel="Volume (%)", ylim=(0, 101))
    ax.set_xlim(left=0)
    ax.grid(alpha=0.25)
    add_legend(ax, lines, labels)


def dose_slice(
    ax: Axes, results: Measurements, plan: str, plane: str = "axial", kind: str = "dose"
) -> AxesImage:
    """Draw a slice through the main target. All plans share a scale.

    `kind` is the nominal "dose", the voxelwise "minimum" or "maximum", the "let", the
    "variable_rbe_dose", the "accumulated" dose or the "pencil_beam_dose".

    Examples
    --------
    >>> image = plots.dose_slice(ax, results, "scenario_margin", kind="minimum")
    """
    kind = match_name(kind, CUBES, "kind of dose")
    if (cube := getattr(results.plans[plan], kind)) is None:
        raise InputError(
            f"The results have no {kind}; see let, alpha_beta_gy, images and monte_carlo."
        )
    scale = "dose" if kind in ("minimum", "pencil_beam_dose") else kind
    cubes = (
        cube if (name, scale) == (plan, kind) else getattr(other, scale)
        for name, other in results.plans.items()
    )
    return _wash(ax, results, cube, plane, max(float(each.max()) for each in cubes))


def beam_dose(
    ax: Axes, results: Measurements, plan: str, beam: int, plane: str = "axial"
) -> AxesImage:
    """Draw one beam's nominal dose, on the scale of all beams and plans.

    Examples
    --------
    >>> image = plots.beam_dose(ax, results, "scenario_margin", beam=0)
    """
    top = max(float(p.beam_doses.max()) for p in results.plans.values())
    return _wash(ax, results, results.plans[plan].beam_doses[beam], plane, top)


def difference(
    ax: Axes, results: Measurements, plan: str, reference: str, plane: str = "axial"
) -> AxesImage:
    """Draw a plan's nominal dose minus another's, on the scale of all plans.

    Examples
    --------
    >>> image = plots.difference(ax, both, "scenario_margin", reference="nominal")
    """
    base = results.plans[reference].dose
    top = max(float(np.abs(p.dose - base).max()) for p in results.plans.values())
    return _signed(ax, results, results.plans[plan].dose - base, plane, top or 1.0)


def correction(ax: Axes, results: Measurements, plan: str, plane: str = "axial") -> AxesImage:
    """Draw a plan's nominal dose by Monte Carlo minus the pencil beam's. The scale ends at a tenth
    of the dose, or streaks behind the target would hide what happens in it."""
    top, found = max(float(p.dose.max()) for p in results.plans.values()), results.plans[plan]
    assert found.pencil_beam_dose is not None
    return _signed(ax, results, found.dose - found.pencil_beam_dose, plane, top / 10 or 1.0)


def _signed(ax: Axes, results: Measurements, cube: Floats, plane: str, top: float) -> AxesImage:
    """The colours fade toward 0. A threshold would speckle a difference that hovers about it."""
    places = np.linspace(-1, 1, 255)
    colours = colormaps["PuOr_r"](0.5 + np.sign(places) * (0.15 + 0.35 * np.abs(places)))
    colours[:, 3] = np.minimum(4 * np.abs(places), 0.85)
    fading = ListedColormap(colours)
    return _on_ct(ax, results, cube, plane, cmap=fading, alpha=None, vmin=-top, vmax=top)


def margin_weights(
    ax: Axes, results: Measurements, plan: str, scenario: int = 0, plane: str = "axial"
) -> AxesImage:
    """Draw the main target's weights in one of `results.weight_scenarios`.

    Weights that differ from beam to beam are shown as they are for equal beam doses.

    Examples
    --------
    >>> image = plots.margin_weights(ax, results, "scenario_margin")
    """
    cubes = results.plans[plan].margin_weights
    if cubes is None:
        raise InputError(f"The plan {plan!r} has no margin weights.")
    least = min(
        p.margin_weights.reshape(len(cubes), -1)[
            :, results.structures[results.main_target].voxels
        ].min()
        for p in results.plans.values()
        if p.margin_weights is not None
    )
    return _on_ct(
        ax,
        results,
        cubes[scenario],
        plane,
        20,
        cmap="cividis",
        norm=LogNorm(min(float(least), 0.5), 1),
        alpha=1,
    )


def agreement(
    ax: Axes, results: Measurements, found: Agreement, kind: str, plane: str
) -> AxesImage:
    """Draw the "gamma" index, or the "difference" in percent of the reference's maximum."""
    if kind == "gamma":
        look: dict[str, Any] = {"cmap": "RdBu_r", "vmin": 0, "vmax": MOST_GAMMA}
        return _on_ct(ax, results, found.gamma, plane, np.inf, on=found.grid, **look)
    percents, top = 100 * found.difference / found.reference.max(), 3 * found.percent
    look = {"cmap": "PuOr_r", "vmin": -top, "vmax": top}
    return _on_ct(ax, results, percents, plane, np.inf, on=found.grid, **look)


def convergence(ax: Axes, results: Measurements) -> None:
    """Draw each plan's objective, relative to its last value, against the iteration.

    Examples
    --------
    >>> plots.convergence(ax, results)
    """
    lines, labels = [], []
    for n, (name, plan) in enumerate(results.plans.items()):
        if len(plan.history):
            lines += ax.plot(
                np.arange(1, len(plan.history) + 1),
                plan.history / (plan.history[-1] or 1),
                **line_style(n),
            )
            labels.append(name)
    ax.set(xlabel="Iteration", ylabel="Objective / final objective", xscale="log")
    if ax.dataLim.ymax > 10:
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(alpha=0.25)
    add_legend(ax, lines, labels)


def _wash(ax: Axes, results: Measurements, cube: Floats, plane: str, top: float) -> AxesImage:
    return _on_ct(
        ax, results, cube, plane, faint=_FAINT * top, cmap="viridis", vmin=0, vmax=top or 1
    )


def _on_ct(
    ax: Axes,
    results: Measurements,
    cube: Floats,
    plane: str,
    around_mm: float = 50,
    faint: float = 0,
    on: VoxelGrid | None = None,
    **look: Any,
) -> AxesImage:
    """Draw a cube of the dose grid, or `on` another, over the CT. Faint values are left out."""
    axes = _PLANES[match_name(plane, _PLANES, "plane")]
    grid, image = results.grid, results.ct_image
    target = grid.positions_mm(results.structures[results.main_target].voxels)
    # A voxel of the target, since the centre of a hollow one lies outside it.
    focus = target[np.linalg.norm(target - target.mean(axis=0), axis=1).argmin()]

    def cut(values: np.ndarray, on: VoxelGrid) -> dict[str, Any]:
        index = np.abs(on.axis_mm(axes[2]) - focus[axes[2]]).argmin()
        edges = [
            on.origin_mm[a] + on.spacing_mm[a] * (end - 0.5)
            for a in axes[:2]
            for end in (0, on.size[a])
        ]
        return {
            "X": values.take(index, axis=2 - axes[2]),
            "extent": edges,
            "origin": "lower",
            "interpolation": "nearest",
        }

    ct_grid = VoxelGrid(image.GetSize(), image.GetSpacing(), image.GetOrigin())
    ax.imshow(**cut(sitk.GetArrayViewFromImage(image), ct_grid), cmap="gray", vmin=-1000, vmax=1200)
    wash = cut(cube, on or grid)
    wash["X"] = np.where(np.abs(wash["X"]) < faint, np.nan, wash["X"])
    drawn = ax.imshow(**wash, **{"alpha": 0.85, **look})

    across, up = (
        np.pad(grid.axis_mm(a), 1, "linear_ramp", end_values=_beyond(grid, a)) for a in axes[:2]
    )
    regions = {name: _region(results.structures[name]) for name in results.shown}
    first, stop = np.zeros(3, int), np.array(grid.size)
    first[axes[2]] = np.abs(grid.axis_mm(axes[2]) - focus[axes[2]]).argmin()
    stop[axes[2]] = first[axes[2]] + 1
    for name, style in contour_styles(results).items():
        if (mask := regions[name].cube(first, stop).squeeze(2 - axes[2])).any():
            ax.contour(
                across,
                up,
                np.pad(mask, 1),
                [0.5],
                colors=[style["color"]],
                linestyles=[style["linestyle"]],
                linewidths=1.2,
            )

    corners = np.vstack([region.grid.ends_mm() for region in regions.values() if region.count])
    ends = np.array([corners.min(axis=0), corners.max(axis=0)])
    if on:
        ends = ends.clip(*on.ends_mm())
    pad = 2 * np.array(grid.spacing_mm)
    low = np.maximum(ends[0], target.min(axis=0) - around_mm) - pad
    high = np.minimum(ends[1], target.max(axis=0) + around_mm) + pad
    ax.set(
        xlim=(low[axes[0]], high[axes[0]]), ylim=(low[axes[1]], high[axes[1]]), facecolor="black"
    )
    ax.set(xlabel=f"{'xyz'[axes[0]]} (mm)", ylabel=f"{'xyz'[axes[1]]} (mm)")
    if grid.size[axes[1]] == 1:
        ax.set_aspect("auto")  # A line of voxels would be too thin to see.
    if axes[1] == 1:
        ax.invert_yaxis()  # Anterior is up.
    return drawn


def _region(structure: GridStructure) -> Region:
    if structure not in _REGIONS:
        _REGIONS[structure] = Region.of(structure.grid, structure.mask())
    return _REGIONS[structure]


def _beyond(grid: VoxelGrid, axis: int) -> tuple[float, float]:
    centres = grid.axis_mm(axis)
    return centres[0] - grid.spacing_mm[axis], centres[-1] + grid.spacing_mm[axis]
