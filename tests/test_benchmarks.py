"""The benchmarks reach into the package, and are run too seldom to show when it has moved."""

import subprocess
import sys

import pytest

from support import ROOT


@pytest.mark.slow
def test_every_benchmark_finds_what_it_imports():
    names = [path.stem for path in (ROOT / "benchmarks").glob("*.py")]
    words = [sys.executable, "-c", f"import {', '.join(names)}"]
    done = subprocess.run(words, cwd=ROOT / "benchmarks", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
