"""What goals on the head's brainstem cost.

    python benchmarks/let.py --data FOLDER

Every plan is a whole command. docs/speed.md says what the folder holds.
"""

import argparse
import tempfile
import time
from pathlib import Path

from patients import ARGUMENTS, ERRORS, dcpt_machine, scenmargin, usual_goals

import scenmargin_plugin as sm

ORGAN = "BrainStem"

#: A quarter under the LET of the plan that has no goal on it.
LOWER = "LETd 2% <= 7.1 keV/um"

#: Each plan's goal on the organ, and whether the plan is made, or only judged, by Monte Carlo.
PLANS = [
    (None, "judged"),
    (LOWER, "judged"),
    ("LETd 2% <= 5.7 keV/um", None),
    ("variable RBE D0.03cc <= 70 Gy", None),
    (LOWER, "made"),
]


def cells(folder):
    results = sm.open_run(folder)
    ((mode, plan),) = results.plans.items()
    figures = [
        plan.let_indices[ORGAN]["LETd 2%"].max(),
        plan.indices[ORGAN]["mean"][0],
        plan.indices[ORGAN]["D2"].max(),
        plan.integral_outside_gy_l[0],
    ]
    missed = [f"{g['goal']}: {g['value']:.1f}" for g in results.goal_results(mode) if not g["met"]]
    return " | ".join([*(f"{figure:.1f}" for figure in figures), "; ".join(missed) or "none"])


def rows(options, folder, clause, monte_carlo):
    goals = usual_goals("CTV") + [f"{ORGAN} {clause}"] * bool(clause)
    words = ["plan", *ARGUMENTS["head"].split(), *ERRORS.split(), "--gantry", "300,0,60", "--let"]
    words += ["--machine", dcpt_machine(options.data, folder), "--meet-goals"]
    words += [
        *(f"--goal={goal}" for goal in goals),
        f"--{'no-' * (monte_carlo != 'made')}monte-carlo",
    ]
    start = time.perf_counter()
    scenmargin(options, *words, "--out", out := folder / "plan")
    seconds = time.perf_counter() - start
    label = f"{clause}{', with --monte-carlo' * (monte_carlo == 'made')}"
    print(f"| {label} | {cells(out)} | {seconds:.0f} |", flush=True)
    if monte_carlo == "judged":
        scenmargin(options, "evaluate", out, "--let", "--monte-carlo")
        print(f"| The same, judged by Monte Carlo | {cells(out / 'evaluation')} | |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the cases")
    options = parser.parse_args()
    print("| Goal | LETd 2% | Mean | D2 | Outside | Missed | Time (s) |")
    for plan in PLANS:
        with tempfile.TemporaryDirectory() as folder:
            rows(options, Path(folder), *plan)


if __name__ == "__main__":
    main()
