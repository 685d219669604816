"""The goal search on the necks, beside that of another version, as whole commands.

    python benchmarks/goal_search.py OUT --other PYTHON --data FOLDER --library FILE [PATIENT ...]

PYTHON is that of an environment with the other version. A run that OUT holds is not made again.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from patients import ERRORS, NECK, NECK_GOALS, add_options

import scenmargin_plugin as sm

COMPILING = "plan slab --spot-mm 10 --directions axes --meet-goals --monte-carlo --overwrite"
HEADINGS = (
    "Patient",
    "Seconds",
    "Goals met",
    "Outside the targets (Gy L)",
    "Most that a target's worst D98 falls (Gy)",
    "Rise of the hottest 0.1 cc (Gy)",
    "Most that an organ's mean rises (Gy)",
)


def case_and_goals(data, patient):
    if (case := data / "necks" / f"{patient}.mat").exists():
        return case, NECK_GOALS
    case = data / "cohort" / f"{patient}.mat"
    names = {voi.name for voi in sm.load_case(case)[1].vois}
    goals = (data / "cohort" / "goals.txt").read_text("utf-8").splitlines()
    return case, [goal for goal in goals if goal.split()[0] in names]


def seconds_of(python, out, *words):
    start = time.perf_counter()
    with out.with_suffix(".log").open("w") as log:
        command = [python, "-m", "scenmargin_plugin", *words, "--out", out]
        subprocess.run(command, stdout=log, stderr=log, check=True)
    return time.perf_counter() - start


def planned(options, python, out, patient):
    """Return the account of one version's plan, with the command's time."""
    if not (timing := out.with_suffix(".seconds")).exists():
        case, goals = case_and_goals(options.data, patient)
        words = [*NECK.split(), *ERRORS.split(), "--gantry", "50,180,310", "--meet-goals"]
        is_simulated = options.monte_carlo and python != options.other
        words.append(f"--{'no-' * (not is_simulated)}monte-carlo")
        words += ["--machine", options.library, *(f"--goal={goal}" for goal in goals)]
        timing.write_text(str(seconds_of(python, out, "plan", case, *words)), "utf-8")
    (plan,) = json.loads((out / "result.json").read_text("utf-8"))["plans"].values()
    return plan | {"seconds": float(timing.read_text("utf-8"))}


def figures(plan):
    return plan["seconds"], sum(g["met"] for g in plan["goals"]), plan["integral_outside_gy_l"][0]


def losses(other, this):
    """Return how much worse this version is in what no goal names."""
    means = {goal["text"].split()[0] for goal in this["goals"] if "mean" in goal["text"]}
    tables = [(name, table, other["table"][name]) for name, table in this["table"].items()]
    return (
        max(old["D98"]["worst"] - new["D98"]["worst"] for n, new, old in tables if "PTV" in n),
        max(this["hottest"]["dose_gy"]) - max(other["hottest"]["dose_gy"]),
        max(
            new["mean"]["nominal"] - old["mean"]["nominal"]
            for name, new, old in tables
            if "PTV" not in name and name not in means
        ),
    )


def print_row(label, before, after, lost):
    pairs = [f"{a:.4g}; {b:.4g}" for a, b in zip(before, after, strict=True)]
    print(f"| {' | '.join([label, *pairs, *(f'{gy:+.1f}' for gy in lost)])} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("patients", nargs="*", help="the default is the cohort's twelve")
    parser.add_argument("--other", type=Path, required=True, help="the other version's Python")
    parser.add_argument("--monte-carlo", action="store_true", help="in this version alone")
    add_options(parser)
    options = parser.parse_intermixed_args()
    patients = options.patients or sorted(f.stem for f in options.data.glob("cohort/*.mat"))
    sides = {"other": options.other, "this": sys.executable}
    for side, python in sides.items():
        (options.out / side).mkdir(parents=True, exist_ok=True)
        seconds_of(python, options.out / side / "compiling", *COMPILING.split())
    print(f"| {' | '.join(HEADINGS)} |\n|---|{'--:|' * (len(HEADINGS) - 1)}")
    rows = []
    for patient in patients:
        plans = [planned(options, p, options.out / s / patient, patient) for s, p in sides.items()]
        rows.append([*map(figures, plans), losses(*plans)])
        print_row(patient, *rows[-1])
    print_row("mean", *np.mean(rows, axis=0))


if __name__ == "__main__":
    main()
