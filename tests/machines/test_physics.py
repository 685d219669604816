"""Derived depth doses, spots in air and range shifters, against what is known of them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

import scenmargin_plugin as sm
from scenmargin_plugin.physics.beams.curves import DOSE_UNIT
from scenmargin_plugin.physics.beams.ranges import energy_at, range_at
from scenmargin_plugin.physics.beams.shifter import Shifter
from scenmargin_plugin.physics.machines.water import FALL_SIGMAS
from scenmargin_plugin.toolkit.machines.files import read_machine
from scenmargin_plugin.toolkit.machines.stock import built_in, generic_water

from support.machines import PLANE_MM, column, write_machine


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    return read_machine(write_machine(tmp_path_factory.mktemp("machine")))


def on_even_depths(curve, depths):
    return np.interp(depths, curve.depths_mm, curve.dose, right=0)


def test_ranges_are_those_of_geant4s_stopping_powers():
    """The integrals of the table for water that comes with MCsquare."""
    known = {40: 14.96, 70: 41.00, 100: 77.54, 150: 158.47, 200: 260.73, 230: 330.92}
    assert range_at(list(known)) == pytest.approx(list(known.values()), rel=0.003)


@pytest.mark.parametrize("index", [15, 30, 50, 75, 100])
def test_the_toolkits_own_range_and_spread_give_its_curve_back(index):
    generic = built_in("protons")
    tabulated = generic.curve(generic.energies_mev[index])
    derived = generic_water().curve(tabulated.range_mm, tabulated.fall_mm / FALL_SIGMAS)
    found, plateau = (
        on_even_depths(derived, tabulated.depths_mm),
        tabulated.depths_mm < 0.8 * tabulated.range_mm,
    )
    assert derived.range_mm == pytest.approx(tabulated.range_mm, abs=0.3)
    assert found[plateau] == pytest.approx(tabulated.dose[plateau], rel=0.03)
    assert np.abs(found - tabulated.dose).max() < 0.05 * tabulated.dose.max()
    strong = tabulated.dose > 0.5 * tabulated.dose.max()
    let = np.interp(tabulated.depths_mm, derived.depths_mm, derived.let)
    assert let[strong] == pytest.approx(tabulated.let[strong], rel=0.1)


@given(st.floats(25, 380), st.floats(0.7, 3), st.floats(1, 3))
def test_a_wider_spread_is_a_blur_and_the_energy_is_kept(range_mm, sigma, more):
    sharp, wide = (generic_water().curve(range_mm, s) for s in (sigma, np.hypot(sigma, more)))
    depths = np.arange(0, range_mm + 30, 0.05)
    blurred = gaussian_filter1d(on_even_depths(sharp, depths), more / 0.05, mode="nearest")
    assert np.abs(blurred - on_even_depths(wide, depths)).max() < 0.01 * blurred.max()
    # Neutrons and gamma rays carry off the rest, and more so the deeper the beam goes.
    share = np.trapezoid(sharp.dose, sharp.depths_mm) / DOSE_UNIT / 10 / energy_at(range_mm)
    assert share == pytest.approx(0.99 - range_mm / 4000, abs=0.015)


def test_a_spot_in_air_is_that_of_its_protons(machine):
    rng, energy = np.random.default_rng(0), 85.0
    for axis, name in enumerate("xy"):
        sigma, angle = (column(f"sigma {name}{unit}", energy) for unit in (" [mm]", "' [rad]"))
        covariance = sigma * angle * column(f"cor({name} {name}')", energy)
        matrix = [[sigma**2, covariance], [covariance, angle**2]]
        places, angles = rng.multivariate_normal([0, 0], matrix, 400_000).T
        for along in (-300, 0, 150):
            found = machine.sigmas_mm(energy, Shifter(), along)[axis]
            assert found == pytest.approx(np.std(places + (PLANE_MM + along) * angles), rel=0.004)


@pytest.mark.parametrize(
    ("radiation", "mass", "charge", "energy"), [("protons", 1, 1, 160), ("carbon", 12, 6, 300)]
)
def test_a_thin_shifter_scatters_as_highland_says(radiation, mass, charge, energy):
    thickness = 10 / 1.15 / 345  # In radiation lengths of polycarbonate.
    slowed = energy_at(range_at(energy) - 5 * charge**2 / mass)
    pv = mass * slowed * (slowed + 2 * 938.3) / (slowed + 938.3)
    highland = 14.1 * charge / pv * np.sqrt(thickness) * (1 + np.log10(thickness) / 9)
    angle, _ = Shifter(10, 300).scatter(range_at(energy) * mass / charge**2, radiation)
    assert np.sqrt(angle) == pytest.approx(highland, rel=0.1)  # The accuracy of his formula.


def test_a_shifter_takes_its_thickness_off_the_range_and_no_dose(machine):
    bare, behind = (machine.pencil(120, shifter) for shifter in (Shifter(), Shifter(40, 300)))
    assert behind.depths_mm == pytest.approx(bare.depths_mm - 40)
    assert behind.doses.sum(axis=0) == pytest.approx(bare.doses.sum(axis=0))


def test_the_layers_of_a_plan_can_make_a_flat_dose(machine):
    depths = np.arange(60, 160, 0.25)
    doses = np.transpose([on_even_depths(machine.curve(e), depths) for e in machine.energies_mev])
    assert np.ptp(doses @ nnls(doses, np.ones(len(depths)))[0]) < 0.02


def measured_text(energies, scale=1.0):
    """Curves that are 2 mm deeper and wider than the model's, and 6 % lower at the entrance."""
    rows = ["Energy [MeV],Depth [mm],Dose [a.u.]"]
    for energy in energies:
        depths, doses = true_curve(energy)
        rows += [f"{energy},{z * scale},{d * energy}" for z, d in zip(depths, doses, strict=True)]
    return "\n".join(rows)


def true_curve(energy):
    curve = generic_water().curve(range_at(energy) + 2, 1.5 + energy / 100)
    depths = np.arange(3, curve.range_mm + 15, 0.5)
    return depths, on_even_depths(curve, depths) * (0.94 + 0.06 * depths / curve.range_mm)


def test_measured_curves_give_the_range_and_shape_between_their_energies(tmp_path, machine):
    (tmp_path / "idd.csv").write_text(measured_text([80, 110, 150]))
    measured = read_machine(write_machine(tmp_path, "depth_doses = 'idd.csv'"))
    for energy in (110, 131):
        (depths, truth), curve = true_curve(energy), measured.curve(energy)
        found = on_even_depths(curve, depths)
        assert np.abs(found / found.sum() * truth.sum() - truth).max() < 0.01 * truth.max()
        areas = [np.trapezoid(each.dose, each.depths_mm) for each in (curve, machine.curve(energy))]
        assert areas[0] == pytest.approx(areas[1], rel=0.015)
    with pytest.raises(sm.InputError, match="depth doses cover 80 to 150 MeV"):
        measured.matched(160)

    (tmp_path / "idd.csv").write_text(measured_text([80, 110], 0.1))
    with pytest.raises(sm.InputError, match=r"80 MeV has a range of 5.*in mm of water"):
        read_machine(tmp_path / "room.toml")
