import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenmargin_plugin.model.geometry import VoxelGrid
from scenmargin_plugin.model.goals.conflicts import contradictions
from scenmargin_plugin.model.goals.goal import Readings
from scenmargin_plugin.model.goals.indices import Dvh
from scenmargin_plugin.model.goals.syntax import parse_goal
from scenmargin_plugin.model.region import Region
from scenmargin_plugin.text.messages import InputError

DOSES = dict.fromkeys(["CTV", "Stem", "Far", "PTV nominal"], 50.0)
READINGS = Readings(np.array([49.0, 47, 51]), np.array([45.0, 53]), np.arange(41.0, 61))


@pytest.mark.parametrize(
    ("text", "basis", "value"),
    [
        ("CTV D98 >= 95%", "worst", 47),
        ("CTV worst D2 < 107%", "worst", 51),
        ("CTV: Nominal D98>=98%", "nominal", 49),
        ("CTV vwmin D98 >= 94%", "vwmin", 45),
        ("Stem VWmax D0.03cc <= 60 Gy", "vwmax", 53),
        ("CTV D98 >= 95% in 90%", "courses", 43),
        ("Stem mean <= 20 Gy, in 72,5 % of the courses.", "courses", 55),
        ("PTV nominal D98 >= 95%", "worst", 47),
        ("PTV nominal nominal D98 >= 95%", "nominal", 49),
    ],
)
def test_a_goal_says_what_it_is_judged_on(text, basis, value):
    goal = parse_goal(text, DOSES)
    assert (goal.basis, goal.value(READINGS)) == (basis, value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("CTV vwmin D98 >= 95% in 90%", "keep one"),
        ("CTV D98 >= 95% in 100%", "below 100"),
        ("CTV D98 >= 95% in 0.9%", "from 1"),
        ("CTV D98 >= 95% in 90", "cannot be read"),
    ],
)
def test_a_doubtful_basis_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse_goal(text, DOSES)


@settings(max_examples=60)
@given(st.integers(1, 99), st.integers(40, 62), st.sampled_from(["<=", ">="]))
def test_a_goal_in_courses_is_met_if_and_only_if_enough_pass(percent, limit, relation):
    goal = parse_goal(f"CTV D98 {relation} {limit} Gy in {percent}%", DOSES)
    enough = 100 * goal.passes(READINGS.courses).sum() >= percent * len(READINGS.courses)
    assert goal.passes(goal.value(READINGS)) == enough


@pytest.mark.parametrize("clause", ["V30 <= 40%", "V30 >= 70%", "V30Gy <= 5 cc", "D4cc >= 29 Gy"])
def test_a_goal_on_a_volume_is_one_on_a_dose(clause):
    goal, found = parse_goal(f"Stem {clause}", DOSES), set()
    for mean in np.arange(10.3, 50):
        dvh = Dvh.of(np.random.default_rng(0).normal(mean, 5, 5000), 5000, 20)
        met = [bool(form.passes(form.index.of(dvh))) for form in (goal, goal.as_dose(20))]
        found.add(tuple(met))
    assert found == {(True, True), (False, False)}


@pytest.mark.parametrize(
    ("first", "second", "conflict"),
    [
        ("CTV D98 >= 95%", "CTV D2 <= 90%", True),
        ("CTV V95% <= 50%", "CTV nominal D60 >= 48 Gy", True),
        ("CTV D40 >= 60 Gy", "CTV D50 <= 50 Gy", False),
        ("CTV D98 >= 95%", "CTV mean <= 40 Gy", True),
        ("CTV mean >= 50 Gy", "CTV max <= 49 Gy", True),
        ("CTV D98 >= 95%", "Stem max <= 40 Gy", True),
        ("CTV D85 >= 95%", "Stem max <= 40 Gy", False),
        ("CTV D98 >= 95%", "Stem D60 <= 40 Gy", False),
        ("CTV min >= 95%", "Far max <= 1 Gy", False),
        ("CTV vwmax D98 >= 95%", "CTV D2 <= 90%", False),
    ],
)
def test_contradictions(first, second, conflict):
    """A tenth of the target is half of the stem."""
    image, x = VoxelGrid((200, 1, 1), (1, 1, 1), (0, 0, 0)), np.arange(200)[None, None]
    ends = {"CTV": (0, 100), "Stem": (90, 110), "Far": (150, 160)}
    regions = {name: Region.of(image, (x >= a) & (x < b)) for name, (a, b) in ends.items()}
    goals = [parse_goal(text, DOSES) for text in (first, second)]
    assert list(contradictions(goals, regions)) == [tuple(goals)] * conflict
