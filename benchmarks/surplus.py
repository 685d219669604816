"""Where one plan gives healthy tissue more dose than another, and what its targets get for that.

    python benchmarks/surplus.py OUT/pt_200/{scenario_margin,worst_case}/pencil_beam_0

The two folders are runs of one case, such as those that study.py leaves.
"""

import argparse
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt

import scenmargin_plugin as sm

SHELLS_MM = (0, 5, 10, 20, np.inf)


def union(results, names):
    return np.any([results.structures[name].mask() for name in names], axis=0)


def regions(results):
    """Yield the healthy tissue in shells around the targets, and then in thirds of their length."""
    targets = union(results, results.targets)
    tissue = union(results, results.outer) & ~targets
    distances_mm = distance_transform_edt(~targets, results.grid.spacing_mm[::-1])
    for near, far in pairwise(SHELLS_MM):
        yield f"{near} to {far} mm away", tissue & (near < distances_mm) & (distances_mm <= far)
    holds = targets.any(axis=(1, 2))
    cuts = np.linspace(*np.flatnonzero(holds)[[0, -1]], 4)[1:3]
    thirds = np.digitize(np.arange(len(holds)), cuts)[:, None, None]
    for third, label in enumerate(("Caudal third", "Middle third", "Cranial third")):
        yield label, tissue & (thirds == third)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs=2)
    results, other = map(sm.open_run, parser.parse_args().folders)
    (plan,), (base,) = results.plans.values(), other.plans.values()
    surplus_gy_l = (plan.dose - base.dose) * results.grid.voxel_cc / 1000
    for label, region in regions(results):
        print(f"{label}: {surplus_gy_l[region].sum():+.2f} Gy L")
    for target in results.targets:
        for volume in (50, 95, 99):  # A DVH has a dose for every half percent.
            ours, theirs = (p.dvhs[target][:, 2 * volume] for p in (plan, base))
            print(
                f"{target} D{volume}: {ours.min() - theirs.min():+.1f} Gy in the worst scenario, "
                f"{np.median(ours) - np.median(theirs):+.1f} in the median one"
            )


if __name__ == "__main__":
    main()
