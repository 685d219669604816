"""The other sides of the speed benchmark. They use none of the plugin's calculations."""

import importlib
import importlib.util
import sys
import time
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import SimpleITK as sitk
from pyRadPlan import calc_dose_influence
from scipy import sparse
from scipy.ndimage import map_coordinates
from scipy.optimize import Bounds, minimize
from speed_case import SCENARIOS, peak_gb, tg119


def plain_script():
    """The stock engine once a scenario, SciPy's products, and 500 L-BFGS-B iterations from zero."""
    ct, cst, stf, pln = tg119()
    start, matrices = time.perf_counter(), []
    for shift in SCENARIOS.scenarios().values("setup"):
        beams = [
            beam.model_copy(update={"iso_center": beam.iso_center + shift}) for beam in stf.beams
        ]
        dij = calc_dose_influence(ct, cst, stf.model_copy(update={"beams": beams}), pln)
        matrices.append(dij.physical_dose.flat[0])
    dose_s = time.perf_counter() - start

    start = time.perf_counter()
    vois = (
        cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois
    )
    terms = [(voi.indices_numpy, _weights(voi), voi.objectives[0]) for voi in vois]

    def objective(x):
        value, gradient = 0.0, np.zeros_like(x)
        for s, matrix in enumerate(matrices):
            dose = matrix @ x.astype(np.float32)
            slopes = np.zeros_like(dose)
            for voxels, weights, aim in terms:
                if s < len(weights):
                    miss = dose[voxels].astype(float) - aim.parameters[0]
                    miss = np.maximum(miss, 0) if aim.name == "Squared Overdosing" else miss
                    value += aim.priority * weights[s] @ miss**2
                    slopes[voxels] += 2 * aim.priority * weights[s] * miss
            gradient += slopes @ matrix
        return value, gradient

    options = {"maxiter": 500, "ftol": 0, "gtol": 0}
    found = minimize(
        objective,
        np.zeros(matrices[0].shape[1]),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0),
        options=options,
    )
    times = {"dose_s": dose_s, "solve_s": time.perf_counter() - start, "peak_gb": peak_gb()}
    return {
        **times,
        "objective": found.fun,
        "weights": found.x,
        "opentps": _opentps(matrices, vois),
    }


def _weights(voi):
    """Return v p / V for each scenario; the body has the nominal one alone."""
    mask = sitk.GetArrayFromImage(voi.mask).astype(float)
    if voi.name == "BODY":
        return [np.full(int(mask.sum()), 1 / mask.sum())]
    cells, steps = np.argwhere(mask), -SCENARIOS.scenarios().values("setup")[:, ::-1] / 5
    covers = np.array(
        [[map_coordinates(mask, (cells + s - t).T, order=1) for t in steps] for s in steps]
    )
    return covers.max(axis=1) / covers.sum(axis=1) / mask.sum()


def _opentps_class(module, name):
    """Import from OpenTPS's optimiser alone. The rest of it needs much more, and plays no part."""
    root = Path(importlib.util.find_spec("opentps").submodule_search_locations[0]) / "core"
    for unused in (
        "data",
        "data._roiContour",
        "data.images",
        "data.images._image3D",
        "data.images._roiMask",
        "processing.imageProcessing",
    ):
        sys.modules.setdefault(f"opentps.core.{unused}", MagicMock())
    for package in (
        "",
        ".processing",
        ".processing.planOptimization.objectives.dosimetricObjectives",
    ):
        bare = type(sys)(f"opentps.core{package}")
        bare.__path__ = [str(root.joinpath(*package.split(".")))]
        sys.modules.setdefault(bare.__name__, bare)
    return getattr(
        importlib.import_module(f"opentps.core.processing.planOptimization.{module}"), name
    )


def _opentps(matrices, vois):
    """Run its worst-case optimiser as its planner assembles it, with unused rows zeroed."""
    if not importlib.util.find_spec("opentps"):
        return None
    sums = [_opentps_class("objectives.weightedSum", "WeightedSum")() for _ in range(2)]
    for voi in vois:
        aim = voi.objectives[0]
        kind = "DMax" if aim.name == "Squared Overdosing" else "DUniform"
        term = _opentps_class(f"objectives.dosimetricObjectives._{kind}", kind)(
            None, aim.parameters[0], aim.priority
        )
        term.maskVec = sitk.GetArrayFromImage(voi.mask).ravel() > 0
        sums[voi.name == "BODY"].functionList.append(term)

    def fidelity(matrix, function):
        used = np.any([term.maskVec for term in function.functionList], axis=0)
        made = _opentps_class("objectives.doseFidelity", "DoseFidelity")(
            sparse.csc_matrix(sparse.diags(used.astype(np.float32)) @ matrix)
        )
        made.function = function
        return made

    worst = _opentps_class("objectives.robustFunctions.robustWorstCase", "RobustWorstCase")(
        len(matrices)
    )
    worst.robustFunctions = [fidelity(matrix, sums[0]) for matrix in matrices]
    worst.nonRobustFunction = fidelity(matrices[0], sums[1])
    ones = np.ones(matrices[0].shape[1], dtype=np.float32)
    solver = _opentps_class("solvers.scipyOpt", "ScipyOpt")("L-BFGS-B", maxiter=200)
    found = solver.solve([worst], ones * np.sqrt(50 / (matrices[0] @ ones).max()))
    roots = np.array(found["sol"])
    return {"seconds": found["time"], "objective": float(worst.eval(roots)), "weights": roots**2}
