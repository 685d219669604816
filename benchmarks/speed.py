"""Time and memory against the stock toolkit and others, side by side.

    python benchmarks/speed.py patients --data FOLDER --library FILE
    python benchmarks/speed.py modes stored

Each job runs in a process of its own, so that its peak memory is its own. docs/speed.md says what
the folder holds, and where the beam library comes from. `stored` is the route for coarse grids,
against a plain script, and against OpenTPS if installed:
``pip install --no-deps --ignore-requires-python opentps-core==3.0.1``.
"""

import argparse
import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import speed_baseline as baseline
import speed_stored as stored
from patients import ARGUMENTS, ERRORS, NECK_GOALS

ROOT = Path(__file__).resolve().parents[1]
PHOTONS = "plan tg119 --radiation photons --gantry 0,72,144,216,288"


class Jobs:
    """Runs each in a process of its own, with its files in a scratch folder."""

    def __init__(self, scratch):
        self._scratch = scratch

    def run(self, *job):
        """Return what the job measured. Without a time of its own, it gets the whole process's."""
        print(f"Running {' '.join(map(str, job))} ...", file=sys.stderr)
        words = [sys.executable, ROOT / "benchmarks" / "speed_jobs.py", *map(str, job)]
        start = time.perf_counter()
        done = subprocess.run(words, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        return {"seconds": time.perf_counter() - start} | json.loads(done.stdout.splitlines()[-1])

    def command(self, *words):
        out = Path(tempfile.mkdtemp(dir=self._scratch))
        found = self.run("command", *words, "--out", out)
        return found | {"plans": json.loads((out / "result.json").read_text("utf-8"))["plans"]}

    def compile(self):
        self.command("plan", "slab", "--spot-mm", 10, "--directions", "axes", "--meet-goals")


def row(label, theirs, ours, key="seconds"):
    cells = [
        f"{side[key]:.1f} s" + (f", {side['peak_gb']:.2f} GB" if "peak_gb" in side else "")
        for side in (theirs, ours)
    ]
    print(f"| {label} | {' | '.join(cells)} | {ours[key] / theirs[key]:.3f} |", flush=True)


def outcome(found):
    """Say what a command's one plan achieves."""
    (plan,) = found["plans"].values()
    met, outside_gy_l = [goal["met"] for goal in plan["goals"]], plan["integral_outside_gy_l"][0]
    return f"{sum(met)} of {len(met)} goals, {outside_gy_l:.1f} Gy L outside"


def patients(jobs, data, library):
    def plan(name, *more):
        source, *words = ARGUMENTS[name].split()
        return jobs.command("plan", data / source, *words, *ERRORS.split(), *more)

    machine = ["--machine", library]
    neck = ["--gantry", "50,180,310", "--meet-goals", *(f"--goal={goal}" for goal in NECK_GOALS)]
    jobs.compile()
    stock = jobs.run("stock_nominal")
    for name in ("pt_200", "pt_236"):
        ours = plan(name, *neck, *machine)
        row(f"Stock nominal protons; `{name}`, the library: {outcome(ours)}", stock, ours)
    ours = jobs.command(*PHOTONS.split())
    row("Stock nominal photons; five photon beams", jobs.run("stock_photons"), ours)
    for label, words in (
        ("`pt_200`, generic", ["pt_200", *neck]),
        ("`lung_113`, the library", ["lung_113", "--gantry", "110,170", *machine]),
    ):
        ours = plan(*words)
        print(
            f"| {label}: {outcome(ours)} | | {ours['seconds']:.1f} s, {ours['peak_gb']:.2f} GB | |"
        )


def against_the_stock_plan(jobs):
    jobs.command("plan", "slab", "--mode", "radiological_margin", "--grid-mm", 3)  # Compiles.
    stock = jobs.run("stock_nominal")
    row(
        "Stock nominal plan; `scenario_margin` on its grid",
        stock,
        jobs.run("robust", "scenario_margin", 2.5),
    )
    for mode in ("scenario_margin", "beam_specific_margin", "radiological_margin", "worst_case"):
        row(f"The same; `{mode}`, default sampling", stock, jobs.run("robust", mode))
    for label, grid in (("2.5 mm grid", 2.5), ("default sampling", "")):
        few, many = (jobs.run("robust", "scenario_margin", grid, count) for count in (19, 190))
        steps = f"{few['steps']} and {many['steps']} iterations"
        row(f"Solving 19, then 190 scenarios: {label}, {steps}", few, many, "solve_s")


def alone(job, *arguments):
    print(f"Running {job.__name__} ...", file=sys.stderr)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def agree(what, theirs, ours):
    if abs(ours / theirs - 1) > 1e-5:
        sys.exit(f"The objectives of {what} differ at the same weights: {theirs} and {ours}.")


def stored_matrices():
    plain = alone(baseline.plain_script)
    ours = alone(stored.margin_plan, plain["objective"], plain["weights"])
    agree("the plain script", plain["objective"], ours["objective_at_given"])
    plain["seconds"] = plain["dose_s"] + plain["solve_s"]
    row("Plain script: scenario doses", plain, ours, "dose_s")
    for goal, key in ((plain, "reached_s"), (ours, "solve_s")):
        label = f"Plain script: doses and solve, ours to {goal['objective']:.1f}"
        row(label, plain, ours | {"seconds": ours["dose_s"] + ours[key]})
    if peer := plain["opentps"]:
        ours = alone(stored.worst_case_race, peer["objective"], peer["weights"])
        agree("OpenTPS", peer["objective"], ours["objective_at_given"])
        label = (
            f"OpenTPS's 200 iterations to {peer['objective']:.0f}, ours to {ours['objective']:.0f}"
        )
        row(label, peer, ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["patients", "modes", "stored"])
    parser.add_argument("--data", type=Path, help="the folder with the public patients")
    parser.add_argument("--library", type=Path, help="MCsquare's BDL_default_DN_RangeShifter.txt")
    options = parser.parse_args()
    if "patients" in options.parts and not (options.data and options.library):
        parser.error("patients needs --data and --library")
    print("| Measure | Other side | Plugin | Ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        jobs = Jobs(scratch)
        if "patients" in options.parts:
            patients(jobs, options.data, options.library)
        if "modes" in options.parts:
            against_the_stock_plan(jobs)
    if "stored" in options.parts:
        stored_matrices()


if __name__ == "__main__":
    main()
