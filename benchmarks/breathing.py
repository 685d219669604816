"""The modes on the lung phantom, at matched coverage on phases that no optimiser had.

    python benchmarks/breathing.py OUT [MODE ...]

Each plan is matched to a worst D98 on its own images, and recalculated on the other phases. That
aim is corrected until they get 95 %, and a scaling does the rest. A second run carries on from OUT.
"""

import argparse
import os
import warnings
from dataclasses import replace
from pathlib import Path

os.environ["TQDM_DISABLE"] = "1"
warnings.simplefilter("ignore")


import numpy as np  # noqa: E402
from pyRadPlan import IonPlan  # noqa: E402

import scenmargin_plugin as sm  # noqa: E402
from scenmargin_plugin.io.phantoms import built_in_phantoms, read_phantom  # noqa: E402
from scenmargin_plugin.model.region import Region  # noqa: E402
from scenmargin_plugin.runs.reader import read_study  # noqa: E402
from scenmargin_plugin.toolkit.case import toolkit_objects  # noqa: E402
from scenmargin_plugin.toolkit.scenarios.tables import scenario_model  # noqa: E402
from scenmargin_plugin.toolkit.spots.convert import toolkit_stf  # noqa: E402

SEEN, UNSEEN = (0, 20, 50), (10, 30, 40)
COVERAGE, CLOSE_ENOUGH, MOST_TRIALS = 95.0, 0.3, 4
OVERRIDDEN = "overridden_itv"
MODES = (
    "geometric_margin",
    OVERRIDDEN,
    "scenario_margin",
    "beam_specific_margin",
    "radiological_margin",
    "worst_case",
)
SETTINGS = {
    "rbe": 1,
    "monte_carlo": False,
    "gantry": [0, 90],
    "setup_mm": 3,
    "directions": "axes",
    "range_percent": 3.5,
    "limit_hot_spots": True,
    "eval_mm": 5,
    "solver": {"tolerance": 0.03},
}


def with_itv():
    """Return the first phase with the ITV for its target."""
    cases = [read_phantom(built_in_phantoms()["lung"], percent // 10) for percent in SEEN]
    itv = Region.union(case.regions["CTV"] for case in cases)
    structures = cases[0].structures | {"CTV": replace(cases[0].structures["CTV"], region=itv)}
    return toolkit_objects(replace(cases[0], structures=structures))


def planned(mode, aim, folder):
    if not (folder / "result.json").exists():
        case, more = "lung", {"mode": mode, "images": "lung", "phases": list(SEEN)}
        if mode == OVERRIDDEN:
            case = with_itv()
            more = {"mode": "geometric_margin", "density_overrides": {"CTV": {"hu": 30}}}
        sm.plan(case, out=folder, match_coverage=aim, **more, **SETTINGS)
    return read_study(folder)


def on_unseen_phases(run):
    """Return a plan's search, and its results on the true anatomy, with no override."""
    (made,) = run.plans.values()
    pln = IonPlan(
        bio_model="none",
        num_of_fractions=1,
        scenarios=scenario_model(run.settings.scenario_table()),
    )
    stf = toolkit_stf(made.spots, run.setup.engine.densities)
    subject = *sm.load_case("lung"), stf, pln, made.weights
    return made.solve["search"], sm.evaluate(
        *subject, images="lung", phases=UNSEEN, eval_mm=5, monte_carlo=False
    )


def row(mode, out):
    aim = COVERAGE
    for trial in range(MOST_TRIALS):
        search, results = on_unseen_phases(planned(mode, aim, out / f"{mode}_{trial}"))
        (plan,), unseen = results.plans.values(), ~results.on_image(0)
        coverage = plan.indices["CTV"]["D98"][unseen].min() / 0.6
        if not search["matched"] or abs(coverage - COVERAGE) < CLOSE_ENOUGH:
            break
        aim += COVERAGE - coverage
    scale, extra_mm = COVERAGE / coverage if search["matched"] else 1, search["extra_margin_mm"]
    still = [np.flatnonzero(results.on_image(n + 1))[0] for n in range(len(UNSEEN))]
    return (
        f"| `{mode}`{f' +{extra_mm:g} mm' * bool(extra_mm)} | {scale * coverage:.1f} | "
        f"{100 * (scale - 1):+.1f} | {scale * plan.hottest_gy[unseen].max() / 0.6:.0f} | "
        f"{scale * plan.integral_outside_gy_l[still].mean():.1f} | "
        f"{scale * plan.indices['Lung']['mean'][still].mean():.1f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("modes", nargs="*", default=MODES)
    options = parser.parse_args()
    for mode in options.modes:
        print(row(mode, options.out), flush=True)
