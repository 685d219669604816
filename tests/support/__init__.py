"""What several test files share."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
from pyRadPlan import IonPlan, calc_dose_influence, fluence_optimization, generate_stf
from pyRadPlan.dose.engines import get_engine
from pyRadPlan.geometry.lps import get_beam_rotation_matrix
from pyRadPlan.scenarios import ScenarioSet

from scenmargin_plugin.launch import _workspace
from scenmargin_plugin.objectives.samples import Samples
from scenmargin_plugin.physics.spots.spots import Spots
from scenmargin_plugin.settings.settings import Settings
from scenmargin_plugin.settings.sources import UserRequest
from scenmargin_plugin.toolkit.case import phase_of
from scenmargin_plugin.toolkit.engines.choice import engine_for
from scenmargin_plugin.toolkit.grids import voxel_grid
from scenmargin_plugin.toolkit.scenarios.models import ExplicitScenarios, explicit_settings
from scenmargin_plugin.toolkit.setup import case_for
from scenmargin_plugin.toolkit.spots.convert import beam_from, spots_from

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


def spot_table(spots):
    """Return each spot's position, energy, and its shifter's thickness and distance."""
    if not isinstance(spots, Spots):
        spots = Spots(None, tuple(map(beam_from, spots.beams)))
    return np.array(spots.array.tolist())[:, :5]


def rotation_of(beam):
    """Return the axes of one of the toolkit's beams, by the toolkit's own function."""
    return get_beam_rotation_matrix(float(beam.gantry_angle), float(beam.couch_angle))


def structure_on(cst, voi, grid, overlap=False, partial_volumes=False):
    """Return the voxels at which the optimiser reads a structure."""
    setup = Settings(apply_overlap=overlap, partial_volumes=partial_volumes).plan_setup()
    return Samples(phase_of(cst.ct_image, cst), setup, grid=voxel_grid(grid)).voxels(voi.name)


def as_objects(case, config=None, **settings):
    """Return the ct, cst and pln that stand for a command's settings."""
    ct, cst, pln = _workspace(case, UserRequest.of(config, settings)).values()
    pln.prop_opt["mode"] = settings.get("mode", "scenario_margin")
    return ct, cst, pln


def final_source(ct, cst, stf, pln, eval_mm=2.5):
    spots = spots_from(stf, pln)
    engine = engine_for(pln).inner(spots.machine, stf).final(eval_mm)
    return engine.source(case_for(ct, cst, pln), spots)


def explicit(scenarios):
    return ExplicitScenarios(**explicit_settings(scenarios))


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
