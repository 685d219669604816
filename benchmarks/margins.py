"""Does `radiological_margin` help? Every mode at 3 mm and 3.5 %, scaled to equal coverage.

    python benchmarks/margins.py [CASE ...] [--target NAME --dose-gy D] [--grid-mm MM]

The default cases are slab and tg119. docs/comparison.md explains each column.
"""

import argparse
import dataclasses
import warnings

import numpy as np
from pyRadPlan import calc_dose_influence, fluence_optimization, generate_stf
from scipy import ndimage

import scenmargin_plugin as sm
from scenmargin_plugin.core.geometry import interpolate
from scenmargin_plugin.core.parallel import single_threaded_blas
from scenmargin_plugin.modes import MODES
from scenmargin_plugin.solve.lbfgs import ScaledLbfgs
from scenmargin_plugin.solve.objective import Formulation, Objective
from scenmargin_plugin.solve.scaling import uniform_start
from scenmargin_plugin.toolkit.problem.formulation import formulate
from scenmargin_plugin.toolkit.problem.options import RobustOptions
from scenmargin_plugin.toolkit.scenarios.models import scenario_set
from scenmargin_plugin.workflow.setup import set_up

SETUP_MM, RANGE_PERCENT, COVERAGE = 3.0, 3.5, 0.95
COMPARED = [
    "radiological_margin",
    "geometric_margin",
    "scenario_margin",
    "beam_specific_margin",
    "worst_case",
    "expected_value",
]
TARGET_ONLY = "radiological, target only"
GROWN_MM = (3.75, 4.5, 6, 9)
PRESET, RANDOM = (
    sm.preset_scenarios(SETUP_MM, RANGE_PERCENT),
    sm.random_errors(200, SETUP_MM, RANGE_PERCENT),
)


def plans_by_mode(setup):
    ct, cst = setup.case.ct, setup.case.cst
    stf = generate_stf(ct, cst, setup.pln)
    dij = calc_dose_influence(ct, cst, stf, setup.pln)
    problems = {mode: (cst, setup.settings.toolkit_plan(mode)) for mode in COMPARED}
    problems[TARGET_ONLY] = (
        radiological_target(cst),
        setup.settings.toolkit_plan("geometric_margin"),
    )
    return stf, {
        name: fluence_optimization(ct, own, stf, dij, pln) for name, (own, pln) in problems.items()
    }


def radiological_target(cst):
    """Grow the target alone in beam coordinates, as the larger PTVs grow it alone in space."""
    cst = cst.model_copy(update={"vois": [voi.model_copy() for voi in cst.vois]})
    for voi in cst.vois:
        if voi.voi_type == "TARGET":
            voi.objectives = [
                sm.RobustObjective(objective=o, mode=COMPARED[0]) for o in voi.objectives
            ]
    return cst


def plans_by_margin(setup):
    """Plan on larger and larger PTVs. The organs keep their margin, or it would undo the PTV's."""
    ct, cst = setup.case.ct, setup.case.cst
    widest = sm.make_robust(setup.pln, "nominal", sm.SetupScenarios(max(GROWN_MM), "all"))
    stf = generate_stf(ct, cst, widest)
    pln = setup.settings.toolkit_plan("geometric_margin")
    dij = calc_dose_influence(ct, cst, stf, pln)
    usual = formulate(cst, dij, dij.scenarios, RobustOptions.of(pln))
    targets = [aim for aim, _ in usual.aims if aim.structure.is_target]
    rest = Formulation(
        [pair for pair in usual.aims if not pair[0].structure.is_target], [], usual.setting
    )
    operator = dij.source.operator(
        {dij.scenarios.scenarios[0]: np.arange(dij.source.grid.n_voxels)}
    )
    plans = {}
    for radius in GROWN_MM:
        grown = dataclasses.replace(
            usual.setting, scenarios=scenario_set(sm.SetupScenarios(radius, "all"))
        )
        terms = [
            *MODES["geometric_margin"].terms(targets, grown, operator),
            *rest.objective(operator).terms,
        ]
        objective = Objective(operator, terms)
        with single_threaded_blas():
            found = ScaledLbfgs()(objective, uniform_start(objective), lambda _: True)
        plans[f"PTV of {radius:g} mm"] = found.weights
    return stf, plans


