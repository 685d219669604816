import numpy as np
import pytest
from pyRadPlan import calc_dose_influence
from scipy.integrate import quad
from scipy.stats import norm

import scenmargin_plugin as sm
from scenmargin_plugin.dose.paper import bortfeld

from support import as_objects, assert_gradient, calculate


@pytest.mark.parametrize("energy", [70.0, 150.0])
def test_the_bragg_curve_is_the_unstraggled_one_convolved(energy):
    reach, sigma = 0.0022 * energy**1.77, bortfeld.straggling_cm(energy)

    def sharp(left):  # Bortfeld's closed form for water, with its rounded constants.
        return (17.93 * left**-0.435 + (0.444 + 31.7 * 0.1 / reach) * left**0.565) / (
            1 + 0.012 * reach
        )

    for left in (0.9 * reach, 5 * sigma, sigma, 0, -2 * sigma):
        span = max(left - 8 * sigma, 0), left + 8 * sigma
        expected = quad(lambda r, left=left: sharp(r) * norm.pdf(r, left, sigma), *span)[0]
        assert bortfeld.depth_dose(10 * (reach - left), energy) == pytest.approx(expected, rel=3e-3)


def test_a_peak_lies_where_it_was_asked_for():
    depths = np.arange(30, 60, 0.01)
    curve = bortfeld.depth_dose(depths, bortfeld.energy_for_peak(45.5))
    assert depths[curve.argmax()] == pytest.approx(45.5, abs=0.011)


def test_a_gaussian_spot_follows_the_isocentre():
    ct, cst, pln = as_objects("example3")
    stf, dij = calculate(ct, cst, pln)
    beam, weights = stf.beams[0], np.eye(1, stf.total_number_of_bixels, 1000)[0]
    points = dij.source.grid.positions_mm(np.arange(120 * 120))
    for index, scenario in enumerate(dij.planned.scenarios):
        centre = beam.rays[1000].ray_pos + beam.iso_center + scenario.iso_shift_mm
        expected = np.exp(-np.sum((points - centre) ** 2, axis=1) / 18)
        assert dij.physical_dose.flat[index] @ weights == pytest.approx(expected, abs=1e-8)


def test_a_shift_along_a_coplanar_beam_moves_nothing():
    ct, cst, pln = as_objects("example2")
    pln = sm.make_robust(pln, "beam_specific_margin", sm.ExplicitScenarios([(6, 0, 0)]))
    stf, dij = calculate(ct, cst, pln)
    rng = np.random.default_rng(0)
    weights = rng.random(stf.total_number_of_bixels) * 1e-4
    nominal, moved = (
        np.reshape(
            dij.get_result_arrays_from_intensity(weights, s)["physical_dose_beam"], (2, 120, 120)
        )
        for s in (0, 1)
    )
    assert moved[0] == pytest.approx(nominal[0])
    assert moved[1, :, 6:] == pytest.approx(nominal[1, :, :-6], abs=1e-12)
    assert_gradient(sm.objective_function(cst, dij, pln), weights, rng)


def test_the_whole_matrix_gives_the_same_dose():
    ct, cst, pln = as_objects("example1")
    stf, dij = calculate(ct, cst, pln)
    weights = np.random.default_rng(0).random(80)
    dose = dij.physical_dose.flat[3] @ weights
    assert dij.physical_dose.flat[3].toarray() @ weights == pytest.approx(dose)
    pln.prop_dose_calc["dose_grid"] = {"resolution": dict.fromkeys("xyz", 5.0)}
    with pytest.raises(sm.InputError, match="own grid"):
        calc_dose_influence(ct, cst, stf, pln)
