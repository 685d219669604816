"""A run's folder is whole, whatever happens while it is written."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import scenmargin_plugin as sm
from scenmargin_plugin.model.itk import read_image
from scenmargin_plugin.runs.folder import claimed, staged
from scenmargin_plugin.solver.problem import Problem

from support import BOX

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

QUICK = {"mode": "nominal", "setup_mm": 0, "spot_mm": 14, "eval_mm": 6}
FIRST, SECOND = (
    ["metrics.csv", "old/dose", "report.html"],
    ["metrics.csv", "new/dose", "report.html"],
)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def publish(folder, names, text):
    with claimed(folder), staged(folder) as staging:
        for name in names:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)
        (staging / "result.json").write_text(json.dumps({"files": names}))


def test_a_second_run_is_kept_out_until_the_first_ends_or_is_killed(tmp_path):
    holder = "import sys, filelock\nwith filelock.FileLock(sys.argv[1]): input('held\\n')"
    command = [sys.executable, "-c", holder, tmp_path / ".scenmargin-lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        for call, first in ((sm.plan, BOX), (sm.compare, BOX), (sm.evaluate, tmp_path / "run")):
            with pytest.raises(sm.InputError, match="Another run is writing"):
                call(first, out=tmp_path, overwrite=True)
        other.kill()
    publish(tmp_path, FIRST, "first")
    assert (tmp_path / "result.json").exists()


def test_the_lock_is_held_while_a_run_solves(tmp_path, monkeypatch):
    def intrude(*_, **__):
        sm.plan(BOX, out=tmp_path / "a" / "b", dose_gy=30)

    monkeypatch.setattr(Problem, "minimise", intrude)
    with pytest.raises(sm.InputError, match="Another run is writing"):
        sm.plan(BOX, out=tmp_path / "a" / "b", **QUICK)
    assert not contents(tmp_path)


@pytest.mark.parametrize("step", range(10))
@pytest.mark.parametrize("killed", [False, True])
def test_an_exchange_that_fails_at_any_step_leaves_the_earlier_run(
    tmp_path, monkeypatch, step, killed
):
    publish(tmp_path, FIRST, "first")
    (tmp_path / "mine.txt").write_text("notes")
    before, moves, real = contents(tmp_path), iter(range(99)), Path.replace

    def replace(source, target):
        if next(moves) == step:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        if killed:  # Such a process undoes nothing.
            patch.setattr("scenmargin_plugin.runs.folder._put_back", lambda folder: None)
        with pytest.raises(PermissionError):
            publish(tmp_path, SECOND, "second")
    if killed:
        with claimed(tmp_path):
            pass
    assert contents(tmp_path) == before
    publish(tmp_path, SECOND, "second")
    assert {path.name for path in tmp_path.iterdir()} == {
        "mine.txt",
        "new",
        "result.json",
        *SECOND[::2],
    }


@pytest.mark.slow
def test_a_damaged_solution_is_solved_again_in_a_folder_of_any_name(tmp_path, monkeypatch):
    def as_on_windows(real, place):
        def call(*given):
            assert str(given[place]).isascii()
            return real(*given)

        return call

    monkeypatch.setattr(sitk, "WriteImage", as_on_windows(sitk.WriteImage, 1))
    monkeypatch.setattr(sitk, "ReadImage", as_on_windows(sitk.ReadImage, 0))
    out = tmp_path / "Müller 計画"
    first = sm.plan(BOX, out=out, **QUICK).plans["nominal"]
    (kept,) = (out / "solved").iterdir()
    kept.write_bytes(kept.read_bytes()[:300])
    again = sm.plan(BOX, out=out, overwrite=True, **QUICK)
    assert "is damaged, so nominal is solved again" in " ".join(again.notices)
    assert np.array_equal(sitk.GetArrayFromImage(read_image(out / "dose.nii.gz")), first.dose)