def fall_off_mm(results, dose, prescription):
    """Return the median distance from the 80 % isodose surface to the nearest dose under 20 %."""
    box = ndimage.find_objects((dose > 0.8 * prescription).astype(int))[0]
    spacing = np.array(results.grid.spacing_mm[::-1])
    near = dose[
        tuple(
            slice(max(s.start - int(30 / mm), 0), s.stop + int(30 / mm))
            for s, mm in zip(box, spacing, strict=True)
        )
    ]
    step_mm = 1.0
    fine = ndimage.affine_transform(
        near,
        step_mm / spacing,
        output_shape=((np.array(near.shape) - 1) * spacing / step_mm).astype(int),
        order=1,
    )
    high = fine >= 0.8 * prescription
    return np.median(
        ndimage.distance_transform_edt(fine >= 0.2 * prescription, step_mm)[
            high & ~ndimage.binary_erosion(high)
        ]
    )


def easy_scenarios(results, organs):
    """Mark the scenarios that bring the target, on average, no nearer to where the organs were."""
    grid, target = results.grid, results.structures[results.targets[0]]
    outside = np.all([results.structures[name].cube() == 0 for name in organs], axis=0)
    distance = ndimage.distance_transform_edt(outside, grid.spacing_mm[::-1])
    moves = grid.steps(-np.array([scenario.iso_shift_mm for scenario in results.scenarios]))
    means = np.array(
        [interpolate(distance, grid.cells(target.voxels) + move, True).mean() for move in moves]
    )
    return means >= means[0] - 0.1


def measure(setup, stf, plans, errors):
    """Return a row of measures for each plan, all but the first scaled to equal coverage."""
    results = sm.evaluate(setup.case.ct, setup.case.cst, stf, setup.pln, plans, scenarios=errors)
    target = results.targets[0]
    prescription = results.prescriptions_gy[target]
    organs = [name for name in results.shown if name not in results.targets + results.outer]
    easy, rows = easy_scenarios(results, organs), {}
    for name, plan in results.plans.items():
        d98 = plan.indices[target]["D98"]
        scale = COVERAGE * prescription / d98.min()
        rows[name] = {
            "Worst D98, unscaled (%)": 100 * d98.min() / prescription,
            "Integral dose outside (Gy L)": scale * plan.integral_outside_gy_l[0],
            **{
                f"{o} {i} (Gy)": scale * results.worst(name, o, i)
                for o in organs
                for i in ("D2", "mean")
            },
            "Target D2 (%)": 100 * scale * results.worst(name, target, "D2") / prescription,
            "80 to 20 % (mm)": fall_off_mm(results, scale * plan.dose, prescription),
            "Easy D98 (%)": 100 * scale * d98[easy].min() / prescription,
        }
    return rows


def report(title, rows):
    columns = list(rows[COMPARED[0]])
    print(f"\n{title}\n\n| Plan | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for name, row in rows.items():
        cells = [f"{value:.{2 if 'Gy L' in label else 1}f}" for label, value in row.items()]
        print(f"| {name} | {' | '.join(cells)} |")
    coverage, integral, *_, easy = columns
    margins = [name for name in rows if name == "geometric_margin" or name.startswith("PTV")]
    for name in (COMPARED[0], TARGET_ONLY):
        ours = rows[name]
        enough = [margin for margin in margins if rows[margin][coverage] >= ours[coverage]]
        rival = enough[0] if enough else max(margins, key=lambda margin: rows[margin][coverage])
        why = "the smallest margin that covers as well" if enough else "which covers best, but less"
        print(
            f"\n{name}: integral dose {100 * (ours[integral] / rows[rival][integral] - 1):+.1f} % "
            f"against {rival}, {why}; easy D98 {ours[easy] - rows['worst_case'][easy]:+.1f} points "
            "against worst_case.",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=["slab", "tg119"])
    parser.add_argument("--target")
    parser.add_argument("--dose-gy", type=float)
    parser.add_argument("--grid-mm", type=float)
    parser.add_argument("--spot-mm", type=float)
    parser.add_argument("--directions", default="axes")
    settings = vars(parser.parse_args())
    warnings.filterwarnings("ignore", "Requested GPU|The weights of")
    for case in settings.pop("cases"):
        setup = set_up(
            case,
            None,
            {**settings, "mode": COMPARED[0], "setup_mm": SETUP_MM, "range_percent": RANGE_PERCENT},
        )
        groups = plans_by_mode(setup), plans_by_margin(setup)
        for label, errors in (("the 28-scenario preset", PRESET), ("200 random errors", RANDOM)):
            rows = {
                name: row
                for stf, plans in groups
                for name, row in measure(setup, stf, plans, errors).items()
            }
            report(f"{setup.case.name}, on {label}", rows)


if __name__ == "__main__":
    main()
