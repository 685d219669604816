"""Choosing a few among many beams, against trying every set."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyRadPlan.geometry.lps import get_beam_rotation_matrix

from scenmargin_plugin.physics.beams.directions import Direction, all_round, separations_deg
from scenmargin_plugin.planning.beams.purpose import surcharge
from scenmargin_plugin.solver.choosing import Choosing

RING = all_round([0])[::3]
APART = separations_deg(RING)
ALL = range(len(RING))
ANGLES = st.integers(-360, 360)


def choosing(cost, least_deg=0):
    def costs(sets):
        return list(map(cost, sets))

    return Choosing(lambda sets: sorted(sets, key=cost)[:3], costs, APART, least_deg)


def keep_apart(beams, least_deg):
    return all(APART[pair] >= least_deg for pair in combinations(beams, 2))


@given(st.lists(st.tuples(ANGLES, ANGLES), min_size=2, max_size=2))
def test_the_separation_is_that_of_the_toolkits_beams(angles):
    one, other = (get_beam_rotation_matrix(*pair)[:, 1] for pair in angles)
    found = separations_deg([Direction(*pair) for pair in angles])[0, 1]
    assert np.cos(np.radians(found)) == pytest.approx(one @ other, abs=1e-5)


@pytest.mark.parametrize(
    ("sector", "inside"),
    [
        ((150, 210), [150, 180, 210]),
        ((330, 30), [0, 30, 330]),
        ((-30, 30), [0, 30, 330]),
        ((300, 360), [0, 300, 330]),
        ((90, 90), [90]),
        ((0, 360), list(range(0, 360, 30))),
    ],
)
def test_a_sector_runs_toward_higher_angles(sector, inside):
    assert [one.gantry for one in RING if one.is_within(*sector)] == inside


@given(st.sets(st.sampled_from(ALL)), st.integers(1, 5), st.sampled_from([0, 60, 90, 120]))
def test_room_is_found_if_there_is_any(among, count, least_deg):
    exists = any(keep_apart(beams, least_deg) for beams in combinations(among, count))
    assert choosing(sum, least_deg).has_room((), among, count) == exists


def test_a_beam_is_not_taken_if_it_leaves_no_room_for_the_rest():
    search, beams = choosing(lambda beams: -float(5 in beams) - 2 * (0 in beams), 120), ()
    for _ in range(3):
        beams = search.grown(beams, ALL, 3)
    assert beams == (0, 4, 8)
    assert search.grown(beams, ALL) is None


@given(st.integers(0, 1000))
def test_an_exchange_finds_the_best_partner_and_never_loses(seed):
    table = np.random.default_rng(seed).random(APART.shape)
    search = choosing(table.__getitem__, 60)
    partners = [tuple(sorted((3, n))) for n in ALL if APART[3, n] >= 60]
    assert search.exchanged((3, 7), 7, ALL) == min(partners, key=table.__getitem__)
    assert table[search.nudged((3, 7), ALL, 30)] <= table[3, 7]


@given(st.floats(0.1, 30), st.integers(0, 2))
def test_a_miss_costs_more_the_larger_it_is_and_the_earlier_its_goal(miss, goal):
    def cost(size, place):
        return surcharge(size * np.eye(4)[place], [True, False, False, False])

    assert cost(miss + 0.1, goal) > cost(miss, goal) > cost(miss, goal + 1) > cost(0, goal) == 0
    assert cost(-miss, 0) < cost(-miss, 1) == 0
