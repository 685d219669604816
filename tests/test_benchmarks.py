"""The benchmarks reach into the package, and are run too seldom to show when it has moved."""

import importlib
import json
import subprocess
import sys
from argparse import Namespace

import numpy as np
import pytest

from scenmargin_plugin.cli import main

from support import BOX, ROOT
from support.manual import parse_only


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("study")


@pytest.mark.slow
def test_every_benchmark_finds_what_it_imports():
    names = [path.stem for path in (ROOT / "benchmarks").glob("*.py")]
    words = [sys.executable, "-c", f"import {', '.join(names)}"]
    done = subprocess.run(words, cwd=ROOT / "benchmarks", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("plans", "best_mm", "tried_mm"),
    [
        ({0: (55, 10), 2: (56, 11), 4: (57.2, 12), 6: (57.3, 13)}, 4, {0, 2, 4, 6}),
        ({0: (57.1, 12), 2: (57.2, 11), 4: (57.2, 13), 6: (57.2, 9)}, 2, {0, 2, 4}),
        ({0: (56, 12), 2: (55, 11), 4: (54, 10)}, 0, {0, 2}),
        ({0: (47, 15), 2: (47.4, 18), 4: (57, 21)}, 0, {0, 2}),
        ({0: (56.9, 15), 2: (57, 18), 4: (57.5, 21)}, 2, {0, 2, 4}),
        ({0: (56, 12)}, 0, set()),
    ],
)
def test_a_ptv_is_widened_while_that_helps(study, tmp_path, plans, best_mm, tried_mm):
    def make(extra_mm):
        (folder := tmp_path / str(extra_mm)).mkdir(exist_ok=True)
        d98, outside = plans[extra_mm]
        goal = {"value": d98, "limit": 57, "met": d98 >= 57}
        plan = {"goals": [goal], "integral_outside_gy_l": [outside]}
        (folder / "result.json").write_text(json.dumps({"plans": {"ptv": plan}}))
        return folder

    assert study.best_margin(make, list(plans)) == best_mm
    assert {int(folder.name) for folder in tmp_path.iterdir()} == tried_mm


@pytest.mark.slow
@pytest.mark.usefixtures("few_protons")
def test_the_study_reports_its_verdicts_and_makes_each_once(study, tmp_path, monkeypatch):
    commands, goals = [], ["CTV D98 >= 95%", "Cord mean <= 40 Gy"]
    words = ["plan", BOX, "--meet-goals", *(f"--goal={g}" for g in goals)]

    def run(_, *words):
        commands.append(words[0])
        assert main(list(map(str, words))) == 0

    monkeypatch.setattr(study, "scenmargin", run)
    monkeypatch.setattr(study, "plan_words", lambda *_: words)
    monkeypatch.setitem(study.CASES, "box", study.Case("box", "0,90", goals, goals[1], False))
    options = Namespace(out=tmp_path, scheduler=None)
    for _ in range(2):
        _, folder = study.judged(options, "box", "worst_case")
    assert commands == ["plan", "evaluate"]
    found, (coverage, cord) = study.Figures.of(folder, goals[1]), study.plan_in(folder)["goals"]
    assert coverage["error"] > 0
    assert found.worst_coverage == pytest.approx(100 * coverage["value"] / 60)
    assert np.mean(found.coverages >= 95) == coverage["probability"]
    assert np.median(found.organ_gy) == pytest.approx(cord["nominal"], rel=0.1)


@pytest.mark.slow
def test_the_manuals_command_gives_each_benchmark_arguments_that_it_takes(study):
    options = Namespace(out=ROOT, data=ROOT, library=ROOT, mcsquare=ROOT)
    for script, *words in importlib.import_module("manual").parts(options).values():
        assert parse_only(f"benchmarks/{script}", *map(str, words)) == ""
