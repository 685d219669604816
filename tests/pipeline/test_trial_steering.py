"""The steering of goals, on a plan that is one number which the goals pull at."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from scenmargin_plugin.planning.beams.steering import Steering


def settle(limits, at_least, places):
    """Each goal pulls one of some doses toward its side, against a spring that holds it at 0."""
    signs, places = np.where(at_least, 1, -1), np.array(places)
    steering = Steering([6.0] * len(limits), lambda m, n: at_least[m] != at_least[n])
    for _ in range(40):
        pulls = 2.0 ** np.array(steering.pressures)
        doses = [10 * (pulls * signs) @ (here := places == p) / (1 + pulls @ here) for p in places]
        if steering.steer(misses := signs * (limits - np.array(doses))):
            return misses
    raise AssertionError("It does not settle.")


@given(st.floats(1, 8), st.floats(1, 8))
def test_goals_that_can_be_met_are_just_met(floor, ceiling):
    misses = settle([floor, -ceiling], [True, False], [0, 1])
    assert ((misses > -1) & (misses < 0)).all()


@given(st.floats(1, 8), st.floats(1, 8), st.booleans())
def test_the_first_of_two_that_conflict_is_met(one, other, floor_first):
    sign = 1 if floor_first else -1
    at_least = [floor_first, not floor_first, not floor_first]
    misses = settle([sign * one, -sign * other, -sign * 3], at_least, [0, 0, 1])
    assert (misses <= 0).tolist() == [True, False, True]


def test_an_impossible_goal_does_not_cost_the_later_ones():
    misses = settle([30, -5], [True, False], [0, 1])
    assert (misses <= 0).tolist() == [False, True]


@given(st.floats(1.0, 1.6))
def test_a_narrow_miss_is_closed_though_the_earlier_goal_is_near_its_cap(room):
    """Like a gland beside a target: each goal's pressure costs the other half of what it gains."""
    steering = Steering([5.0, 10.0], lambda *_: True)
    for _ in range(40):
        floor, gland = steering.pressures
        # Both are just met at the pressures 5.8 and 11.4, less `room`.
        floor, gland = floor - 5.8 + room, gland - 11.4 + room
        if steering.steer(misses := [gland / 2 - floor, floor / 2 - gland]):
            break
    assert max(misses) < 0


@given(st.floats(2.5, 6), st.floats(0, 2))
def test_a_goal_that_must_be_missed_comes_as_near_as_the_earlier_one_allows(allowed, lag):
    """The floor holds against a pressure of `allowed`, but looks worse in the first rounds."""
    steering = Steering([5.0, 10.0], lambda *_: True)
    for done in range(40):
        floor, organ = steering.pressures
        miss = (organ - allowed) / 2 - (floor - 5) - 0.35 + lag * (done < 4)
        if steering.steer([miss, 14 - organ]):
            break
    assert miss < 0
    assert organ > allowed - 1.5


def test_a_goal_whose_objective_asks_for_nothing_yet_is_soon_pressed():
    """It was let go for its slack, and is then just missed whatever its pressure below 1."""
    steering = Steering([10.0], lambda *_: False)
    steering.steer([-20.0])
    assert steering.pressures[0] < -3
    for _ in range(3):
        steering.steer([0.1])
    assert steering.pressures[0] >= 0
