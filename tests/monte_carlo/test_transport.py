"""Single spots in a tank, against closed forms and published figures."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenmargin_plugin.dose.monte_carlo import physics
from scenmargin_plugin.dose.monte_carlo.clouds import DoseCloud
from scenmargin_plugin.dose.monte_carlo.nozzle import Nozzle, NozzleLayer
from scenmargin_plugin.dose.monte_carlo.nuclear import (
    REACTIONS,
    into_oxygen,
    off_oxygen,
    on_hydrogen,
)
from scenmargin_plugin.dose.monte_carlo.physics import physics_of
from scenmargin_plugin.dose.monte_carlo.simulator import Batch, Simulator
from scenmargin_plugin.model.geometry import VoxelGrid
from scenmargin_plugin.model.region import Region
from scenmargin_plugin.model.scenarios import NOMINAL, Scenario
from scenmargin_plugin.physics.beams.curves import Spectrum, distal_mm, fall_mm
from scenmargin_plugin.physics.beams.frame import Frame
from scenmargin_plugin.physics.beams.patient import Patient
from scenmargin_plugin.physics.beams.pencil import InAir
from scenmargin_plugin.physics.beams.ranges import energy_at, range_at, stopping_power
from scenmargin_plugin.physics.beams.shifter import Shifter
from scenmargin_plugin.runtime.parallel import running_on

from support.lung import mean_dose

#: The tank's surface is at the isocentre, and the beam runs along y.
GRID = VoxelGrid((40, 70, 40), (4.0, 4.0, 4.0), (-78.0, 2.0, -78.0))
FRAME, SIGMA_MM, ACROSS_MM = Frame(np.eye(3), np.zeros(3), (1e9, 1e9)), 4.0, np.arange(-59, 60, 2.0)

#: A million protons that leave one MeV each give this many Gy mm^3.
GRAY_MM3 = 0.160218

NO_SHIFTER = Shifter()


def spot(mev, reactions=(), layers=(), shifter=NO_SHIFTER, divergence=0.0):
    """Each of the `layers` has its two depths and its stopping power."""
    power = np.ones(GRID.shape)
    for near, far, value in layers:
        power[:, near // 4 : far // 4] = value
    inside = Region.of(GRID, np.ones(GRID.shape, bool))
    patient = Patient.of(power, inside, np.array([[0, 0], [25.0, 25]]), True)
    air = InAir(np.ones(1), np.array([[[SIGMA_MM**2, 0, divergence**2]] * 2]), 0.0)
    layer = NozzleLayer(np.arange(1), Spectrum(float(range_at(mev)), 1.5), air, shifter, 5.0)
    nozzle = Nozzle(FRAME, np.zeros((1, 2)), [layer])
    return Simulator(patient, [nozzle], physics_of(tuple(reactions)))


def planes(simulator, depths_mm, scenario=NOMINAL, protons=40_000, times_let=False):
    """Return the dose at each depth, z and x."""
    y, z, x = np.meshgrid(depths_mm, ACROSS_MM, ACROSS_MM, indexing="ij")
    (simulation,) = simulator.each(np.ones(1), [Batch(scenario, protons, (0,))], times_let)
    simulation = simulation.times_let() if times_let else simulation
    return simulation.dose(np.column_stack((x.ravel(), y.ravel(), z.ravel()))).reshape(x.shape)


def depth_dose(*arguments, **more):
    """Return it in MeV for each mm and proton."""
    return 4 * planes(*arguments, **more).sum(axis=(1, 2)) / GRAY_MM3


def variance(plane):
    return plane.sum(axis=0) @ ACROSS_MM**2 / plane.sum()


def fermi_eyges(mev, pieces):
    """Return the variance behind some pieces, each with its length, stopping power and scattering
    length. The power is Gottschalk's T_dM."""
    lengths, powers, scattering = np.repeat(pieces, 500, axis=0).T
    steps = lengths / 500
    way, depth = np.cumsum(steps) - steps / 2, np.cumsum(steps * powers) - steps * powers / 2
    kinetic = np.append(mev, energy_at(range_at(mev) - depth))
    pv = kinetic * (kinetic + 1876.5) / (kinetic + 938.3)
    a, b = np.log10(np.maximum(1 - (pv[1:] / pv[0]) ** 2, 1e-4)), np.log10(pv[1:])
    power = (0.5244 + 0.1975 * a + 0.232 * b - 0.0098 * a * b) * (15 / pv[1:]) ** 2 / scattering
    return (power.clip(min=0) * steps) @ (steps.sum() - way) ** 2


