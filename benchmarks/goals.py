"""The figures of docs/goals.md: meeting goals, and simulating courses.

python benchmarks/goals.py [--head FOLDER] [--sarcoma FOLDER]
"""

import argparse
import tempfile
import time
import warnings

import scenmargin_plugin as sm

TG119 = ["OuterTarget {}D95 >= 50 Gy", "OuterTarget {}D10 <= 55 Gy", "Core {}D10 <= 25 Gy"]
ERRORS = {"setup_mm": 3, "range_percent": 3.5, "directions": "axes"}


def row(label, case, goals, **settings):
    """Print what a search finds, and how long it takes."""
    results = sm.plan(case, goals=goals, meet_goals=True, **settings)
    ((mode, plan),) = results.plans.items()
    found = "; ".join(
        f"`{goal['goal']}`: {goal['value']:.1f}" + " missed" * (not goal["met"])
        for goal in results.goal_results(mode)
    )
    seconds, hottest = plan.solve["seconds"], plan.hottest_gy.max()
    print(f"| {label} | {found} | {hottest:.1f} | {seconds:.0f} |", flush=True)


def head(folder):
    settings = {"target": "CTV", "dose_gy": 60, **ERRORS}
    goals = ["CTV D98 >= 95%", "CTV D2 <= 107%"]
    with tempfile.TemporaryDirectory() as out:
        row("Head", folder, [*goals, "BrainStem mean <= 25 Gy"], out=out, **settings)
        row("Head", folder, [*goals, "BrainStem D0.03cc <= 54 Gy"], **settings)
        errors = {"systematic_mm": 1.5, "random_mm": 2, "rotation_deg": 1, "range_sd_percent": 1.5}
        start = time.perf_counter()
        sm.evaluate(out, courses=1000, **errors)
        print(f"The head's evaluation with 1,000 courses: {time.perf_counter() - start:.0f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", help="the DICOM folder of the DCPT head phantom")
    parser.add_argument("--sarcoma", help="the DICOM folder of STS_004")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sm.Notice)
    sm.plan("slab", spot_mm=10, directions="axes", courses=1)  # Compiles.
    row("TG119, 2 mm", "tg119", [goal.format("") for goal in TG119], setup_mm=2)
    nominal = [goal.format("nominal ") for goal in TG119]
    row("TG119, nominal", "tg119", nominal, mode="nominal", setup_mm=2)
    if options.head:
        head(options.head)
    if options.sarcoma:
        target, clauses = "GTV_Mass_CT", ["D98 >= 95%", "D2 <= 107%", "nominal D98 >= 98%"]
        goals = [f"{target} {clause}" for clause in clauses]
        row("Sarcoma", options.sarcoma, goals, target=target, dose_gy=50, **ERRORS)


if __name__ == "__main__":
    main()
