"""Margins in beam coordinates, on the toolkit's own depths."""

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.model.geometry import GridStructure, VoxelGrid
from scenmargin_plugin.objectives.modes import MODES
from scenmargin_plugin.objectives.modes.base import ModeContext

from support import assert_gradient, calculate, proton_plan, structure_on
from support.arrays import context_for

RADIOLOGICAL, BEAM_SPECIFIC = MODES["radiological_margin"], MODES["beam_specific_margin"]

WATER = """
size = [44, 90, 36]
spacing_mm = [2, 2, 2]
materials = [{hu = 0}]
structures = [
    {name = "CTV", type = "TARGET", x_mm = [-10, 10], y_mm = [10, 60], z_mm = [-8, 8]},
    {name = "Grown", type = "HELPER", x_mm = [-10, 10], y_mm = [6, 66], z_mm = [-8, 8]},
    {name = "Body", type = "EXTERNAL"},
]
objectives = [{structure = "CTV", type = "squared_deviation", d_ref = 60}]
"""


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    path = tmp_path_factory.mktemp("water") / "water.toml"
    path.write_text(WATER)
    return sm.load_case(path)


def weights_of(mode, cst, dij):
    context = ModeContext.of(dij.planned, dij.source)
    return np.array(mode.beam_weights(structure_on(cst, cst.vois[0], dij.dose_grid), context, 0))


@pytest.mark.slow
def test_in_flat_water_the_weights_are_the_beam_specific_ones(water):
    """Divergence: a ray 20 mm off the axis of a 10 m beam gains 2e-6 of its depth, and the tracer's
    single precision blurs depths by 1e-3 mm. Both are under 1e-3 of a 2 mm voxel. Sampling: a ray
    that leaves a voxel through its side gives it the depth of a shorter segment's middle, up to
    half a voxel off. That is rare, so it bounds the mean and not the worst voxel."""
    pln = sm.make_robust(proton_plan([0], grid_mm=2), "nominal", sm.SetupScenarios(5))
    _, dij = calculate(*water, pln)
    ratio = weights_of(RADIOLOGICAL, water[1], dij) / weights_of(BEAM_SPECIFIC, water[1], dij)
    assert np.median(np.abs(ratio - 1)) < 1e-3
    assert np.mean(np.abs(ratio - 1)) < 0.01


def test_range_errors_alone_give_a_target_grown_in_depth(water):
    """The target spans depths of 100 to 150 mm, so 4 % grows it to 96 to 156 mm: whole voxels.

    A voxel that counts once stands for 4 % more or less depth in a range scenario. That evens out
    where scenarios overlap, but not in the grown rim, which holds under half of the objective.
    """
    ct, cst = water
    errors = sm.ExplicitScenarios([(0, 0, 0)] * 3, [0, -4, 4])
    pln = sm.make_robust(proton_plan([0], grid_mm=2), "radiological_margin", errors)
    stf, dij = calculate(ct, cst, pln)
    weights = np.full(stf.total_number_of_bixels, 1.0)
    grown = structure_on(cst, cst.vois[1], dij.dose_grid)
    dose = (dij.physical_dose.flat[0] @ weights)[grown.voxels]
    weights, dose = weights * 40 / dose.mean(), dose * 40 / dose.mean()
    expected = np.sum((dose - 60) ** 2) / structure_on(cst, cst.vois[0], dij.dose_grid).volume
    value = sm.objective_function(cst, dij, pln)(weights)[0]
    assert value == pytest.approx(expected, rel=0.04 / 2)
    # The part without the rim, which a margin that is blind to range errors gives.
    blind = sm.objective_function(cst, dij, sm.make_robust(pln, "beam_specific_margin", errors))(
        weights
    )[0]
    assert 0.5 * expected < blind < 0.85 * expected


def test_behind_a_density_edge_the_weights_are_a_brute_force_count():
    """A beam along +y crosses density 2 on the left and 0 on the right, so depths are whole."""
    grid = VoxelGrid((14, 40, 1), (1, 1, 1), (0, 0, 0))
    density = np.ones(grid.shape)
    density[0, 2:6, :7], density[0, 2:6, 7:] = 2, 0
    depths = np.cumsum(density, axis=1)
    mask = np.zeros(grid.shape)
    mask[0, 16:28, 4:11] = 1
    structure = GridStructure.from_cube("CTV", True, grid, mask)
    moves = np.array([(0, 0, 0), (2, 0, 0), (-1, 0, 0), (3, 2, 0), (0, -3, 0)])
    context = context_for(moves, [(0, 1, 0)], depths=[depths])

    cells = grid.cells(structure.voxels)
    points = [[(x + move[0], depths[0, y, x]) for x, y, _ in cells] for move in moves]
    expected = [
        [1 / sum(point in other for other in points) for point in shifted] for shifted in points
    ]
    found = np.array(RADIOLOGICAL.beam_weights(structure, context, 0))
    assert found == pytest.approx(np.array(expected))
    assert np.abs(found - BEAM_SPECIFIC.beam_weights(structure, context, 0)).max() > 0.5


def test_the_gradient_matches_finite_differences_behind_bone_and_air(box):
    pln = sm.make_robust(
        proton_plan([70, 0], [20, 0]), "radiological_margin", sm.SetupScenarios(4, "axes", 3.5)
    )
    stf, dij = calculate(*box, pln)
    rng = np.random.default_rng(0)
    assert_gradient(
        sm.objective_function(box[1], dij, pln),
        rng.uniform(10, 60, stf.total_number_of_bixels),
        rng,
    )
