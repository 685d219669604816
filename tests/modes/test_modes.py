import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyRadPlan.optimization import objectives as stock
from scipy.ndimage import map_coordinates

from scenmargin_plugin.model.geometry import GridStructure, VoxelGrid
from scenmargin_plugin.objectives.criteria.base import VoxelPenalty
from scenmargin_plugin.objectives.criteria.dvh import DoseVolume
from scenmargin_plugin.objectives.criteria.quadratic import Quadratic
from scenmargin_plugin.objectives.criteria.statistics import PowerMean, StandardDeviation
from scenmargin_plugin.objectives.modes import available_modes, mode_name
from scenmargin_plugin.objectives.modes.scenario_margin import margin_weights

from support import assert_gradient
from support.arrays import (
    CRITERIA,
    GRID,
    context_for,
    lopsided_steps,
    objective_of,
    random_problem,
    random_structure,
    static_cloud,
)

seeds = st.integers(0, 10_000)


@pytest.mark.parametrize("name", CRITERIA)
@given(seed=seeds, partial=st.booleans())
def test_scenario_margin_is_the_geometric_margin_in_a_static_cloud(name, seed, partial):
    rng = np.random.default_rng(seed)
    steps = lopsided_steps(rng)
    problem = (
        [(random_structure(rng, partial), CRITERIA[name], 7.0)],
        context_for(steps * GRID.spacing_mm),
        static_cloud(rng, steps),
    )
    weights = rng.uniform(0.5, 1.5, 6)
    value, gradient = objective_of("geometric_margin", *problem)(weights)
    scenario_value, scenario_gradient = objective_of("scenario_margin", *problem)(weights)
    assert value > 0
    assert scenario_value == pytest.approx(value, rel=1e-10)
    assert np.abs(scenario_gradient - gradient).max() <= 1e-10 * np.abs(gradient).max()


def test_a_wrong_sign_would_break_that_equivalence():
    rng = np.random.default_rng(1)
    steps = lopsided_steps(rng)
    problem = (
        [(random_structure(rng, False), Quadratic(50.0), 1.0)],
        context_for(steps * GRID.spacing_mm),
        static_cloud(rng, -steps),
    )
    values = [
        objective_of(mode, *problem).value(np.ones(6))
        for mode in ("geometric_margin", "scenario_margin")
    ]
    assert values[0] != pytest.approx(values[1], rel=1e-3)


@pytest.mark.parametrize(
    ("criterion", "objective", "is_penalty"),
    [
        (Quadratic(50.0), stock.SquaredDeviation(d_ref=50), True),
        (DoseVolume(30.0, 0.8, "over"), stock.MaxDVH(d=30, v_max=20), True),
        (DoseVolume(70.0, 0.9, "under"), stock.MinDVH(d=70, v_min=90), True),
        (PowerMean(5.0, 4), stock.EUD(eud_ref=5, k=0.25), False),
        (StandardDeviation(), stock.DoseUniformity(), False),
    ],
)
@given(seed=seeds)
def test_scenario_margin_is_the_toolkits_objective_on_the_ptv(
    criterion, objective, is_penalty, seed
):
    rng = np.random.default_rng(seed)
    steps, structure = lopsided_steps(rng), random_structure(rng, False)
    matrices = static_cloud(rng, steps)
    ptv = np.any([np.roll(structure.cube(), step[::-1], axis=(0, 1, 2)) for step in steps], axis=0)
    expected = objective.compute_objective(matrices[0, 0].sum(axis=1)[ptv.ravel()])
    growth = ptv.sum() / structure.volume if is_penalty else 1
    found = objective_of(
        "scenario_margin",
        [(structure, criterion, 1.0)],
        context_for(steps * GRID.spacing_mm),
        matrices,
    )
    assert found.value(np.ones(6)) == pytest.approx(float(expected) * growth, rel=1e-10)


@given(seed=seeds, partial=st.booleans())
def test_margin_weights_match_brute_force_between_voxels(seed, partial):
    rng = np.random.default_rng(seed)
    structure, steps = random_structure(rng, partial), rng.uniform(-3, 3, (4, 3))
    steps = np.vstack((np.zeros(3), steps, steps[0]))  # Scenarios that coincide each count.
    for step, found in zip(
        steps, margin_weights(structure, context_for(steps * GRID.spacing_mm).motions), strict=True
    ):
        points = [(GRID.cells(structure.voxels) + step - other).T[::-1] for other in steps]
        shares = np.array(
            [map_coordinates(structure.cube(), p, order=1, mode="grid-constant") for p in points]
        )
        assert found == pytest.approx(shares.max(axis=0) / shares.sum(axis=0), rel=1e-9)


@pytest.mark.parametrize("mode", available_modes())
@pytest.mark.parametrize("name", CRITERIA)
@settings(max_examples=2)
@given(seed=seeds)
def test_every_gradient_matches_finite_differences(mode, name, seed):
    rng = np.random.default_rng(seed)
    assert_gradient(
        objective_of(mode, *random_problem(rng, CRITERIA[name])),
        rng.uniform(0.7, 1.3, 6),
        rng,
        1e-7,
    )


def test_the_ways_of_combining_scenarios_match_their_formulas():
    terms, context, matrices = random_problem(np.random.default_rng(3), Quadratic(50.0))
    dose = matrices.sum(axis=(1, 3))
    (target, _, _), (organ, _, _) = terms

    def scores(in_target, in_organ):
        first = 3 * (in_target[..., target.voxels] - 50) ** 2 @ target.shares / target.volume
        return first, 0.01 * (np.maximum(in_organ[..., organ.voxels] - 45, 0) ** 2).mean(axis=-1)

    def power_mean(values):
        return np.mean(values**10) ** 0.1

    each = scores(dose, dose)
    expected = {
        "none": sum(each)[0],
        "STOCH": sum(each) @ [0.4, 0.3, 0.2, 0.1],
        "COWC": power_mean(sum(each)),
        "OWC": sum(map(power_mean, each)),
        "VWWC": sum(scores(dose.min(axis=0), dose.max(axis=0))),
        "VWWC_INV": sum(scores(dose.max(axis=0), dose.min(axis=0))),
    }
    for alias, value in expected.items():
        assert objective_of(mode_name(alias), terms, context, matrices).value(
            np.ones(6)
        ) == pytest.approx(value, rel=1e-12)


class ThreeHalves(VoxelPenalty):
    def penalty(self, dose):
        return dose**1.5, 1.5 * dose**0.5


def appendix(criterion):
    """One voxel, beams along x and y, and a shift of one voxel along y."""
    voxel = GridStructure.from_cube(
        "voxel", True, VoxelGrid((1, 1, 1), (1, 1, 1), (0, 0, 0)), np.ones((1, 1, 1))
    )
    context = context_for([(0, 0, 0), (0, 1, 0)], [(1, 0, 0), (0, 1, 0)])
    matrices = np.broadcast_to(np.eye(2)[None, :, None], (2, 2, 1, 2))
    return objective_of("beam_specific_margin", [(voxel, criterion, 1.0)], context, matrices)


@pytest.mark.parametrize(
    ("doses", "value"), [((2, 0), 4 * 2**0.5), ((0, 4), 8), ((1, 2), 4 * 3**0.5)]
)
def test_the_papers_appendix(doses, value):
    assert appendix(ThreeHalves()).value(np.array(doses, float)) == pytest.approx(value, rel=1e-14)


def test_beams_share_equally_at_zero_dose():
    value, gradient = appendix(Quadratic(1.0))(np.zeros(2))
    assert value == pytest.approx(2 * (1 + 0.5) / 2)
    assert np.isfinite(gradient).all()
