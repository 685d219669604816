"""Every mode across images."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from pyRadPlan import CT, StructureSet
from pyRadPlan.cst import validate_voi
from scipy.ndimage import binary_dilation

import scenmargin_plugin as sm
from scenmargin_plugin.dose.operator import DoseOperator
from scenmargin_plugin.io.phantoms import read_phantom
from scenmargin_plugin.model.geometry import VoxelGrid
from scenmargin_plugin.model.region import Region
from scenmargin_plugin.model.sampling import Cloud
from scenmargin_plugin.objectives.criteria.quadratic import Quadratic
from scenmargin_plugin.objectives.formulation import Formulation
from scenmargin_plugin.objectives.modes.base import ObjectiveTerm
from scenmargin_plugin.study.images import with_named_images
from scenmargin_plugin.study.opening import open_case
from scenmargin_plugin.toolkit.case import toolkit_objects

from support import BOX, ROOT, assert_gradient, calculate, optimise, proton_plan
from support.arrays import context_for

GRID = VoxelGrid((14, 13, 12), (2.0, 2.0, 3.0), (0.0, 0.0, 0.0))
STEPS = np.array([(0, 0, 0), (1, 0, 0), (-1, 0, 1), (0, 2, 0), (0, -1, -1)])
MOTION = "[motion]\nphases = 2\namplitude_mm = [0, 0, 8]\nrigid_mm = 17\nstill_mm = 34\n"


class StaticOperator(DoseOperator):
    """One spot, whose dose stays where it is in the room."""

    n_spots = n_beams = 1

    def __init__(self, cube, request):
        self._rows, doses = {}, []
        for scenario, samples in request.items():
            for sample in samples:
                cells = np.rint(sample.cells - GRID.steps(np.array(scenario.iso_shift_mm)))
                self._rows[scenario, sample] = sum(map(len, doses)) + np.arange(len(cells))
                doses.append(cube[tuple(cells.astype(int).T[::-1])])
        self._doses = np.concatenate(doses)
        self.n_rows = len(self._doses)

    def rows(self, scenario, sample):
        return self._rows[scenario, sample]

    def forward(self, weights):
        return weights * self._doses[None]

    def adjoint(self, slopes, squared=False):
        return slopes @ self._doses


def cloud_of(mask):
    cells = np.argwhere(mask)[:, ::-1].astype(float)
    return Cloud(
        "CTV", True, GRID, cells, np.ones(len(cells)), Region.of(GRID, mask), GRID.voxel_cc
    )


@pytest.mark.parametrize("mode", ["geometric_margin", "scenario_margin", "beam_specific_margin"])
@given(st.integers(0, 1000))
def test_under_a_static_dose_a_margin_mode_is_the_itv_with_its_margin(mode, seed):
    """The structure has another shape and size in each image."""
    rng, masks = np.random.default_rng(seed), np.zeros((3, *GRID.shape), dtype=bool)
    for mask, share in zip(masks, (0.3, 0.6, 0.1), strict=True):
        mask[3:-3, 3:-3, 3:-3] = rng.random(np.subtract(GRID.shape, 6)) < share
    first, *others = map(cloud_of, masks)
    cloud = replace(first, elsewhere=tuple((other, first) for other in others))
    # Nothing moves along the beam, so its own margin is the whole one.
    steps = STEPS * ((1, 1, 0) if mode == "beam_specific_margin" else 1)
    setting = context_for(steps * GRID.spacing_mm, axes=[(0, 0, 1)])
    setting = replace(setting, scenarios=setting.scenarios.on_images(2, share_errors=False))

    dose, margin = 40 + 30 * rng.random(GRID.shape), np.zeros((5, 5, 5), dtype=bool)
    margin[tuple(2 + steps.T[::-1])] = True
    truth = ((dose[binary_dilation(masks.any(axis=0), margin)] - 60) ** 2).sum() / masks[0].sum()
    formulation = Formulation([(ObjectiveTerm(cloud, Quadratic(60, "both"), 1), mode)], [], setting)
    objective = formulation.objective(StaticOperator(dose, formulation.request()))
    assert objective.value(np.ones(1)) == pytest.approx(truth, rel=1e-10)


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    path = tmp_path_factory.mktemp("moving") / "box.toml"
    tumour = "[[materials]]\nhu = 500\nx_mm = [-12, 8]\ny_mm = [-8, 12]\nz_mm = [-8, 8]\n"
    path.write_text(BOX.read_text() + MOTION + tumour)
    return path


def in_four_dimensions(cases):
    ct = CT(cube_hu=sitk.JoinSeries([ct.cube_hu for ct, _ in cases]))
    vois = [
        validate_voi(
            name=by_phase[0].name,
            voi_type=by_phase[0].voi_type,
            objectives=by_phase[0].objectives,
            mask=sitk.JoinSeries([voi.mask for voi in by_phase]),
            grid=ct.grid,
        )
        for by_phase in zip(*(cst.vois for _, cst in cases), strict=True)
    ]
    return ct, StructureSet(vois=vois, ct_image=ct)


@pytest.fixture(scope="module")
def phased(moving):
    case = sm.load_case(moving, all_phases=True)
    errors = sm.ExplicitScenarios([(0, 0, 3), (2, -2, 0)], [3, -3])
    pln = sm.make_robust(proton_plan(), "scenario_margin", errors)
    return (*case, *calculate(*case, pln), pln)


@pytest.mark.parametrize("mode", sm.available_modes())
def test_each_modes_gradient_on_a_ct_of_two_phases(phased, mode):
    _, cst, stf, dij, pln = phased
    rng, function = (
        np.random.default_rng(0),
        sm.objective_function(cst, dij, sm.make_robust(pln, mode, pln.scenarios)),
    )
    assert_gradient(function, 30 * rng.random(stf.total_number_of_bixels), rng, rtol=2e-5)


@pytest.mark.parametrize("mode", sm.available_modes())
def test_a_phase_that_is_the_same_changes_no_objective(moving, mode):
    same = sm.load_case(moving)
    errors, values = sm.SetupScenarios(3, "axes"), []
    pln = sm.make_robust(proton_plan([90], None, 12, None), mode, errors)
    for case in (same, in_four_dimensions([same, same])):
        stf, dij = calculate(*case, pln)
        weights = 100 * np.random.default_rng(0).random(stf.total_number_of_bixels)
        values.append(sm.objective_function(case[1], dij, pln)(weights)[0])
    assert values[1] == pytest.approx(values[0], rel=1e-4)


@pytest.mark.slow
def test_the_toolkits_calls_cover_the_target_in_every_phase(phased, moving):
    ct, cst, stf, dij, pln = phased
    assert [scenario.image for scenario in dij.planned.scenarios] == [0, 0, 0, 1, 1, 1]
    assert "images" not in pln.prop_opt
    weights = optimise(ct, cst, stf, dij, pln)[0]
    (plan,) = sm.evaluate(ct, cst, stf, pln, weights, scenarios="nomScen").plans.values()
    assert plan.indices["CTV"]["D98"].min() > 54

    # The second phase as a case of its own.
    alone = read_phantom(moving, 1)
    truth = sm.evaluate(*toolkit_objects(alone), stf, pln, weights, scenarios="nomScen")
    for label in ("D98", "D2"):
        assert truth.worst("scenario_margin", "CTV", label) == pytest.approx(
            plan.indices["CTV"][label][1], abs=0.1
        )
    dose = dij.compute_result_ct_grid(weights, scenario_index=3)["physical_dose"].values
    target = alone.regions["CTV"].whole()
    assert sitk.GetArrayFromImage(dose)[target].mean() == pytest.approx(60, abs=1)


@pytest.mark.slow
def test_plans_on_images_cover_what_a_static_plan_misses_and_keep_them(moving, tmp_path):
    settings = {"setup_mm": 2, "spot_mm": 6, "eval_mm": 4}
    sm.plan(moving, out=tmp_path / "static", **settings)
    missed = sm.evaluate(tmp_path / "static", images=moving).worst("scenario_margin", "CTV", "D98")
    modes = ["geometric_margin", "radiological_margin", "worst_case", "voxelwise_worst_case"]
    (copy := tmp_path / "gone.toml").write_text(moving.read_text())
    results = sm.compare(moving, modes, images=copy, out=tmp_path / "run", **settings)
    assert results.optimised.sum() == 14
    assert min(results.worst(mode, "CTV", "D98") for mode in modes) > missed + 10
    copy.unlink()
    again = sm.evaluate(tmp_path / "run")
    assert again.scenarios == results.scenarios
    assert again.images == results.images
    assert np.array_equal(
        again.plans["worst_case"].accumulated, results.plans["worst_case"].accumulated
    )


@pytest.mark.slow
def test_searches_read_every_image(moving):
    settings = {"images": moving, "setup_mm": 2, "spot_mm": 6, "eval_mm": 4, "share_errors": True}
    matched = sm.plan(moving, mode="worst_case", match_coverage=96, **settings)
    assert matched.worst("worst_case", "CTV", "D98") == pytest.approx(0.96 * 60, abs=0.01)
    met = sm.plan(moving, meet_goals=True, goals=["CTV vwmin D98 >= 94%"], **settings)
    assert met.goal_results("scenario_margin")[0]["met"]


def test_a_folder_of_format_4_opens_with_its_images(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format4.zip") as archive:
        archive.extractall(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text("utf-8"))
    results = sm.evaluate(tmp_path, scenarios="nomScen")
    assert [image["name"] for image in results.images] == ["Phase 50%"]
    truth = stored["plans"]["worst_case"]["accumulated"]["CTV"]
    assert results.plans["worst_case"].accumulated_indices["CTV"] == pytest.approx(truth, abs=0.6)


@pytest.mark.slow
def test_a_run_takes_each_phase_once_though_two_look_alike(tmp_path):
    path = tmp_path / "box.toml"
    path.write_text(BOX.read_text() + MOTION.replace("2", "4", 1))
    study = open_case(path, None, {"images": path, "phases": 25})
    known, settings = study.case.further, study.settings.model_copy(update={"phases": []})
    with pytest.warns(sm.Notice, match="has these images already: Phase 25%"):
        more = with_named_images(known, settings, study.case, "CTV")
    assert [image.name for image in more.images] == ["Phase 25%", "Phase 50%", "Phase 75%"]
    assert np.array_equal(more.images[2].hu, known.images[0].hu)
