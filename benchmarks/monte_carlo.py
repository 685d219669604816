"""The plugin's Monte Carlo and its pencil beam against MCsquare, for the same spots and beam model.

    python benchmarks/monte_carlo.py MCSQUARE water slab lung --keep FOLDER
    python benchmarks/monte_carlo.py MCSQUARE head_near head_far lung_113 pt_200 --data DATA ...

MCSQUARE is the folder of that name in the unpacked wheel of opentps-core 2.0.0, whose programs must
be made executable. DATA is the folder that docs/speed.md describes. Each case is planned with
meet_goals, and recalculated nominally and where its D98 by Monte Carlo is worst. Plans and
MCsquare's doses are kept in FOLDER, and used again.
"""

import argparse
import os
import time
import warnings
from functools import partial
from pathlib import Path

os.environ["TQDM_DISABLE"] = "1"
warnings.simplefilter("ignore")

import numpy as np  # noqa: E402
from mcsquare_io import library_of, plan_text, simulate  # noqa: E402
from patients import NECK_GOALS, dcpt_machine  # noqa: E402
from scipy.ndimage import binary_dilation, correlate1d, distance_transform_edt  # noqa: E402

import scenmargin_plugin as sm  # noqa: E402
from scenmargin_plugin.dose.monte_carlo.simulator import Batch, simulator_for  # noqa: E402
from scenmargin_plugin.evaluation.agreement import gamma_index  # noqa: E402
from scenmargin_plugin.evaluation.evaluator import Evaluator  # noqa: E402
from scenmargin_plugin.model.geometry import VoxelGrid  # noqa: E402
from scenmargin_plugin.runs.reader import read_study  # noqa: E402

TANK = """
size = [60, 72, 60]
spacing_mm = [2.5, 2.5, 2.5]
materials = [{{hu = 0, y_mm = [-85, 85]}}]
structures = [
  {{name = "CTV", type = "TARGET", x_mm = [-20, 20], y_mm = {depths}, z_mm = [-20, 20]}},
  {{name = "Tank", type = "EXTERNAL", y_mm = [-85, 85]}},
]
"""

USUAL = {"setup_mm": 3, "directions": "axes", "range_percent": 3.5, "rbe": 1.1, "dose_gy": 60}
HEAD = {"target": "CTV", "gantry": [0, 60], "range_shifter": "RS_5CM"}
NECK = {
    "gantry": [50, 180, 310],
    "range_percent": 3,
    "spot_mm": 7,
    "target": "PTV70",
    "dose_gy": 70,
    "goals": NECK_GOALS,
}

#: Each case's source, which for a tank is its target's depths; MCsquare's protons in millions; and
#: its settings.
CASES = {
    "water": ((90, 130), 8, {"gantry": 0}),
    "slab": ("slab", 10, {}),
    "lung": ("lung", 3, {}),
    "tg119": ("tg119", 10, {"dose_gy": 50}),
    "head_near": (Path("dcpt_head"), 4.8, HEAD | {"air_gap_mm": 50}),
    "head_far": (Path("dcpt_head"), 4.8, HEAD | {"air_gap_mm": 200}),
    "lung_113": (Path("lung_113"), 6, {"target": "Tumor_c40", "gantry": [110, 170]}),
    "pt_200": (Path("necks/pt_200.mat"), 12, NECK),
}

#: MCsquare's CT, and the doses that are compared, have voxels of about these sizes.
CT_MM, DOSE_MM = 1.2, 2.5

#: Takes out the noise from voxel to voxel, and leaves a cubic as it is.
SMOOTHING = np.array([-1, 4, 10, 4, -1]) / 16


def inputs_of(name, options):
    """Return a case and its settings."""
    case, _, settings = CASES[name]
    machine = options.home / "BDL" / "BDL_default_DN_RangeShifter.txt"
    if isinstance(case, tuple):
        text = TANK.format(depths=[mm - 85 for mm in case])
        (case := options.keep / f"{name}.toml").write_text(text)
    elif isinstance(case, Path):
        case = options.data / case
    if name.startswith("head"):
        machine = dcpt_machine(options.data, options.keep)
    return case, USUAL | settings | {"machine": machine, "meet_goals": True, "monte_carlo": True}


def planned(name, options):
    """Return a case's run, and its results."""
    if not ((folder := options.keep / name) / "result.json").exists():
        case, settings = inputs_of(name, options)
        sm.plan(case, out=folder, **settings)
    return read_study(folder), sm.open_run(folder)


def mean_dose(simulations, points_mm):
    return np.mean([simulation.dose(points_mm) for simulation in simulations], axis=0)


def let_along(frame, grid, counted, cubes):
    """Return the LET in each 20 mm along a beam, from a dose and its product with the LET."""
    along_mm = frame.seen(grid.positions_mm(np.flatnonzero(counted)))[:, 1]
    steps = ((along_mm - along_mm.min()) // 20).astype(int)
    dose, product = (np.bincount(steps, cube[counted]) for cube in cubes)
    return " ".join(f"{let:.2f}" for let in product / dose)


def binned(cube, grid, size_mm):
    """Average over as many whole voxels as come nearest to a size."""
    factors = np.maximum(np.rint(size_mm / np.array(grid.spacing_mm)), 1).astype(int)
    size = np.array(grid.size) // factors
    kept = cube[tuple(slice(n) for n in (size * factors)[::-1])]
    means = kept.reshape(np.column_stack((size, factors))[::-1].ravel()).mean(axis=(1, 3, 5))
    origin = grid.origin_mm + (factors - 1) / 2 * grid.spacing_mm
    spacing = factors * grid.spacing_mm
    return means, VoxelGrid(*(tuple(values.tolist()) for values in (size, spacing, origin)))


def voxel_means(read, grid, wanted):
    """Return each wanted voxel's mean of a function of points, by Gauss's rule."""
    centres, cube = grid.positions_mm(np.flatnonzero(wanted)), np.zeros(grid.shape)
    corners = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) * grid.spacing_mm / np.sqrt(3)
    cube[wanted] = read((corners[:, None] + centres).reshape(-1, 3)).reshape(8, -1).mean(axis=0)
    return cube


