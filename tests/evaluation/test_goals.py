"""Goals as protocols write them, and the indices that they name."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scenmargin_plugin as sm
from scenmargin_plugin.io.goal_file import read_goals
from scenmargin_plugin.model.goals.indices import Dvh, Index
from scenmargin_plugin.model.goals.syntax import parse_goal

DOSES = dict.fromkeys(("CTV", "Brain Stem", "Lung", "Lung D", "PTV: boost"), 60)


def read(text):
    goal = parse_goal(text, DOSES)
    assert goal.index.quantity == "dose"
    return goal.structure, goal.index[:2], goal.at_least, pytest.approx(goal.limit), goal.unit


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("Brain Stem D2 <= 54 Gy", ("Brain Stem", ("D", 2), False, 54, "Gy")),
        ("brain stem Dmean≤10%", ("Brain Stem", ("mean", 0), False, 6, "Gy")),
        ("Brain Stem max dose < 5,400 cGy", ("Brain Stem", ("D", 0), False, 54, "Gy")),
        ("Brain Stem D0,1cc < 54,5 Gy(RBE)", ("Brain Stem", ("Dcc", 0.1), False, 54.5, "Gy")),
        ("Brain Stem D0.03cm³[GyE] =< 54", ("Brain Stem", ("Dcc", 0.03), False, 54, "Gy")),
        ("\uff2cung V20 < 3.0E+01 %", ("Lung", ("V", 20), False, 30, "%")),
        ("Lung V20 < 30%", ("Lung", ("V", 20), False, 30, "%")),
        ("Lung V60Gy < 10 cc", ("Lung", ("Vcc", 60), False, 10, "cc")),
        ("Lung V2000cGy(RBE) < 30 %", ("Lung", ("V", 20), False, 30, "%")),
        ("Lung D mean < 20 CGE", ("Lung D", ("mean", 0), False, 20, "Gy")),
        ("CTV: D98>=95%", ("CTV", ("D", 98), True, 57, "Gy")),
        ("CTV D_98% > 95 % of prescription", ("CTV", ("D", 98), True, 57, "Gy")),
        ("CTV V50% >= 1 %", ("CTV", ("V", 30), True, 1, "%")),
        ("PTV: boost: Dmin ≥ 57 Gy RBE", ("PTV: boost", ("D", 100), True, 57, "Gy")),
    ],
)
def test_goals_are_read(text, meaning):
    assert read(text) == meaning


def test_a_bare_v95_is_percent_only_where_gray_makes_no_sense():
    with pytest.warns(sm.Notice, match="read as 95 %"):
        assert parse_goal("CTV V95 > 98%", DOSES).index == Index("V", 57)
    with pytest.raises(sm.InputError, match="needs a unit"):
        parse_goal("CTV V80 < 2%", {"CTV": 78})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("CTV D98 = 95%", "cannot be read"),
        ("CTV D98 >= 95", "needs a limit in Gy"),
        ("CTV D98 >= 5 cc", "needs a limit in Gy"),
        ("CTV D120 >= 1 Gy", "up to 100 %"),
        ("CTV V20Gy <= 30 Gy", "limit in % or cc"),
        ("CTV V2000 <= 30%", "needs a unit"),
        ("CTV D2[%] <= 63 Gy", "two different units"),
        ("CTV D2 <= 6,300 Gy", "ambiguous"),
        ("CTV D2 <= 6.300 cGy", "ambiguous"),
        ("CTV D2 <= -1 Gy", "cannot be read"),
        ("GTV D2 <= 1 Gy", "Unknown structure 'GTV'"),
        ("CTV " * 9999, "cannot be read"),
    ],
    ids=lambda value: value[:24],
)
def test_a_doubtful_goal_is_refused(text, cause):
    with pytest.raises(sm.InputError, match=cause):
        parse_goal(text, DOSES)


@settings(max_examples=150)
@given(
    name=st.sampled_from(list(DOSES)),
    after_name=st.sampled_from([" ", ": ", ":", "\t", "\u00a0", ", "]),
    gap=st.sampled_from(["", " ", "  "]),
    relation=st.sampled_from(["<", "<=", "≤", ">", ">=", "≥"]),
    unit=st.sampled_from(["Gy", "gy", "cGy", "Gy(RBE)", "Gy (RBE)", "GyE", "CGE", "cGy[RBE]", "%"]),
    mark=st.sampled_from(".,"),
    tenths=st.tuples(st.integers(1, 999), st.integers(1, 999)),
    of_volume=st.booleans(),
)
def test_a_goal_means_the_same_however_it_is_written(
    name, after_name, gap, relation, unit, mark, tenths, of_volume
):
    dose, volume = (f"{n / 10}".replace(".", mark) + gap for n in tenths)
    gray, cc = tenths[0] / 10 * {"c": 0.01, "%": 0.6}.get(unit[0], 1), tenths[1] / 10
    index, limit = (f"V{dose}{unit}", f"{volume}cc") if of_volume else (f"D{volume}cc", dose + unit)
    goal = parse_goal(f"{name}{after_name}{index}{gap}{relation}{gap}{limit}", DOSES)
    assert (goal.structure, goal.at_least) == (name, relation[0] in ">≥")
    assert (goal.index.level, goal.limit) == pytest.approx((gray, cc) if of_volume else (cc, gray))


@settings(max_examples=150)
@given(st.text("DV0129.,%<>=cGy() \n", max_size=14), st.sampled_from(["", " < 5 Gy", " > 5%"]))
def test_any_text_gives_a_goal_or_one_line(middle, end):
    try:
        sound = 0 <= parse_goal(f"CTV {middle}{end}", DOSES).limit < np.inf
    except sm.InputError as error:
        sound = "\n" not in str(error)
    assert sound


@pytest.mark.parametrize(
    "data",
    [
        b"CTV D98 >= 95%\n\n# Organs\nBrain Stem D0,1cc <= 54,5 Gy",
        b'\xef\xbb\xbfGoal\r\nCTV D98 >= 95%\r\n"Brain Stem D0,1cc <= 54,5 Gy"\r\n,\r\n',
        b"CTV,D98,>=,95,%\nBrain Stem,D0.1cc,<=,54.5,Gy\n",
        b"sep=;\nROI;Metric;Operator;Limit;Unit\nCTV;D98;'>=;95;%\nBrain Stem;D0,1cc;<=;54,5;Gy\n",
        b"Priority,Goal,Structure,Note\n1,D98 >= 95%,CTV,\n2,D0.1cc <= 54.5 Gy,Brain Stem,4.2\n",
        "Structure\tGoal\nCTV\tD98 ≥ 95%\nBrain Stem\tD0.1cc ≤ 5450 cGy\n".encode("utf-16"),
    ],
)
def test_files_of_goals(tmp_path, data):
    (tmp_path / "goals.csv").write_bytes(data)
    assert list(map(read, read_goals(tmp_path / "goals.csv"))) == [
        ("CTV", ("D", 98), True, 57, "Gy"),
        ("Brain Stem", ("Dcc", 0.1), False, 54.5, "Gy"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("CTV D98 95%\nLung V20 < 30%", "line 1"),
        ("Goal\nLung,V20,30%", "line 2"),
        ("Goal\n", "no goals"),
        ("ROI,Metric,Sign,Unit,Limit\nLung,mean,<,Gy,20,5", "more cells"),
    ],
)
def test_no_line_of_a_file_is_skipped_in_silence(tmp_path, text, cause):
    (tmp_path / "goals.csv").write_text(text)
    with pytest.raises(sm.InputError, match=rf"goals\.csv.* {cause}"):
        read_goals(tmp_path / "goals.csv")


def test_volumes_in_cc_count_whole_points():
    dvh = Dvh.of(np.array([10.0, 40, 20, 30]), n_close=4, volume_cc=2)
    hottest = {0.03: 40, 0.5: 40, 0.75: 35, 1: 30, 2: 10}
    assert {cc: Index("Dcc", cc).of(dvh) for cc in hottest} == pytest.approx(hottest)
    assert Index("Vcc", 20).of(dvh) == 1.5
