"""A table of docs/comparison.md: the modes at matched coverage, on four cases.

    python benchmarks/matched.py OUT [--head FOLDER] [--sarcoma FOLDER]

Prints the table, and draws OUT/matched.png. A run that was cut short carries on.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import scenmargin_plugin as sm

MODES = [
    "geometric_margin",
    "scenario_margin",
    "beam_specific_margin",
    "radiological_margin",
    "worst_case",
    "expected_value",
]
COLOURS = ["#000000", "#D55E00", "#E69F00", "#CC79A7", "#0072B2", "#009E73"]
SETTINGS = {"setup_mm": 3, "range_percent": 3.5, "directions": "axes", "rbe": 1}
SETTINGS |= {"limit_hot_spots": True, "courses": 2000, "solver": {"tolerance": 0.03}}
COVERAGE = 95


class Case(NamedTuple):
    label: str
    target: str
    dose_gy: float
    organ: str | None
    body: str
    gantry: list[float]

    def objectives(self):
        """Return the same three for each case. All dose to the body counts, however low."""
        rows = [
            (self.target, "squared_deviation", 1000, "d_ref", self.dose_gy),
            (self.organ, "squared_overdosing", 100, "d_max", self.dose_gy / 2),
            (self.body, "squared_overdosing", 300, "d_max", 0),
        ]
        return [
            {"structure": name, "type": kind, "priority": priority, key: dose_gy}
            for name, kind, priority, key, dose_gy in rows
            if name
        ]


CASES = [
    Case("TG119", "OuterTarget", 50, "Core", "BODY", [90, 270]),
    Case("Slab", "CTV", 60, "OAR", "External", [0]),
    Case("Head", "CTV", 60, "BrainStem", "BODY", [90, 270]),
    Case("Sarcoma", "GTV_Mass_CT", 50, None, "BODY", [90, 270]),
]


def results_of(source, case, out):
    if not (out / "result.json").exists():
        settings = {"target": case.target, "gantry": case.gantry, "objectives": case.objectives()}
        sm.compare(source, MODES, match_coverage=COVERAGE, out=out, **SETTINGS, **settings)
    return json.loads((out / "result.json").read_text("utf-8"))


def print_rows(label, result, organ):
    target, dose_gy = next(iter(result["prescriptions_gy"].items()))
    base = result["plans"]["worst_case"]["integral_outside_gy_l"][0]
    optimised = [scenario["optimised"] for scenario in result["scenarios"]]
    for mode, plan in result["plans"].items():
        search, tissue = plan["solve"]["search"], plan["integral_outside_gy_l"][0]
        hottest = [100 * gy / dose_gy for gy in plan["hottest"]["dose_gy"]]
        seen = max(hot for hot, is_seen in zip(hottest, optimised, strict=True) if is_seen)
        cells = [
            label * (mode == MODES[0]),
            f"`{mode}`" + f" +{search['extra_margin_mm']:g} mm" * bool(search["extra_margin_mm"]),
            f"{100 * plan['table'][target]['D98']['worst_unseen'] / dose_gy:.1f}",
            f"{100 * plan['goals'][0]['probability']:.0f}",
            f"{max(hottest):.0f}" + " hot" * (hottest[0] > 115 or seen > 120),
            f"{tissue:.1f}",
            f"{100 * (tissue / base - 1):+.0f}" * (mode != "worst_case"),
            *(f"{plan['table'][organ][k]['worst']:.1f}" if organ else "" for k in ("D2", "mean")),
        ]
        print(f"| {' | '.join(cells)} |")


def draw(ax, label, result):
    """Draw each search's plans, as crosses if they are hot; for the PTV, of its best margin."""
    for (mode, plan), colour in zip(result["plans"].items(), COLOURS, strict=True):
        search = plan["solve"]["search"]
        at_margin = [
            t for t in search["trials"] if t["extra_margin_mm"] == search["extra_margin_mm"]
        ]
        for hot, style in ((False, ".-"), (True, "x")):
            kept = [t for t in at_margin if (t["hot_spots"] or not t["converged"]) == hot]
            points = sorted((t["coverage_percent"], t["integral_outside_gy_l"]) for t in kept)
            x, y = np.reshape(points, (-1, 2)).T
            ax.plot(x, y, style, color=colour, label=None if hot else mode, linewidth=1.2)
    ax.axvline(COVERAGE, color="grey", linewidth=0.8, zorder=0)
    ax.set(title=label, xlabel="Worst D98 (% of the prescription)")
    ax.set_ylabel("Integral dose outside the target (Gy L)")
    ax.grid(alpha=0.25)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--head", help="the DICOM folder of the DCPT head phantom")
    parser.add_argument("--sarcoma", help="the DICOM folder of STS_004")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sm.Notice)
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.6), layout="constrained")
    sources = ["tg119", "slab", options.head, options.sarcoma]
    for ax, source, case in zip(axes.flat, sources, CASES, strict=True):
        if source:
            result = results_of(source, case, options.out / case.label)
            print_rows(case.label, result, case.organ)
            draw(ax, case.label, result)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(options.out / "matched.png", dpi=100)


if __name__ == "__main__":
    main()
