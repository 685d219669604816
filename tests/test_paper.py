"""The paper's statements that hold, with the room that its word "about" gives."""

import re
from functools import cache

import numpy as np
import pytest

from scenmargin_plugin.cli import main
from scenmargin_plugin.paper.examples import solve_example
from scenmargin_plugin.paper.statements import measure

from support import ROOT

pytestmark = pytest.mark.pictures

solved = cache(solve_example)


def measured(number):
    example = solved(number)
    assert all(plan.converged for plan in example.plans.values())
    return measure(example)


@pytest.mark.slow
def test_example_1():
    found = measured(1)
    assert found["gap"] < 0.01
    assert found["central"] == pytest.approx(
        100 * 30 / 31, abs=0.05
    )  # 10/40 against 1/120 a voxel.
    assert 96.5 < found["central_low"] <= found["central_high"] < 97.5
    assert found["shoulder"] > found["central"] + 2
    assert found["edge"] == pytest.approx(30, abs=3)


@pytest.mark.slow
def test_example_2():
    found = measured(2)
    assert 95 < found["low"] < found["high"] < 105
    assert found["all_integral"] < 95
    # The paper has 90 to 135 %, with a beam model that it leaves open. The manual gives ours.
    assert found["geometric_low"] < 90 < 110 < found["geometric_high"]
    stated = re.search(
        r"90 to 135 % \| (\d+) to (\d+) %", (ROOT / "docs/paper.md").read_text("utf-8")
    )
    measured_range = found["geometric_low"], found["geometric_high"]
    assert measured_range == pytest.approx(tuple(map(int, stated.groups())), abs=2)
    assert found["proximal"] == pytest.approx(90, abs=3)
    # Behind one beam's Bragg peaks, only the other's half of the dose is left.
    assert found["distal"] == pytest.approx(50, abs=2)


@pytest.mark.slow
def test_example_3():
    found = measured(3)
    assert found["alike"] > 98
    assert found["conflict"] == pytest.approx(80, abs=5)
    assert found["easy"] > 99
    assert found["easy_worst_case"] < 90


@pytest.mark.slow
def test_example_4():
    found = measured(4)
    assert found["alike"] > 98
    assert found["margin_overlap"] == pytest.approx(80, abs=3)
    assert found["worst_case_overlap"] == pytest.approx(70, abs=5)
    assert found["organ"] > 20


@pytest.mark.slow
def test_the_command_writes_doses_indexed_y_then_x(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("scenmargin_plugin.paper.solve_example", solved)
    assert main(["paper", "--out", str(tmp_path)]) == 0
    assert "| The paper says | Measured |" in capsys.readouterr().out
    assert np.load(tmp_path / "example1.npz")["worst_case"].shape == (120,)
    assert len(np.load(tmp_path / "example2.npz").files) == 5
    dose = np.load(tmp_path / "example3.npz")["scenario_margin"]
    assert dose[60, 60 - 23] < 0.6 < 0.9 < dose[60 - 23, 60]  # The organ lies at negative x.
    assert len(list(tmp_path.glob("*.png"))) == 12
