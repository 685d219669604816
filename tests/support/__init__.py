"""What several test files share."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
from pyRadPlan import IonPlan, calc_dose_influence, fluence_optimization, generate_stf
from pyRadPlan.dose.engines import get_engine
from pyRadPlan.scenarios import ScenarioSet

ROOT = Path(__file__).parents[2]
BOX = Path(__file__).with_name("box.toml")


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data set {name} is not beside the checkout")
    return path


def unpacked(name, folder):
    with tarfile.open(real_data(f"{name}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / name


def proton_plan(gantry=(90, 0), couch=None, spot_mm=8, grid_mm=None, **dose_settings):
    pln = IonPlan(radiation_mode="protons", bio_model="none")
    couch = couch or [0] * len(gantry)
    pln.prop_stf = {
        "gantry_angles": list(gantry),
        "couch_angles": list(couch),
        "bixel_width": spot_mm,
    }
    grid = {"dose_grid": {"resolution": dict.fromkeys("xyz", grid_mm)}} if grid_mm else {}
    pln.prop_dose_calc = grid | dose_settings
    return pln


def with_objectives(cst, **objectives):
    """Return a copy in which the named structures have these objectives, and no other has any."""
    vois = [voi.model_copy(update={"objectives": objectives.get(voi.name, [])}) for voi in cst.vois]
    return cst.model_copy(update={"vois": vois})


def calculate(ct, cst, pln):
    stf = generate_stf(ct, cst, pln)
    return stf, calc_dose_influence(ct, cst, stf, pln)


def optimise(ct, cst, stf, dij, pln):
    result = fluence_optimization(ct, cst, stf, dij, pln, opt_info=(info := {}))
    return result.fluence, info["result_info"]


def stock_matrix(ct, cst, stf, pln, scenario):
    """Return one scenario's matrix from the unmodified toolkit."""
    engine = get_engine(pln)
    engine.console_progress = False
    return engine.calc_dose_influence(ct, cst, stf, one_scenario(scenario)).physical_dose.flat[0]


def one_scenario(scenario):
    """Return the toolkit's set for a shift and a range error, without the plugin's converter."""
    errors = {"setup": scenario.iso_shift_mm, "range": (scenario.range_abs_mm, scenario.range_rel)}
    return ScenarioSet.from_points(["ct_phase", "setup", "range"], errors, weights=[1])


def errors_of(model):
    """Return a model's shifts, and its relative and absolute range errors."""
    listed = model.scenarios()
    return listed.values("setup"), *listed.values("range").T[::-1]


def assert_gradient(function, x, rng, step=1e-6, rtol=2e-6):
    """Check a function that returns (value, gradient) against central differences."""
    value, gradient = function(x)
    assert np.isfinite(value) and gradient.any()  # noqa: PT018
    for _ in range(3):
        move = step * x * rng.standard_normal(len(x))
        measured = (function(x + move)[0] - function(x - move)[0]) / 2
        assert abs(gradient @ move - measured) <= rtol * np.linalg.norm(
            gradient * move
        ) + 1e-14 * abs(value)


def spot_table(stf):
    return np.vstack([spot_rows(beam)[:, :5] for beam in stf.beams])


def doses_in(name, cst, dij, weights):
    """Return the optimiser's doses in a structure's voxels, of shape (scenarios, voxels)."""
    voi = next(voi for voi in cst.vois if voi.name == name)
    structure, scenarios = (
        structure_on(cst, voi, dij.dose_grid, overlap=True),
        dij.planned.scenarios,
    )
    operator = dij.source.operator({scenario: [structure] for scenario in scenarios}).precise()
    dose = operator.forward(weights).sum(axis=0)
    return np.array([dose[operator.rows(scenario, structure)] for scenario in scenarios])
