"""Whole plans: against the pencil beam where that is right, and against brute force."""

import numpy as np
import pytest
from pyRadPlan import generate_stf

import scenmargin_plugin as sm
from scenmargin_plugin.dose.monte_carlo.corrected import CorrectedSource
from scenmargin_plugin.dose.monte_carlo.estimates import Simulated, anchors_among
from scenmargin_plugin.dose.monte_carlo.simulator import Batch, simulator_for
from scenmargin_plugin.model.sampling import Cloud
from scenmargin_plugin.model.scenarios import NOMINAL, Scenario
from scenmargin_plugin.toolkit.spots.convert import spots_from

from support import assert_gradient, final_source, proton_plan
from support.lung import mean_dose
from support.machines import library_text, write_machine, write_mat

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

TANK = """
size = [36, 40, 36]
spacing_mm = [4, 4, 4]
materials = [{hu = 0, x_mm = [-64, 64], y_mm = [-72, 72], z_mm = [-64, 64]}]
structures = [
  {name = "CTV", type = "TARGET", x_mm = [-16, 12], y_mm = [-8, 16], z_mm = [-12, 12]},
  {name = "Tank", type = "EXTERNAL", x_mm = [-64, 64], y_mm = [-72, 72], z_mm = [-64, 64]},
]
"""

POINTS_MM = np.random.default_rng(0).uniform(-40, 40, (30_000, 3))


def beams_in_water(folder, machine=None, **more):
    """Return the pencil beam and the Monte Carlo of two beams, and weights that are not even."""
    (folder / "tank.toml").write_text(TANK)
    ct, cst = sm.load_case(folder / "tank.toml")
    pln = proton_plan((20, 100), (0, 15), spot_mm=6)
    pln = sm.make_robust(pln, "nominal", sm.SetupScenarios(2, "axes"), machine=machine, **more)
    stf = generate_stf(ct, cst, pln)
    source = final_source(ct, cst, stf, pln, 4)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, source.n_spots)
    return source, simulator_for(source, spots_from(stf, pln)), weights


def library(folder):
    (folder / "library.txt").write_text(library_text(second=0.1))
    return folder / "library.txt"


def assert_alike(source, simulator, weights, scenario):
    ((*_, expected),) = source.probe(POINTS_MM, [scenario]).doses(weights[None], [scenario])
    found = simulator.each(weights, [Batch(scenario, 600_000, (n,)) for n in range(2)])
    found, high = mean_dose(found, POINTS_MM), expected > 0.5 * expected.max()
    assert found[high].sum() == pytest.approx(expected[high].sum(), rel=0.015)
    assert np.percentile(np.abs(found - expected)[expected > 0.1 * expected.max()], 98) < (
        0.03 * expected.max()
    )


@pytest.fixture(scope="module")
def generic(tmp_path_factory):
    return beams_in_water(tmp_path_factory.mktemp("water"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [NOMINAL, Scenario((4, -3, 5), -0.04, 2), Scenario((0, 3, 0), 0, 0, (4, -7, 9), random_mm=3)],
    ids=["nominal", "shifted", "turned and blurred"],
)
def test_water_gives_the_pencil_beams_dose(generic, scenario):
    assert_alike(*generic, scenario)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "more"),
    [
        (write_machine, {}),
        (library, {"range_shifter": "Block"}),
        (lambda folder: write_mat(folder / "room.mat", dose_times=1.3), {}),
    ],
    ids=["oval spots", "two Gaussians and a shifter", "a matRad machine with its own output"],
)
def test_it_does_on_every_kind_of_machine(tmp_path, machine, more):
    assert_alike(*beams_in_water(tmp_path, machine(tmp_path), **more), NOMINAL)


def test_anchors_span_the_errors():
    scenarios = [
        Scenario(tuple(shift), range_rel)
        for range_rel in (0, -0.035, 0.035)
        for shift in 3 * np.vstack((np.zeros(3), np.eye(3), -np.eye(3)))
    ]
    anchors = anchors_among(scenarios)
    assert (anchors[0], len(set(anchors))) == (NOMINAL, 13)
    rows = np.array([anchor.row for anchor in anchors])
    assert np.ptp(rows, axis=0) == pytest.approx([6, 6, 6, 0.07, 0])
    assert anchors_among(scenarios[:2]) == scenarios[:2]


@pytest.mark.slow
def test_the_corrected_operator_gives_the_monte_carlos_dose_and_has_its_gradient(generic):
    source, simulator, weights = generic
    scenarios = [NOMINAL, Scenario((3, 0, 0), 0.03)]
    found = list(simulator.each(weights, [Batch(s, 100_000, (0,)) for s in scenarios]))
    points_mm = POINTS_MM[np.abs(POINTS_MM).max(axis=1) < 20]
    cells = (points_mm - source.grid.origin_mm) / source.grid.spacing_mm
    cloud = Cloud("CTV", True, source.grid, cells, np.ones(len(cells)), None, 1.0)
    corrected = CorrectedSource(source, Simulated(weights, 1e9, found))  # So no noise is feared.
    operator = corrected.operator({scenario: [cloud] for scenario in scenarios}).precise()
    for scenario, simulation in zip(scenarios, found, strict=True):
        dose = operator.forward(weights).sum(axis=0)[operator.rows(scenario, cloud)]
        assert dose == pytest.approx(simulation.dose(points_mm), abs=1e-3 * dose.max())
    assert operator.forward(0 * weights).min() >= 0

    def squares(x):
        doses = operator.forward(x)
        return (doses**2).sum(), operator.adjoint(2 * doses)

    assert_gradient(squares, weights, np.random.default_rng(0))
