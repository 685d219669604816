"""The case that every side of the speed benchmark plans: TG119, on the toolkit's own spots."""

import os
import resource
import sys
import time
import warnings

os.environ["TQDM_DISABLE"] = "1"
warnings.simplefilter("ignore")

from pyRadPlan import IonPlan, generate_stf, load_tg119  # noqa: E402

import scenmargin_plugin as sm  # noqa: E402

SCENARIOS = sm.SetupScenarios(radius_mm=5)


def tg119(grid_mm=5.0):
    ct, cst = load_tg119()
    pln = IonPlan(radiation_mode="protons")
    pln.prop_stf = {"gantry_angles": [90, 270], "couch_angles": [0, 0], "bixel_width": 5}
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", grid_mm)}}
    return ct, cst, generate_stf(ct, cst, pln), pln


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
