"""The paper's Example 2 with wider Bragg peaks.

    python benchmarks/peak_width.py 7

Each number is a sigma of the range in mm, which takes the place of that of Bortfeld's model.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from unittest.mock import patch

from scipy.optimize import brentq

from scenmargin_plugin.dose.paper import bortfeld
from scenmargin_plugin.dose.paper.engine import voxel_spots
from scenmargin_plugin.paper.examples import solve_example
from scenmargin_plugin.paper.statements import measure

ROW = "{proximal:.0f} | {distal:.0f} | {geometric_low:.0f} to {geometric_high:.0f}"


@cache
def energy_for_peak(depth_mm):
    """A wide peak lies further before the end of range than the plugin's own search allows for."""
    return brentq(lambda mev: bortfeld.peak_depth_mm(mev) - depth_mm, 10, 200)


def row(sigma_mm):
    with (
        patch.object(bortfeld, "straggling_cm", lambda _: sigma_mm / 10),
        patch.object(voxel_spots, "energy_for_peak", energy_for_peak),
    ):
        return f"| {sigma_mm:g} | {ROW.format(**measure(solve_example(2)))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sigmas_mm", type=float, nargs="+")
    sigmas_mm = parser.parse_args().sigmas_mm
    # A process for each, since the depth doses are cached.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        print(*pool.map(row, sigmas_mm), sep="\n")


if __name__ == "__main__":
    main()
