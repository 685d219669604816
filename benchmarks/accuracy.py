"""The reported D98 and D2 against the stock toolkit, and against a finer reading of our own.

    python benchmarks/accuracy.py tg119
    python benchmarks/accuracy.py HEAD_FOLDER --target CTV --dose-gy 60
    python benchmarks/accuracy.py tg119 --radiation photons

The case is planned with oblique beams and a couch angle. The toolkit's `calc_dose_forward` then
recalculates the plan on the CT's voxels cut to 1.5 mm or less: nominally, in the scenario with the
worst coverage, and in the one with the highest organ dose.
"""

import argparse
import os
import sys
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

os.environ["TQDM_DISABLE"] = "1"
warnings.simplefilter("ignore")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np  # noqa: E402

import scenmargin_plugin as sm  # noqa: E402
from scenmargin_plugin.evaluation import evaluator  # noqa: E402
from scenmargin_plugin.model.sampling import FINAL  # noqa: E402
from scenmargin_plugin.runs.reader import read_study  # noqa: E402
from scenmargin_plugin.toolkit.spots.convert import toolkit_stf  # noqa: E402

from support.reference import stock_indices  # noqa: E402

LABELS = ("D98", "D2")


def with_half_the_step(folder):
    finer = FINAL._replace(
        step_mm=FINAL.step_mm / 2,
        least_points=8 * FINAL.least_points,
        thinned_above=8 * FINAL.thinned_above,
    )
    with patch.object(evaluator, "_sampling", lambda *_: finer):
        return sm.evaluate(folder)


def main(case, **settings):
    errors = {"setup_mm": 3, "range_percent": 3.5, "directions": "axes"}
    settings = {"gantry": [90, 270], "rbe": 1, "monte_carlo": False} | settings
    with tempfile.TemporaryDirectory() as folder:
        results = sm.plan(case, out=folder, **errors, **settings)
        finer, run = with_half_the_step(folder), read_study(Path(folder))
    (made,) = run.plans.values()
    stf = toolkit_stf(made.spots, run.setup.engine.densities)
    (plan,), (other,) = results.plans.values(), finer.plans.values()
    names = [name for name in results.shown if name not in results.outer]
    percent = 100 / results.prescriptions_gy[names[0]]
    moved = max(
        np.abs(plan.indices[name][label] - other.indices[name][label]).max()
        for name in results.shown
        for label in LABELS
    )
    print(f"Half the step moves an index by at most {percent * moved:.2f} % of the prescription.\n")

    picked = [0, plan.indices[names[0]]["D98"].argmin(), plan.indices[names[-1]]["D2"].argmax()]
    ct, cst = sm.load_case(case)
    print("| Scenario | Index | Reported | Stock | Difference (%) |\n|--:|---|--:|--:|--:|")
    for s in dict.fromkeys(picked):
        for name, truths in stock_indices(
            ct, cst, stf, plan.weights, results.scenarios[s], names
        ).items():
            for label, truth in truths.items():
                ours = plan.indices[name][label][s]
                cells = f"{ours:.2f} | {truth:.2f} | {percent * (ours - truth):+.2f}"
                print(f"| {s} | {name} {label} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case")
    parser.add_argument("--target")
    parser.add_argument("--radiation")
    parser.add_argument("--dose-gy", type=float)
    for name, default in (("--gantry", [60, 290]), ("--couch", [0, 20])):
        parser.add_argument(name, type=float, nargs="+", default=default)
    main(**vars(parser.parse_args()))
