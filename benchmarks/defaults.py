"""The default plans of the public patients, beside those of `meet_goals` for the default goals.

python benchmarks/defaults.py DATA_FOLDER [CASE ...] [--machine FILE]
"""

import argparse
import warnings
from pathlib import Path

import scenmargin_plugin as sm

ERRORS = {"setup_mm": 3, "range_percent": 3.5, "directions": "axes", "rbe": 1.1, "eval_mm": 4}
NECK = {"target": "PTV70", "dose_gy": 70, "gantry": [50, 180, 310], "spot_mm": 7}
CASES = {
    "necks/pt_200.mat": NECK,
    "necks/pt_236.mat": NECK,
    "lung_113": {"target": "Tumor_c40", "dose_gy": 60, "gantry": [110, 170]},
    "dcpt_head": {"target": "CTV", "dose_gy": 60},
    "sts_004": {"target": "GTV_Mass_CT", "dose_gy": 50},
}


def outcome(case, **settings):
    """Return a table's cell, and the integral dose outside the target."""
    results = sm.plan(case, **ERRORS, **settings)
    ((mode, plan),) = results.plans.items()
    values = [
        f"{100 * goal['value'] / settings['dose_gy']:.1f}" + " missed" * (not goal["met"])
        for goal in results.goal_results(mode)
    ]
    outside_gy_l = plan.integral_outside_gy_l[0]
    return f"{'; '.join(values)}; {outside_gy_l:.1f} Gy L", outside_gy_l


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--machine")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sm.Notice)
    print("| Case | Defaults | `--meet-goals` | Ratio |\n|---|--:|--:|--:|")
    for name in options.cases:
        settings = CASES[name] | {"machine": options.machine}
        (default, ours), (searched, theirs) = (
            outcome(options.data / name, meet_goals=meet, **settings) for meet in (False, True)
        )
        print(f"| `{name}` | {default} | {searched} | {ours / theirs:.3f} |", flush=True)


if __name__ == "__main__":
    main()
