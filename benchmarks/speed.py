"""Time and memory against the plain script, the stock nominal plan and OpenTPS, side by side.

    python benchmarks/speed.py

Each job runs in a process of its own, so that its peak memory is its own. OpenTPS is measured if it
is installed: ``pip install --no-deps --ignore-requires-python opentps-core==3.0.1``.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import speed_baseline as baseline
import speed_jobs as jobs


def alone(job, *arguments):
    print(f"Running {job.__name__} ...", file=sys.stderr)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def row(label, text):
    print(f"| {label} | {text} |", flush=True)


def ratio(theirs, ours):
    return f"{theirs:.1f} s against {ours:.1f} s: {theirs / ours:.1f}x"


def agree(what, theirs, ours):
    if abs(ours / theirs - 1) > 1e-5:
        sys.exit(f"The objectives of {what} differ at the same weights: {theirs} and {ours}.")
    row(f"Objective at the weights of {what}", f"{theirs:.2f} there, {ours:.2f} here")


def against_the_plain_script(plain):
    ours = alone(jobs.margin_plan, plain["objective"], plain["weights"])
    agree("the plain script", plain["objective"], ours["objective_at_given"])
    whole, stock_s = plain["dose_s"] + plain["solve_s"], alone(baseline.stock_nominal_plan)
    row("Scenario doses", ratio(plain["dose_s"], ours["dose_s"]))
    row(
        "Doses and solve, to the plain script's objective",
        ratio(whole, ours["dose_s"] + ours["reached_s"]),
    )
    row("Doses and solve, to the default stop", ratio(whole, ours["dose_s"] + ours["solve_s"]))
    row("The stock nominal plan", f"{stock_s:.1f} s")
    row("Peak memory", f"{plain['peak_gb']:.2f} GB against {ours['peak_gb']:.2f} GB")
    gap = 100 * (ours["objective"] / ours["long_run"] - 1)
    row(
        "Default stop",
        f"{ours['objective']:.1f}, {gap:.2f} % above a long run's {ours['long_run']:.1f}",
    )
    products, reading = ours["product_gb_s"], alone(jobs.read_bandwidth)
    row(
        "Memory bandwidth of the dose products",
        f"{products:.1f} of {reading:.1f} GB/s: {100 * products / reading:.0f} %",
    )
    return ours["dose_s"] + ours["solve_s"]


def against_opentps(peer):
    if peer is None:
        row("OpenTPS", "not installed")
        return
    ours = alone(jobs.worst_case_race, peer["objective"], peer["weights"])
    agree("OpenTPS", peer["objective"], ours["objective_at_given"])
    row(
        f"OpenTPS's 200 iterations, against ours to {ours['objective']:.0f}",
        ratio(peer["seconds"], ours["seconds"]),
    )


def growth():
    small = alone(jobs.fixed_work, 19, 5.0)
    for label, job in (("scenarios", (190, 5.0)), ("voxels", (19, 5 / 10 ** (1 / 3)))):
        large = alone(jobs.fixed_work, *job)
        grown = {name: large[name] / small[name] for name in small}
        row(
            f"Ten times the {label}",
            "entries {matrix_gb:.1f}x, time {seconds:.1f}x, memory {peak_gb:.1f}x".format(**grown),
        )
    few, many = (alone(jobs.evaluation, count) for count in (100, 1000))
    row(
        "Evaluating 100, then 1,000 random scenarios",
        "; ".join("{seconds:.0f} s, {peak_gb:.2f} GB".format(**r) for r in (few, many)),
    )


def main():
    alone(jobs.compile_everything)
    plain = alone(baseline.plain_script)
    print("| Measure | Result |\n|---|---|")
    margin_s = against_the_plain_script(plain)
    for mode in ("beam_specific_margin", "radiological_margin", "worst_case"):
        seconds = alone(jobs.default_plan, mode)["seconds"]
        row(
            f"`{mode}`", f"{seconds:.1f} s: {seconds / margin_s:.2f}x the time of `scenario_margin`"
        )
    against_opentps(plain["opentps"])
    fine = alone(jobs.default_plan, "scenario_margin", 3.0, ("axes", 3.5))
    row(
        "3 mm grid, 21 scenarios with range errors",
        "{seconds:.0f} s, {peak_gb:.2f} GB".format(**fine),
    )
    growth()


if __name__ == "__main__":
    main()
