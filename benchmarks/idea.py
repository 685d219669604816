"""The README's picture, from the paper's Example 2: python benchmarks/idea.py FILE"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle

from scenmargin_plugin.paper.examples import solve_example

HALF_MM, VIEW_MM, SHIFT_MM = 15, 36, (7, 7)
PLANS = {"geometric_margin": "PTV plan", "beam_specific_margin": "Scenario margin"}


def outline(ax, x_mm=0, y_mm=0, **style):
    ax.add_patch(Rectangle((x_mm - HALF_MM, y_mm - HALF_MM), 2 * HALF_MM, 2 * HALF_MM, **style))


def draw_copies(ax, example):
    for x_mm, y_mm, _ in example.scenarios.displacements_mm:
        outline(ax, x_mm, y_mm, facecolor="#0072B220", edgecolor="#0072B2", linewidth=0.6)
    ax.set_title("The PTV: shifted copies of the CTV")
    ax.set_xlabel("A point in n copies counts 1/n in each")


def draw_dose(ax, example, mode):
    percent = 100 * example.plans[mode].scenario_doses[example.scenario(*SHIFT_MM)]
    in_ctv, axes_mm = percent[example.mask("CTV")], map(example.grid.axis_mm, (0, 1))
    ax.set_title(f"{PLANS[mode]}, after a 10 mm shift")
    ax.set_xlabel(f"The CTV gets {in_ctv.min():.0f} to {in_ctv.max():.0f} %")
    for along in np.eye(2):  # The two beams.
        tip, tail = -(VIEW_MM - 9) * along, -(VIEW_MM - 1) * along
        ax.annotate("", tip, tail, arrowprops={"arrowstyle": "-|>", "color": "#E69F00", "lw": 2})
    return ax.pcolormesh(*axes_mm, percent, cmap="RdBu_r", vmin=70, vmax=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    file, example = parser.parse_args().file, solve_example(2)
    plt.rc("axes", titlesize="medium")
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.6), layout="constrained")
    draw_copies(axes[0], example)
    doses = [draw_dose(ax, example, mode) for ax, mode in zip(axes[1:], PLANS, strict=True)]
    for ax in axes:
        outline(ax, fill=False, edgecolor="black", linewidth=1.5, zorder=3)
        view = -VIEW_MM, VIEW_MM
        ax.set(aspect="equal", xlim=view, ylim=view, xticks=[], yticks=[])
    figure.colorbar(doses[0], ax=axes, label="Dose (% of the prescription)", extend="min")
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    main()
