"""The limits hold where they are set: on a container, a process, or a sum."""

import resource
import subprocess
import sys

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.model.errors import ErrorSizes
from scenmargin_plugin.runtime import memory

from support import explicit


@pytest.mark.parametrize(
    ("line", "folder", "names", "none"),
    [
        ("0::/jobs/mine", "", "memory.max memory.current inactive_file", "max"),
        (
            "4:memory:/jobs/mine",
            "memory",
            "memory.limit_in_bytes memory.usage_in_bytes total_inactive_file",
            2**63,
        ),
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, line, folder, names, none):
    limit, used, cache = names.split()
    (tmp_path / "own").write_text(f"9:name=systemd:/\n{line}\n")
    for group, most in (("jobs/mine", none), ("jobs", 900_000_000)):
        (place := tmp_path / folder / group).mkdir(parents=True, exist_ok=True)
        (place / limit).write_text(f"{most}\n")
        (place / used).write_text("800000000\n")
        (place / "memory.stat").write_text(f"anon 5\n{cache} 200000000\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    memory.require_memory(0.29e9, "This", "")
    with pytest.raises(sm.InputError, match=r"only 0\.3 GB"):
        memory.require_memory(0.31e9, "This", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--spot-mm 0.05", "limit of 1,000,000 spots"),
        ("--spot-mm 1e-300", "limit of 1,000,000 spots"),
        ("--spot-mm 0.5 --engine direct", "GB of memory is available"),
        ("--eval-mm 0.4", "GB of memory is available"),
    ],
)
def test_what_cannot_fit_is_refused_under_a_cap(tmp_path, words, cause):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (3_000_000_000,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (120, 120))

    command = [sys.executable, "-m", "scenmargin_plugin", "plan", "slab", *words.split()]
    done = subprocess.run(command, cwd=tmp_path, preexec_fn=cap, capture_output=True, text=True)
    assert (done.returncode, cause in done.stderr.splitlines()[-1]) == (2, True)


def test_scenarios_count_together(robust):
    ct, cst, stf, _, pln = robust
    models = [explicit(ErrorSizes(3, 3.5).drawn(9990)), explicit(ErrorSizes(3, 3.5).preset())]
    with pytest.raises(sm.InputError, match="10,019 scenarios are more than the limit"):
        sm.evaluate(ct, cst, stf, pln, [1] * stf.total_number_of_bixels, scenarios=models)


@pytest.mark.parametrize("spacing", ["4000", "0.004"])
def test_a_spacing_in_another_unit_is_refused(tmp_path, spacing):
    text = f"size = [9, 9, 9]\nspacing_mm = [4, 4, {spacing}]\nmaterials = [{{hu = 0}}]\n"
    (tmp_path / "odd.toml").write_text(text + 'structures = [{name = "CTV", type = "TARGET"}]')
    with pytest.raises(sm.InputError, match="beyond the limits"):
        sm.load_case(tmp_path / "odd.toml")
