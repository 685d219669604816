"""The plugin starts on any computer: with any array backend, and with nowhere to write."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import array_api_strict
import numpy as np
import pyRadPlan
import pytest
from pyRadPlan import settings

import scenmargin_plugin as sm

from support import BOX, ROOT, calculate, optimise, proton_plan

PACKAGE = ROOT / "src" / "scenmargin_plugin"
QUICK = {"spot_mm": 14, "eval_mm": 8}


@pytest.fixture
def like_a_gpu(monkeypatch):
    """Return what makes the toolkit prefer a backend whose arrays refuse to become NumPy's."""

    def refuse(*_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def prefer():
        kind = type(array_api_strict.asarray(0))
        for name in ("__array__", "__buffer__", "__dlpack__"):
            monkeypatch.setattr(kind, name, refuse, raising=False)
        monkeypatch.setattr(settings.xp, "preferred_gpu_array_backend", "array_api_strict")
        with pytest.raises(TypeError, match="Implicit"):
            np.asarray(array_api_strict.ones(3))

    return prefer


@pytest.mark.parametrize(
    "asked",
    [
        {"mode": "radiological_margin", "grid_mm": 5, "rotation_deg": (0, 0, 2), "let": True},
        {"mode": "nominal", "radiation": "photons"},
        pytest.param(
            {"mode": "nominal", "engine": "direct", "setup_mm": 0}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_command_gives_the_same_plan_whatever_the_toolkit_prefers(like_a_gpu, asked):
    usual = sm.plan(BOX, **QUICK | asked).plans[asked["mode"]].dose
    like_a_gpu()
    assert np.array_equal(sm.plan(BOX, **QUICK | asked).plans[asked["mode"]].dose, usual)


def test_so_do_the_three_calls(like_a_gpu, box):
    pln = sm.make_robust(proton_plan(spot_mm=14), "scenario_margin", "wcScen")
    usual, _ = optimise(*box, *calculate(*box, pln), pln)
    like_a_gpu()
    assert np.array_equal(optimise(*box, *calculate(*box, pln), pln)[0], usual)


def python(code, path, **environment):
    environment = {"PYTHONPATH": str(path), "PATH": os.environ["PATH"], **environment}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_it_runs_where_nothing_can_be_written(tmp_path):
    """A file in each folder's place stops even the administrator."""
    copy = tmp_path / "scenmargin_plugin"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "phantoms", copy / "phantoms")
    toolkit = Path(pyRadPlan.__file__).parent
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(toolkit, tmp_path / toolkit.name, ignore=ignored, copy_function=os.symlink)
    for folder in filter(Path.is_dir, list(tmp_path.rglob("*"))):
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    code = """
import numpy as np, scenmargin_plugin.cli as cli
from scenmargin_plugin.runtime import compiled, rows
print(compiled.LASTING_CACHE, rows.take(np.arange(5.0), np.array([3])))
cli.main(["--help"])
"""
    said = python(code, tmp_path, HOME=str(tmp_path / "home"))
    assert said.startswith("None [3.]\nusage: scenmargin")


@pytest.mark.slow
def test_compiled_code_is_kept_until_anything_that_it_imports_changes(tmp_path):
    package = tmp_path / "little"
    (package / "runtime").mkdir(parents=True)
    shutil.copy(PACKAGE / "runtime" / "compiled.py", package / "runtime")
    head = "from .runtime.compiled import compiled\n"
    (package / "callee.py").write_text(
        f"{head}from .constants import GAIN\n@compiled()\ndef inner(x):\n    return GAIN * x\n"
    )
    (package / "caller.py").write_text(
        f"{head}from .callee import inner\n@compiled()\ndef outer(x):\n    return inner(x)\n"
    )
    code = "from little.caller import outer; print(outer(1), len(outer.stats.cache_hits))"
    said = []
    for gain in (2, 2, 3):
        (package / "constants.py").write_text(f"GAIN = {gain}\n")
        said.append(python(code, tmp_path).split())
    assert said == [["2", "0"], ["2", "1"], ["3", "0"]]


def test_every_compiled_loop_has_that_cache_and_imports_that_it_can_follow():
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text("utf-8")
        assert "cache=True" not in text or path.name == "compiled.py"
        if path.relative_to(PACKAGE).parts[0] in (
            "core",
            "beams",
            "dose",
            "monte_carlo",
            "criteria",
        ):
            assert "from . import" not in text
