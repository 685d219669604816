"""Time and memory against the stock toolkit and others, side by side.

    python benchmarks/speed.py patients machine monte_carlo worst_case --data FOLDER --library FILE
    python benchmarks/speed.py modes images 4dct

Each job runs in a process of its own, so that its peak memory is its own. docs/speed.md says what
the folder holds, and where the beam library comes from.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import tomllib
from functools import partial
from pathlib import Path

import tomli_w
from patients import ARGUMENTS, ERRORS, NECK_GOALS, dcpt_machine

ROOT = Path(__file__).resolve().parents[1]
PHOTONS = "plan tg119 --radiation photons --gantry 0,72,144,216,288"
NECK = ["--gantry", "50,180,310", "--meet-goals", *(f"--goal={goal}" for goal in NECK_GOALS)]
LUNG = ["lung_113", "--gantry", "110,170"]

IMAGE_MODES = (
    "scenario_margin",
    "beam_specific_margin",
    "radiological_margin",
    "expected_value",
    "worst_case",
    "voxelwise_worst_case",
)


class Jobs:
    """Runs each in a process of its own, with its files in a scratch folder."""

    def __init__(self, scratch, data, library):
        self.scratch, self.data, self.library = scratch, data, ["--machine", library]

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
        out = Path(tempfile.mkdtemp(dir=self.scratch))
        found = self.run("command", *words, "--out", out) | {"out": out}
        return found | {"plans": json.loads((out / "result.json").read_text("utf-8"))["plans"]}

    def patient(self, name, *more):
        source, *words = ARGUMENTS[name].split()
        return self.command("plan", self.data / source, *words, *ERRORS.split(), *more)

    def compile(self):
        words = "plan slab --spot-mm 10 --directions axes --meet-goals --monte-carlo"
        self.command(*words.split())


def cost(found, key="seconds"):
    return f"{found[key]:.1f} s" + (f", {found['peak_gb']:.2f} GB" if "peak_gb" in found else "")


def row(label, theirs, ours, key="seconds"):
    ratio = ours[key] / theirs[key]
    print(f"| {label} | {cost(theirs, key)} | {cost(ours, key)} | {ratio:.3f} |", flush=True)


def lone_row(label, ours):
    print(f"| {label} | | {cost(ours)} | |", flush=True)


def outcome(found):
    """Say what a command's one plan achieves."""
    (plan,) = found["plans"].values()
    met, outside_gy_l = [goal["met"] for goal in plan["goals"]], plan["integral_outside_gy_l"][0]
    return f"{sum(met)} of {len(met)} goals, {outside_gy_l:.1f} Gy L outside"


def patients(jobs):
    stock = jobs.run("stock_nominal")
    for name in ("pt_200", "pt_236"):
        ours = jobs.patient(name, *NECK, *jobs.library)
        row(f"Stock nominal protons; `{name}`, the library: {outcome(ours)}", stock, ours)
    ours = jobs.command(*PHOTONS.split())
    row("Stock nominal photons; five photon beams", jobs.run("stock_photons"), ours)
    for label, words in (
        ("`pt_200`, generic", ["pt_200", *NECK]),
        ("`lung_113`, the library", [*LUNG, *jobs.library]),
    ):
        ours = jobs.patient(*words)
        lone_row(f"{label}: {outcome(ours)}", ours)


def monte_carlo(jobs):
    lung = [*LUNG, *jobs.library, "--meet-goals"]
    row(
        "`lung_113`; by Monte Carlo",
        jobs.patient(*lung, "--no-monte-carlo"),
        jobs.patient(*lung, "--monte-carlo"),
    )
    neck = jobs.patient("pt_200", *NECK, *jobs.library, "--no-monte-carlo")
    verdict = jobs.command("evaluate", neck["out"], "--monte-carlo")
    row("`pt_200`; its verdict by Monte Carlo", neck, verdict)


def clinic_machine(jobs):
    machine = ["--machine", dcpt_machine(jobs.data, jobs.scratch, min_spot_mu=1)]
    for label, run in (
        ("TG119", partial(jobs.command, "plan", "tg119", "--gantry", "90,270")),
        ("The head", partial(jobs.patient, "head", "--gantry", "0,60")),
    ):
        row(f"{label}: generic; the DCPT's machine", run(), run(*machine))
    (plan,) = (head := jobs.data / "dcpt_head").glob("RN*.dcm")
    verdict = jobs.command("evaluate", head, "--plan", plan, *machine, "--rbe", 1.1, "--preset")
    lone_row("The head's own plan", verdict)


def several_images(jobs):
    for mode in IMAGE_MODES:
        words = ["plan", "lung", "--directions", "axes", "--mode", mode]
        five = jobs.command(*words, "--images", "lung", "--phases", "10,20,30,50")
        row(f"`{mode}`: one image; five", jobs.command(*words), five)


def full_size_4dct(jobs):
    table = tomllib.loads((ROOT / "phantoms" / "lung.toml").read_text("utf-8"))
    table |= {"size": [512, 512, 150], "spacing_mm": [1, 1, 2]}
    (phantom := jobs.scratch / "large.toml").write_text(tomli_w.dumps(table), "utf-8")
    jobs.run("command", "phantom", phantom, "--out", scans := jobs.scratch / "4dct")
    errors = ["--directions", "axes", "--range-percent", 3.5]
    plan = jobs.command("plan", scans, "--dose-gy", 60, "--gantry", "0,90", *errors)
    lone_row(
        "A plan judged on ten phases", jobs.command("evaluate", plan["out"], "--images", scans)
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


def toolkit_worst_case(jobs):
    case = jobs.data / "necks" / "pt_200.mat"
    sides = {
        "same": "the same spots, grid and smoothing",
        "default": "`make_robust` as it comes",
    }
    ours = {side: jobs.run("neck_worst_case", case, side) for side in sides}
    stock = jobs.run("neck_worst_case", case, "stock")
    for side, label in sides.items():
        row(f"`pt_200` in `wcScen`: {label}", stock, ours[side])
    for side, found in (ours | {"stock": stock}).items():
        print(side, found, file=sys.stderr)


PARTS = {
    "patients": patients,
    "modes": against_the_stock_plan,
    "machine": clinic_machine,
    "images": several_images,
    "4dct": full_size_4dct,
    "monte_carlo": monte_carlo,
    "worst_case": toolkit_worst_case,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--data", type=Path, help="the folder with the public patients")
    parser.add_argument("--library", type=Path, help="MCsquare's BDL_default_DN_RangeShifter.txt")
    options = parser.parse_args()
    on_patients = [part for part in options.parts if part not in ("modes", "images", "4dct")]
    if on_patients and not (options.data and options.library):
        parser.error(f"{on_patients[0]} needs --data and --library")
    print("| Measure | Other side | Plugin | Ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        jobs = Jobs(Path(scratch), options.data, options.library)
        jobs.compile()
        for part in options.parts:
            PARTS[part](jobs)


if __name__ == "__main__":
    main()
