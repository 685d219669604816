"""The study of docs/comparison.md: the modes at matched coverage, on four cases.

    python benchmarks/study.py OUT [--head FOLDER] [--sarcoma FOLDER]

Prints the table, and draws OUT/study.png. A run that was cut short carries on.
"""

import argparse
import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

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
SETTINGS["solver"] = {"tolerance": 0.03}
COVERAGE = 95


def results_of(case, out, **settings):
    if not (out / "result.json").exists():
        sm.compare(
            case, MODES, match_coverage=COVERAGE, courses=2000, out=out, **SETTINGS, **settings
        )
    return json.loads((out / "result.json").read_text("utf-8"))


def print_rows(label, result, organ):
    target, dose_gy = next(iter(result["prescriptions_gy"].items()))
    base = result["plans"][MODES[0]]["integral_outside_gy_l"][0]
    optimised = [own["optimised"] for own in result["scenarios"]]
    for mode, plan in result["plans"].items():
        search, tissue = plan["solve"]["search"], plan["integral_outside_gy_l"][0]
        hottest = [100 * gy / dose_gy for gy in plan["hottest"]["dose_gy"]]
        seen = max(hot for hot, own in zip(hottest, optimised, strict=True) if own)
        cells = [
            label * (mode == MODES[0]),
            f"`{mode}`" + f" +{search['extra_margin_mm']:g} mm" * bool(search["extra_margin_mm"]),
            f"{100 * plan['table'][target]['D98']['worst_unseen'] / dose_gy:.1f}",
            f"{100 * plan['goals'][0]['probability']:.0f}",
            f"{max(hottest):.0f}" + " hot" * (hottest[0] > 115 or seen > 120),
            f"{tissue:.1f}",
            f"{100 * (tissue / base - 1):+.0f}" * (mode != MODES[0]),
            *(f"{plan['table'][organ][k]['worst']:.1f}" if organ else "" for k in ("D2", "mean")),
        ]
        print(f"| {' | '.join(cells)} |")


def draw(ax, label, result):
    """Draw each search's plans without hot spots; for the PTV, those of its best margin."""
    for (mode, plan), colour in zip(result["plans"].items(), COLOURS, strict=True):
        search = plan["solve"]["search"]
        points = sorted(
            (trial["coverage_percent"], trial["integral_outside_gy_l"])
            for trial in search["trials"]
            if trial["converged"] and trial["extra_margin_mm"] == search["extra_margin_mm"]
        )
        ax.plot(*zip(*points, strict=True), ".-", color=colour, label=mode, linewidth=1.2)
        chosen = (plan["scale"] * search[k] for k in ("coverage_percent", "integral_outside_gy_l"))
        ax.plot(*chosen, "o", color=colour, fillstyle="full" if search["matched"] else "none")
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
    cases = [
        ("Slab", "slab", "OAR", {}),
        ("Head", options.head, "BrainStem", {"target": "CTV", "dose_gy": 60}),
        ("TG119", "tg119", "Core", {}),
        ("Sarcoma", options.sarcoma, None, {"target": "GTV_Mass_CT", "dose_gy": 50}),
    ]
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.6), layout="constrained")
    for ax, (label, case, organ, settings) in zip(axes.flat, cases, strict=True):
        if case:
            result = results_of(case, options.out / label, **settings)
            print_rows(label, result, organ)
            draw(ax, label, result)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(options.out / "study.png", dpi=100)


if __name__ == "__main__":
    main()
