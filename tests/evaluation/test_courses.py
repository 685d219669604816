"""Simulated courses against van Herk's recipe, closed forms, and fraction-by-fraction sums."""

import pickle

import numpy as np
import pytest
from scipy.stats import chi, norm

import scenmargin_plugin as sm
from scenmargin_plugin.dose.courses import Course, EachFraction, StaticCloud
from scenmargin_plugin.dose.operator import DoseSource
from scenmargin_plugin.dose.tables.courses import TableCourses
from scenmargin_plugin.evaluation.courses import Courses, fewest_courses, interval
from scenmargin_plugin.model.geometry import VoxelGrid
from scenmargin_plugin.model.goals.indices import Index
from scenmargin_plugin.model.sampling import Points
from scenmargin_plugin.model.scenarios import NOMINAL, ZERO

from support import calculate, proton_plan

PENUMBRA_MM, RADIUS_MM = 3.2, 60.0


def covered(margin_mm, systematic_mm, random_mm, count=1000, fractions=30):
    """Return the share of courses in which a sphere's least dose is 95 % or more."""
    grid = VoxelGrid((171,) * 3, (1.0,) * 3, (-85.0,) * 3)
    x = grid.axis_mm(0)
    radii = np.sqrt(x[:, None, None] ** 2 + x[:, None] ** 2 + x**2)
    edge_mm = RADIUS_MM + margin_mm + norm.ppf(0.95) * PENUMBRA_MM
    skin = np.random.default_rng(0).standard_normal((600, 3))
    skin *= RADIUS_MM / np.linalg.norm(skin, axis=1, keepdims=True)
    doses = StaticCloud(grid, [norm.sf(radii, edge_mm, PENUMBRA_MM)], np.zeros(3), skin)
    courses = Courses(count, fractions, (systematic_mm,) * 3, random_mm, ZERO, 0, 0)
    least = courses.read(doses, [(Points(skin, len(skin), 1.0), [Index("D", 100)])])
    return np.mean(least >= 0.95)


def test_without_random_errors_the_recipe_is_the_chi_distribution():
    assert covered(2.5 * 3, 3, 0, 3000) == pytest.approx(chi.cdf(2.5, 3), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("systematic", "random"), [(2, 2), (3, 2.5), (3, 3)])
def test_van_herks_recipe_covers_about_nine_courses_in_ten(systematic, random):
    assert covered(2.5 * systematic + 0.7 * random, systematic, random) == pytest.approx(
        0.9, abs=0.04
    )


@pytest.mark.slow
def test_without_its_random_part_the_recipe_falls_short():
    assert covered(2.5 * 2, 2, 3) < 0.65


def test_table_courses_are_the_mean_of_their_fractions(box):
    pln = sm.make_robust(proton_plan([70, 0], [20, 0]), "nominal", "nomScen")
    stf, dij = calculate(*box, pln)
    rng = np.random.default_rng(0)
    weights, points = (
        rng.random((2, stf.total_number_of_bixels)) ** 4,
        rng.uniform(-25, 25, (900, 3)),
    )
    courses = list(map(Courses(4, 5, (2, 1, 3), 2, (4, 4, 4), 2, 0).course, range(4)))
    turns = np.array([course.systematic.turn for course in courses])
    sent = pickle.dumps(TableCourses(dij.source.tables, points, turns).of(weights))
    found = pickle.loads(sent)(courses)
    probe = pickle.loads(pickle.dumps(dij.source.probe(points, [c.systematic for c in courses])))
    for dose, truth in zip(found, EachFraction(probe, weights)(courses), strict=True):
        assert np.abs(dose - truth).max() < 0.01 * truth.max()
        assert np.abs(dose - truth).mean() < 2e-4 * truth.max()


def test_a_static_cloud_goes_on_beyond_the_skin(on_grid):
    source, weights = on_grid[3].source, np.ones((1, on_grid[3].source.n_spots))
    dose = source.total_dose(weights[0], NOMINAL).reshape(source.grid.shape)
    inside = np.broadcast_to(np.abs(source.grid.axis_mm(0)) < 52, dose.shape)
    skin = np.flatnonzero(inside)[np.argmax((dose * (source.grid.axis_mm(0) > 48))[inside])]
    cloud = DoseSource.courses(source, source.grid.positions_mm(np.array([skin])), [], inside)(
        weights
    )
    outward, inward = cloud([Course(NOMINAL, np.array([[mm, 0, 0]])) for mm in (-6.0, 8.0)])
    assert dose.flat[skin] > 0
    assert (outward.item(), inward.item()) == pytest.approx(dose.flat[[skin, skin - 2]])


def test_the_errors_have_their_standard_deviations():
    drawn = list(map(Courses(0, 4, (1, 2, 3), 2.5, (0, 1, 2), 1.5, 7).course, range(3000)))
    shared = np.array([(*c.systematic.row[:4], *c.systematic.rotation_deg) for c in drawn])
    assert shared.std(axis=0) == pytest.approx([1, 2, 3, 0.015, 0, 1, 2], rel=0.05)
    assert np.std([c.shifts_mm - c.systematic.iso_shift_mm for c in drawn]) == pytest.approx(
        2.5, 0.02
    )


def test_the_interval_is_clopper_and_pearsons():
    assert interval(5, 20) == pytest.approx((0.0866, 0.4910), abs=1e-4)
    for chance in (0.5, 0.9, 0.99):
        count = fewest_courses(chance)
        assert interval(count - 1, count - 1)[0] < chance <= interval(count, count)[0]