def smoothed(cube, tissue):
    cube = cube[tuple(distance_transform_edt(~tissue, return_distances=False, return_indices=True))]
    for axis in range(3):
        cube = correlate1d(cube, SMOOTHING, axis)
    return cube


def noise(cube, tissue, inside):
    """Return the standard deviation of a voxel, from what smoothing takes out."""
    share = 1 - 2 * SMOOTHING[2] ** 3 + (SMOOTHING @ SMOOTHING) ** 3
    return (cube - smoothed(cube, tissue))[inside].std() / np.sqrt(share)


def compare(name, options):
    run, results = planned(name, options)
    ((mode, plan),), machine, target = run.plans.items(), run.setup.machine, results.main_target
    source, weights = Evaluator(run).planning_ct(plan.spots).source, run.rbe * plan.weights
    patient, dose_gy = source.tables.patient, results.prescriptions_gy[target]
    power, grid = binned(patient.stopping_power(np.float32), patient.grid, CT_MM)
    air, on = binned(power < 0.15, grid, DOSE_MM)
    tissue, histories = air == 0, round(1e6 * options.times * CASES[name][1])
    centres_mm = on.positions_mm(np.arange(on.n_voxels))
    inside = run.anatomy.regions[target].contains(centres_mm).reshape(on.shape) & tissue
    library = library_of(machine) if name.startswith("head") else Path(machine.path).read_text()
    coverage = 100 * results.plans[mode].indices[target]["D98"] / dose_gy

    def pencil_beam(scenario, times_let, points_mm):
        probe = source.let_probes(points_mm, [scenario])[times_let]
        return next(probe.doses(weights[None], [scenario]))[2]

    for number in (0, int(coverage.argmin()))[: 1 if options.nominal else 2]:
        scenario = results.scenarios[number]
        if not (kept := options.keep / f"{name}_{number}_{histories}.npz").exists():
            spots = plan_text(plan.spots, plan.weights, grid, scenario.iso_shift_mm)
            inputs = library, spots, power, grid, scenario.range_rel, histories
            dose, let, seconds = simulate(options.home, *inputs)
            cubes = [binned(cube, grid, DOSE_MM)[0] for cube in (dose, dose * let)]
            np.savez_compressed(kept, cubes=cubes, seconds=seconds)
        with np.load(kept) as stored:
            (truth, product), seconds = (
                1e6 * weights.sum() * tissue * stored["cubes"],
                stored["seconds"],
            )
        product /= binned(power, grid, DOSE_MM)[0].clip(min=0.15)  # Its LET is in the medium.

        batches = [Batch(scenario, histories // 8, (2, n)) for n in range(16)]
        simulator = simulator_for(source, plan.spots)
        with_let = [one.times_let() for one in simulator.each(weights, batches[:2], True)]
        start = time.perf_counter()
        simulations = list(simulator.each(weights, batches))
        ours, theirs = 2 * histories / (time.perf_counter() - start), histories / seconds
        print(
            f"{name}, scenario {number}: the run's D98 is {coverage[number]:.1f} %. Protons a "
            f"second: {ours:,.0f} against {theirs:,.0f}, {ours / theirs:.0f} times. MCsquare's "
            f"noise in the target is {100 * noise(truth, tissue, inside) / dose_gy:.1f} %."
        )
        engines = {
            "Monte Carlo": [partial(mean_dose, each) for each in (simulations, with_let)],
            "pencil beam": [partial(pencil_beam, scenario, let) for let in (False, True)],
        }
        counted = truth > 0.1 * truth.max()
        along = partial(let_along, plan.spots.beams[0].frame, on, counted)
        print(f"  MCsquare's LET along the first beam: {along((truth, product))}")
        for engine, (dose_at, product_at) in engines.items():
            dose = voxel_means(dose_at, on, binary_dilation(counted, iterations=4))
            smooth = [smoothed(cube, tissue) for cube in (dose, truth)]
            passing = [
                100 * np.mean(gamma_index((on, theirs), (on, ours), counted, 2, 2)[counted] <= 1)
                for ours, theirs in (smooth, (dose, truth))
            ]
            ends = [np.percentile(cube[inside], (2, 98)) for cube in smooth]
            low, high = 100 * (ends[0] - ends[1]) / dose_gy
            mean = 100 * (dose[inside].sum() / truth[inside].sum() - 1)
            products = voxel_means(product_at, on, counted | inside)
            let = products[inside].sum() / dose[inside].sum()
            print(
                f"  {engine}: gamma {passing[0]:.1f} %, unsmoothed {passing[1]:.1f}; the target's "
                f"mean {mean:+.1f} %, D98 {low:+.1f} %, D2 {high:+.1f} %; LET {let:.2f} against "
                f"{product[inside].sum() / truth[inside].sum():.2f} keV/um\n"
                f"    its LET along the first beam: {along((dose, products))}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("home", type=lambda text: Path(text).resolve())
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--keep", type=Path, required=True)
    parser.add_argument("--data", type=lambda text: Path(text).resolve())
    parser.add_argument("--times", type=float, default=1, help="a factor on all protons")
    parser.add_argument("--nominal", action="store_true", help="leave out the worst scenario")
    options = parser.parse_args()
    options.keep.mkdir(exist_ok=True)
    for name in options.cases:
        compare(name, options)