@pytest.mark.parametrize("layers", [(), [(20, 40, 1.7), (60, 120, 0.25)]], ids=["water", "layers"])
def test_without_nuclei_all_energy_is_left_in_the_tank(layers):
    depths = np.arange(0.25, 230, 0.5)
    power = np.ones(len(depths))
    for near, far, value in layers:
        power[(near < depths) & (depths < far)] = value
    left = 0.5 * depth_dose(spot(150, layers=layers), depths) @ power
    assert left == pytest.approx(150, rel=0.003)


def test_elastic_reactions_keep_the_energy_too():
    left = depth_dose(spot(100, (on_hydrogen, off_oxygen)), np.arange(0.25, 90, 0.5), protons=10**5)
    assert 0.5 * left.sum() == pytest.approx(100, rel=0.004)


def test_only_what_leaves_a_broken_nucleus_unseen_is_lost():
    """At 150 MeV, ICRU 63 gives a third of the energy to neutrons, photons and binding; at 40 MeV,
    41 %. A proton meets 296 mb of oxygen for most of its way, and its secondaries a little more."""
    left_mm = np.linspace(range_at(150), 0, 1000)
    mev, step_mm = energy_at(left_mm), range_at(150) / 1000
    chance = 3.343e-6 * np.interp(mev, (7, 20, 40, 70, 100), (0, 535, 449, 333, 296)) * step_mm
    lost = np.exp(-np.cumsum(chance)) * chance @ (mev * np.interp(mev, (40, 150), (0.41, 0.337)))
    found = 0.5 * depth_dose(spot(150, REACTIONS), np.arange(0.25, 170, 0.5), protons=10**5).sum()
    assert lost < 150 - found < 1.15 * lost
    assert physics_of().absorbed_mev(range_at(150)) == pytest.approx(found, rel=0.005)


@pytest.mark.parametrize("reaction", [on_hydrogen, into_oxygen])
def test_a_shifter_takes_as_many_protons_as_its_nuclei_do(reaction):
    # Water, acrylic and polycarbonate: hydrogen, carbon and oxygen by mass, and g/cm² for each cm
    # of water. The cross sections are in barn, at 130 MeV.
    shares = np.array([(0.112, 0, 0.888), (0.080, 0.600, 0.320), (0.055, 0.756, 0.189)])
    barns = (0.0265, 0, 0) if reaction is on_hydrogen else (0, 0.223, 0.295)
    per_mm = 0.0602 * (shares / (1.008, 12.01, 16.0)) @ barns * (1, 1.19 / 1.16, 1.2 / 1.14)

    def survival(wet_mm):
        depths = range_at(170) - wet_mm + np.arange(-2, 8, 0.5)  # Which few secondaries reach.
        spots = (spot(170, reactions, shifter=Shifter(wet_mm)) for reactions in ((reaction,), ()))
        return np.divide(*(depth_dose(one, depths, protons=1_500_000).sum() for one in spots))

    more = 150 * (per_mm[1:].mean() - per_mm[0])
    assert -np.log(survival(150) / survival(0)) == pytest.approx(more, rel=0.25)


@given(st.floats(8, 290))
def test_no_reaction_makes_energy(mev):
    for reaction in REACTIONS:
        _, local_mev, counts, energies, cosines = reaction(mev)
        share = (counts @ energies + local_mev) / mev
        assert 0.2 < share < 0.75 if reaction is into_oxygen else share == pytest.approx(1)
        assert 0 < energies.min() <= energies.max() <= mev
        assert np.abs(cosines).max() <= 1


@pytest.mark.parametrize(("mev", "csda_mm"), [(100, 77.59), (150, 158.6), (200, 260.9)])
def test_ranges_are_icru_90s(mev, csda_mm):
    depths = csda_mm + np.arange(-10, 10, 0.1)
    dose = depth_dose(spot(mev, REACTIONS), depths)
    assert distal_mm(depths, dose, 0.8) == pytest.approx(0.9987 * csda_mm, abs=0.3)
    assert fall_mm(depths, dose) == pytest.approx(1.3 * 1.5, rel=0.15)


