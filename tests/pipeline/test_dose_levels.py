"""Several dose levels, given without objectives."""

import json
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.settings.sources import merge
from scenmargin_plugin.study.opening import open_case

from support import BOX

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

CASE, LEVELS = BOX.with_name("levels.toml"), {"CTV": 54.25, "Boost": 70}


@pytest.mark.parametrize(
    "text",
    [
        "A 1=70,B=54.25",
        " A 1 = 70 Gy ; B = 5425 cGy ",
        "A 1=70,B=54,25",
        "B=54,25 Gy, A 1=70,0,",
        ["A 1=70", "B=54.25"],
        {"A 1": "70 Gy", "B": 54.25},
    ],
)
def test_levels_as_people_type_them(text):
    assert merge({"dose_gy": text}).dose_gy == {"A 1": 70, "B": 54.25}


def test_a_name_that_begins_with_a_digit_is_no_decimal_part():
    assert merge({"dose_gy": "A=70,54Gy=54"}).dose_gy == {"A": 70, "54Gy": 54}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"dose_gy": "Boost=70,Boost=60"}, "each level once"),
        ({"dose_gy": "Boost=70,boost=60"}, "names a structure twice"),
        ({"dose_gy": "Boost=70,CTV"}, "each level once"),
        ({"dose_gy": "Boost=70,CTV=0"}, "greater than 0"),
        ({"dose_gy": "Bost=70"}, "Did you mean 'Boost'"),
        ({"dose_gy": {}}, "at least 1 item"),
        ({"dose_gy": LEVELS, "target": "Cord"}, "none of the levels"),
    ],
)
def test_bad_levels_are_refused_by_name(settings, cause):
    with pytest.raises(sm.InputError, match=cause):
        open_case(CASE, None, settings)


@given(setup_mm=st.floats(0.5, 9))
def test_a_ceiling_applies_where_the_dose_has_had_room_to_fall(setup_mm):
    regions = open_case(CASE, None, {"dose_gy": LEVELS, "setup_mm": setup_mm}).anatomy.regions
    whole, boost, part = (regions[name].centres_mm() for name in ("CTV", "Boost", "CTV only"))
    assert np.array_equal(part, whole[cdist(whole, boost).min(axis=1) > 8 + 2 * setup_mm])


def test_goals_follow_each_level():
    study = open_case(CASE, None, {"dose_gy": LEVELS})
    assert {goal.text: goal.limit for goal in study.goals} == pytest.approx(
        {
            "Boost D98 >= 95%": 66.5,
            "CTV D98 >= 95%": 0.95 * 54.25,
            "Boost D2 <= 107%": 74.9,
            "CTV only D2 <= 107%": 1.07 * 54.25,
        }
    )
    asked = ["CTV V95% > 99%", "ctv only D1 < 110%", "Cord D2 < 50%"]
    goals = open_case(CASE, None, {"dose_gy": LEVELS, "goals": asked}).goals
    assert [goals[0].index.level, goals[1].limit, goals[2].limit] == pytest.approx(
        [0.95 * 54.25, 1.1 * 54.25, 35]
    )


def test_levels_that_are_far_apart_or_too_close_need_no_part():
    apart = open_case(CASE, None, {"dose_gy": {"Boost": 70, "Cord": 50}})
    assert apart.prescription.levels.ceilings == {"Boost": "Boost", "Cord": "Cord"}
    with pytest.warns(sm.Notice, match="'Boost' lies within 14 mm of a higher level"):
        inner = open_case(CASE, None, {"dose_gy": {"Boost": 50, "CTV": 70}})
    assert [goal.structure for goal in inner.goals] == ["CTV", "Boost", "CTV"]


def test_one_level_is_a_target_and_its_dose():
    forms = {"dose_gy": {"CTV": 50}}, {"target": "CTV", "dose_gy": 50}
    table, number = (open_case(CASE, None, form) for form in forms)
    assert (table.record["objectives"], table.goals) == (number.record["objectives"], number.goals)


def test_a_starter_file_holds_the_table_and_gives_the_same_study(tmp_path):
    words = [
        "inspect",
        CASE,
        "--dose-gy",
        "CTV=54.25,Boost=70",
        "--write-config",
        tmp_path / "p.toml",
    ]
    assert main(list(map(str, words))) == 0
    assert tomllib.loads((tmp_path / "p.toml").read_text("utf-8"))["dose_gy"] == LEVELS
    by_file, given = (
        open_case(CASE, tmp_path / "p.toml", {}),
        open_case(CASE, None, {"dose_gy": LEVELS}),
    )
    assert (by_file.record["objectives"], by_file.goals) == (
        given.record["objectives"],
        given.goals,
    )
    lower = open_case(CASE, tmp_path / "p.toml", {"dose_gy": {"CTV": 50, "Boost": 70}})
    doses = [table.get("d_ref") or table["d_min"] for table in lower.record["objectives"][:3]]
    assert doses == [70, 50, 50]


@pytest.mark.slow
def test_each_level_gets_its_dose_also_under_errors_that_were_not_steered_by(tmp_path):
    results = sm.plan(CASE, dose_gy=LEVELS, range_percent=3, meet_goals=True, out=tmp_path)
    assert [outcome["met"] for outcome in results.goal_results("scenario_margin")] == [True] * 4
    (plan,) = results.plans.values()
    medians = [plan.indices[name]["D50"][0] for name in ("Boost", "CTV only")]
    assert medians == pytest.approx([70, 54.25], rel=0.025)
    assert results.targets == ["Boost", "CTV"]
    assert "70 Gy(RBE) to Boost, 54.25 Gy(RBE) to CTV." in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    drawn = sm.evaluate(tmp_path, random=100).goal_results("scenario_margin")
    assert min(outcome["share_passing"] for outcome in drawn) >= 0.9
    again = sm.plan(CASE, config=tmp_path / "plan.toml")
    assert np.array_equal(again.plans["scenario_margin"].weights, plan.weights)

    lower = sm.evaluate(tmp_path, dose_gy="CTV=45", out=tmp_path / "lower")
    assert lower.prescriptions_gy == {
        "Boost": 70,
        "CTV": 45,
        "CTV only": 45,
        "Cord": 70,
        "Body": 70,
    }
    assert any("hot spot" in notice and "in CTV only" in notice for notice in lower.notices)
    stored = json.loads((tmp_path / "lower/result.json").read_text("utf-8"))
    assert stored["settings"]["dose_gy"] == {"Boost": 70, "CTV": 45}


@pytest.mark.slow
def test_hot_spots_are_held_to_the_level_that_they_lie_in():
    floors = [{"structure": name, "type": "squared_underdosing"} for name in LEVELS]
    hottest = []
    for limited in (False, True):
        asked = {"objectives": floors, "limit_hot_spots": limited, "mode": "nominal"}
        (plan,) = sm.plan(CASE, dose_gy={"CTV": 40, "Boost": 70}, **asked).plans.values()
        hottest.append(plan.indices["CTV only"]["D0.1cc"][0] / 40)
    assert hottest[0] > 1.2
    assert hottest[1] < 1.15
