import numpy as np
import pytest
from pyRadPlan import IonPlan
from scipy.spatial.distance import pdist

import scenmargin_plugin as sm
from scenmargin_plugin.toolkit.scenarios.matrad import scenario_model
from scenmargin_plugin.toolkit.scenarios.models import scenario_set


@pytest.mark.parametrize(
    ("directions", "count"), [("axes", 6), ("edges", 18), ("corners", 14), ("all", 26)]
)
def test_every_shift_has_the_radius_for_its_length(directions, count):
    shifts = sm.SetupScenarios(radius_mm=4, directions=directions).iso_shift
    assert np.linalg.norm(shifts, axis=1) == pytest.approx([0] + [4] * count)
    assert pdist(shifts).min() > 1


def test_a_range_error_crosses_every_setup_scenario():
    model = sm.SetupScenarios(3, "axes", range_percent=3.5)
    assert (
        len(set(scenario_set(model).scenarios)) == model.tot_num_scen == model.scen_mask.sum() == 21
    )
    assert sorted(set(model.rel_range_shift)) == pytest.approx([-0.035, 0, 0.035])
    assert model.max_rel_range_shift == pytest.approx(0.035)


@pytest.mark.parametrize(
    ("radius", "count", "sigmas"), [((5, 0, 0), 3, 1.960), ((5, 5, 0), 9, 2.448), (5, 19, 2.795)]
)
def test_probabilities_put_95_percent_inside_the_radius(radius, count, sigmas):
    chances = sm.SetupScenarios(radius).scen_prob
    assert (len(chances), chances.sum()) == (count, pytest.approx(1))
    assert np.sqrt(-2 * np.log(chances[1:] / chances[0])) == pytest.approx(sigmas, abs=1e-3)


def test_a_retracted_margin_is_on_the_side_that_the_patient_moves_to():
    moves = scenario_set(sm.SetupScenarios([5, 5, 5, 2, 0, 5])).displacements_mm
    assert (moves.min(axis=0).tolist(), moves.max(axis=0).tolist()) == ([-5, -5, 0], [5, 2, 5])


def test_explicit_scenarios_put_the_nominal_one_first():
    moved = sm.ExplicitScenarios(np.array([[1, 0, 0], [0, 0, 0]]), [2, 0], [1, 3])
    assert (moved.iso_shift[:, 0].tolist(), moved.rel_range_shift.tolist()) == ([0, 1], [0, 0.02])
    assert moved.scen_prob.tolist() == [0.75, 0.25]
    assert sm.ExplicitScenarios([[1, 0, 0]]).scen_prob.tolist() == [0.5, 0.5]
    assert sm.ExplicitScenarios([[1, 0, 0]], probabilities=[1]).scen_prob.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("combinations", "combine", "count"),
    [
        ("none", True, 9),
        ("shift", True, 29),
        ("all", True, 81),
        ("none", False, 15),
        ("shift", False, 35),
        ("all", False, 243),
    ],
)
def test_matrads_counts(combinations, combine, count):
    assert (
        sm.WorstCaseScenarios(combinations=combinations, combine_range=combine).tot_num_scen
        == count
    )


def test_matrads_order_and_weights():
    model = scenario_model("wcScen")
    shifts = [
        [0, 0, 0],
        [-1, 0, 0],
        [1, 0, 0],
        [0, -1, 0],
        [0, 1, 0],
        [0, 0, -1],
        [0, 0, 1],
        [0, 0, 0],
        [0, 0, 0],
    ]
    assert (model.iso_shift / 2.25).tolist() == shifts
    assert model.abs_range_shift.tolist() == [0] * 7 + [-1, 1]
    assert model.rel_range_shift == pytest.approx([0] * 7 + [-0.035, 0.035])
    assert model.scen_weight == pytest.approx([0.18605] + [0.11284] * 6 + [0.06844] * 2, abs=1e-5)
    assert scenario_model("impScen").tot_num_scen == 33
    assert scenario_model("rndScen").scen_weight == pytest.approx([0.1] * 10)


def test_random_scenarios_are_seeded_untruncated_gaussians():
    model = sm.RandomScenarios(n_samples=5000, seed=4)
    assert model.iso_shift.std(axis=0) == pytest.approx([2.25] * 3, rel=0.05)
    assert model.rel_range_shift.std() == pytest.approx(0.035, rel=0.05)
    assert np.abs(model.iso_shift).max() > 3 * 2.25
    assert np.array_equal(model.iso_shift, IonPlan(mult_scen=model).mult_scen.iso_shift)
    assert not np.array_equal(model.iso_shift, sm.RandomScenarios(n_samples=5000, seed=5).iso_shift)


def test_the_evaluation_presets():
    preset = sm.preset_scenarios(3, 3.5)
    assert np.linalg.norm(preset.iso_shift, axis=1) == pytest.approx([0] + [3] * 28)
    assert np.abs(preset.rel_range_shift[1:]) == pytest.approx(0.035)
    sampled = sm.random_errors(4000, 3, 3.5)
    assert np.mean(np.linalg.norm(sampled.iso_shift, axis=1) <= 3) == pytest.approx(0.95, abs=0.015)
    assert np.mean(np.abs(sampled.rel_range_shift) <= 0.035) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sm.SetupScenarios(-1), "radius"),
        (lambda: sm.SetupScenarios(float("nan")), "radius"),
        (lambda: sm.SetupScenarios([1, 2]), "1, 3 or 6"),
        (lambda: sm.SetupScenarios(5, "diagonal"), "edges"),
        (lambda: sm.SetupScenarios(5, range_percent=-3), "range_percent"),
        (lambda: sm.ExplicitScenarios([[1, 0, np.inf]]), "finite"),
        (lambda: sm.ExplicitScenarios([[1, 0, 0]], [1, 2]), "one value for each"),
        (lambda: sm.WorstCaseScenarios(shift=3), "unknown setting 'shift'"),
        (lambda: sm.ImportanceScenarios(combinations="all", combine_range=False), "limit"),
        (lambda: scenario_model("wcscenario"), "wcScen"),
    ],
)
def test_bad_models_are_refused(make, cause):
    with pytest.raises(sm.InputError, match=cause):
        make()