def test_the_plateau_has_bethes_stopping_power_and_so_has_the_let():
    depths = np.arange(5.0, 140, 7)
    expected = stopping_power(energy_at(range_at(150) - depths))
    dose, product = (depth_dose(spot(150), depths, times_let=t) for t in (False, True))
    assert dose == pytest.approx(expected, rel=0.01)
    assert product / dose == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("layers", "shifter", "pieces"),
    [
        ((), NO_SHIFTER, [(150, 1, 469)]),
        ([(20, 60, 1.67)], NO_SHIFTER, [(20, 1, 469), (40, 1.67, 182), (60, 1, 469)]),
        ([(60, 180, 0.25)], NO_SHIFTER, [(60, 1, 469), (120, 0.25, 1880), (40, 1, 469)]),
        ((), Shifter(57.5, 200), [(50, 1.15, 452), (200, 0, np.inf), (60, 1, 469)]),
    ],
    ids=["water", "bone", "lung", "shifter"],
)
def test_widths_are_fermi_and_eygess(layers, shifter, pieces):
    depth_mm = sum(length for length, *_ in pieces[2 * bool(shifter.wet_mm) :])
    (plane,) = planes(spot(150, (), layers, shifter), [depth_mm], protons=1_000_000)
    assert variance(plane) - SIGMA_MM**2 == pytest.approx(fermi_eyges(150, pieces), rel=0.04)


def test_divergence_and_random_errors_add_to_the_width():
    (plane,) = planes(spot(150, divergence=0.03), [100], Scenario(random_mm=3), 200_000)
    expected = SIGMA_MM**2 + 3**2 + (0.03 * 100) ** 2 + fermi_eyges(150, [(100, 1, 469)])
    assert variance(plane) == pytest.approx(expected, rel=0.015)


def test_a_scenario_moves_the_spot_and_its_range():
    scenario, depths = Scenario((4, 7, -9), 0.05, -3), np.arange(60, 90, 0.1)
    dose = planes(spot(100), depths, scenario)
    centre = [dose.sum(axis=axes) @ ACROSS_MM / dose.sum() for axes in ((0, 1), (0, 2))]
    assert centre == pytest.approx([4, -9], abs=0.1)
    found = distal_mm(depths, dose.sum(axis=(1, 2)), 0.8)
    assert found == pytest.approx((range_at(100) + 3) / 1.05, abs=0.3)


def test_a_seed_decides_the_dose_on_any_number_of_threads():
    simulator, points = spot(100, REACTIONS), np.outer(np.arange(1, 80), [0.05, 1, 0])

    def dose(threads, seed):
        with ThreadPoolExecutor(threads) as executor, running_on(executor):
            batches = [Batch(NOMINAL, 3000, (seed, n)) for n in range(5)]
            return mean_dose(simulator.each(np.ones(1), batches), points)

    assert np.array_equal(dose(1, 0), dose(4, 0))
    assert not np.array_equal(dose(4, 0), dose(4, 1))


@given(st.lists(st.floats(-1, 1), min_size=6, max_size=6))
def test_reading_undoes_the_tiles_means_of_any_parabola(numbers):
    grid, (linear, square) = (
        VoxelGrid((16,) * 3, (2.5, 2.5, 2), (0, 0, 0)),
        np.reshape(numbers, (2, 3)),
    )

    def dose(points_mm):
        return 5000 + points_mm @ linear + points_mm**2 @ square

    means = (
        dose(grid.positions_mm(np.arange(grid.n_voxels))) + square @ np.square(grid.spacing_mm) / 12
    )
    cloud = DoseCloud.of(FRAME, grid, means.reshape(grid.shape).astype(np.float32), 1.0)
    points_mm = np.random.default_rng(0).uniform(13, 23, (20, 3))
    assert cloud.dose(points_mm[:, [0, 2, 1]]) == pytest.approx(dose(points_mm), abs=cloud.gray / 2)


def test_a_secondary_adds_as_much_let_whether_it_is_followed_or_not(monkeypatch):
    """Protons that stop on the spot are slow, and so bring much of the entrance's LET."""

    def product(shortest_mm):
        monkeypatch.setattr(physics, "_SHORTEST_MM", shortest_mm)
        physics_of.cache_clear()
        simulator = spot(150, REACTIONS)
        physics_of.cache_clear()
        return depth_dose(simulator, np.arange(30.0, 70), protons=400_000, times_let=True).mean()

    assert product(8.0) == pytest.approx(product(1.0), rel=0.03)


def test_more_protons_for_a_spot_lower_its_noise_and_leave_its_dose():
    simulator, points = spot(100, REACTIONS), np.outer(np.arange(5, 75, 5), [0.05, 1, 0])
    batches = [Batch(NOMINAL, 4000, (n,)) for n in range(24)]
    plain, boosted = (
        np.array([one.dose(points) for one in simulator.each(np.ones(1), batches, False, boost)])
        for boost in (None, np.full(1, 16.0))
    )
    assert boosted.mean() == pytest.approx(plain.mean(), rel=0.02)
    assert 10 < plain.var(axis=0).sum() / boosted.var(axis=0).sum() < 26
