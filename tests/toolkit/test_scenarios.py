import numpy as np
import pytest
from pyRadPlan import IonPlan, validate_pln
from pyRadPlan import scenarios as stock
from scipy.spatial.distance import pdist

import scenmargin_plugin as sm
from scenmargin_plugin.model.errors import ErrorSizes
from scenmargin_plugin.toolkit.scenarios.sets import scenario_set
from scenmargin_plugin.toolkit.scenarios.tables import scenario_model, table_of

from support import errors_of, explicit


@pytest.mark.parametrize(
    ("directions", "count"), [("axes", 6), ("edges", 18), ("corners", 14), ("all", 26)]
)
def test_every_shift_has_the_radius_for_its_length(directions, count):
    shifts = sm.SetupScenarios(radius_mm=4, directions=directions).scenarios().values("setup")
    assert np.linalg.norm(shifts, axis=1) == pytest.approx([0] + [4] * count)
    assert pdist(shifts).min() > 1


def test_a_range_error_crosses_every_setup_scenario():
    model = sm.SetupScenarios(3, "axes", range_percent=3.5)
    assert len(set(scenario_set(model).scenarios)) == len(model.scenarios()) == 21
    assert sorted(set(errors_of(model)[1])) == pytest.approx([-0.035, 0, 0.035])


@pytest.mark.parametrize(
    ("radius", "count", "sigmas"), [((5, 0, 0), 3, 1.960), ((5, 5, 0), 9, 2.448), (5, 19, 2.795)]
)
def test_probabilities_put_95_percent_inside_the_radius(radius, count, sigmas):
    chances = sm.SetupScenarios(radius).scenarios().weights
    assert (len(chances), chances.sum()) == (count, pytest.approx(1))
    assert np.sqrt(-2 * np.log(chances[1:] / chances[0])) == pytest.approx(sigmas, abs=1e-3)


def test_a_retracted_margin_is_on_the_side_that_the_patient_moves_to():
    moves = scenario_set(sm.SetupScenarios([5, 5, 5, 2, 0, 5])).displacements_mm
    assert (moves.min(axis=0).tolist(), moves.max(axis=0).tolist()) == ([-5, -5, 0], [5, 2, 5])


def test_explicit_scenarios_put_the_nominal_one_first():
    moved = sm.ExplicitScenarios(np.array([[1, 0, 0], [0, 0, 0]]), [2, 0], [1, 3])
    assert (moved.scenarios().values("setup")[:, 0].tolist(), errors_of(moved)[1].tolist()) == (
        [0, 1],
        [0, 0.02],
    )
    assert moved.scenarios().weights.tolist() == [0.75, 0.25]
    assert sm.ExplicitScenarios([[1, 0, 0]]).scenarios().weights.tolist() == [0.5, 0.5]
    assert sm.ExplicitScenarios([[1, 0, 0]], probabilities=[1]).scenarios().weights.tolist() == [
        0,
        1,
    ]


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
    assert (model.scenarios().values("setup") / 2.25).tolist() == shifts
    assert errors_of(model)[2].tolist() == [0] * 7 + [-1, 1]
    assert errors_of(model)[1] == pytest.approx([0] * 7 + [-0.035, 0.035])
    assert model.scenarios().weights == pytest.approx(
        [0.18605] + [0.11284] * 6 + [0.06844] * 2, abs=1e-5
    )
    assert len(scenario_model("impScen").scenarios()) == 33
    assert scenario_model("rndScen").scenarios().weights == pytest.approx([0.1] * 10)


def test_the_toolkits_models_stay_its_own():
    assert stock.available_scenario_models() == [
        "nomScen",
        "wcScen",
        "impScen",
        "rndScen",
        "setupScen",
    ]
    for name in ("wcScen", "impScen", "rndScen"):
        assert type(scenario_model(name)).__module__.startswith("pyRadPlan")


def test_random_scenarios_by_name_are_seeded_and_have_the_nominal_one():
    first, again = (scenario_set(scenario_model("rndScen")).scenarios for _ in range(2))
    other = scenario_set(scenario_model({"model": "rndScen", "seed": 5})).scenarios
    assert first == again != other
    assert not any(first[0].row)


def test_an_unseeded_model_is_drawn_once_for_all_three_calls():
    pln = sm.make_robust(IonPlan(), "worst_case", stock.RandomScenarioModel())
    assert len({scenario_set(validate_pln(pln).scenarios).scenarios for _ in range(3)}) == 1


@pytest.mark.parametrize(
    "model",
    [
        sm.SetupScenarios((1, 2, 3), "axes", 3, (0, 0, 2), 1),
        sm.ExplicitScenarios([(1, 2, 3)], [2], [0.4], [(0, 1, 0)], 1.5, [-1]),
        stock.WorstCaseScenarioModel(setup={"sd": (1, 2, 3)}, range={"rel_sd": 2}, wc_sigma=2),
        stock.RandomScenarioModel(seed=3),
    ],
)
def test_a_model_survives_a_settings_table_and_the_toolkits_own_serialisation(model):
    truth = scenario_set(model)
    dumped = IonPlan(scenarios=model).model_dump(mode="json")
    for again in (scenario_model(table_of(model)), IonPlan.model_validate(dumped).scenarios):
        assert scenario_set(again).scenarios == truth.scenarios
        assert scenario_set(again).probabilities == pytest.approx(truth.probabilities)


def test_the_evaluation_presets():
    preset = explicit(ErrorSizes(3, 3.5).preset())
    assert np.linalg.norm(preset.scenarios().values("setup"), axis=1) == pytest.approx(
        [0] + [3] * 28
    )
    assert np.abs(errors_of(preset)[1][1:]) == pytest.approx(0.035)
    sampled = explicit(ErrorSizes(3, 3.5).drawn(4000))
    assert np.mean(
        np.linalg.norm(sampled.scenarios().values("setup"), axis=1) <= 3
    ) == pytest.approx(0.95, abs=0.015)
    assert np.mean(np.abs(errors_of(sampled)[1]) <= 0.035) == pytest.approx(0.95, abs=0.015)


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
        (lambda: scenario_model({"model": "wcScen", "shift": 3}), "Unknown setting.*'shift'"),
        (lambda: scenario_model({"model": "wcScen", "range": {"rel": 3}}), "Unknown.*'rel'"),
        (lambda: scenario_model({"model": "rndScen", "n_samples": 10**9}), "limit"),
        (lambda: sm.SetupScenarios(3, wc_sigma=2), "unknown setting 'wc_sigma'"),
        (
            lambda: scenario_model(
                {"model": "impScen", "combinations": "all", "combine_range": False}
            ),
            "limit",
        ),
        (lambda: scenario_model("wcscenario"), "wcScen"),
    ],
)
def test_bad_models_are_refused(make, cause):
    with pytest.raises(sm.InputError, match=cause):
        make()
