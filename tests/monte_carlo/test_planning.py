"""Planning by Monte Carlo, on a small tumour in lung."""

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.dose.monte_carlo.simulator import Simulator
from scenmargin_plugin.evaluation.monte_carlo import effort

from support.lung import brute_force, only, write_case

pytestmark = [
    pytest.mark.monte_carlo,
    pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice"),
]


@pytest.fixture
def case(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("case") / "lung.toml")


@pytest.mark.slow
def test_a_plan_that_meets_its_goals_does_so_on_other_random_numbers(case, tmp_path, monkeypatch):
    seeds, simulate = [], Simulator.each

    def noting(simulator, weights, batches, *more):
        seeds.extend(batch.seed for batch in batches)
        return simulate(simulator, weights, batches, *more)

    monkeypatch.setattr(Simulator, "each", noting)
    assert main(["plan", str(case), "--out", str(tmp_path)]) == 0
    assert len(set(seeds)) == len(seeds)
    results = sm.open_run(tmp_path)
    plan, goals = only(results)
    assert [goal["met"] for goal in goals] == [True, True]
    worst = [results.scenarios[n] for n in np.argsort(plan.indices["CTV"]["D98"])[:5]]
    d98 = np.percentile(brute_force(tmp_path, worst, 6_000_000), 2, axis=1).min()
    assert 0.948 < d98 / 60 < 0.97


@pytest.mark.slow
def test_a_coverage_is_matched_under_it(case):
    # With this goal, the verdict is simulated as precisely as the search was.
    asked = {"match_coverage": 94, "goals": ["CTV D98 >= 94%"]}
    results = sm.plan(case, mode="beam_specific_margin", monte_carlo=True, **asked)
    # The search aims three errors above, and the verdict has its own.
    error = results.goal_results("beam_specific_margin")[0]["error"]
    above_gy = results.worst("beam_specific_margin", "CTV", "D98") - 0.94 * 60
    assert -2 * error < above_gy < 0.005 * 60 + 6 * error


@pytest.mark.slow
@pytest.mark.parametrize("mode", [m for m in sm.available_modes() if m != "voxelwise_worst_case"])
def test_every_mode_follows_it(case, mode, monkeypatch):
    """The pencil beam's plan falls short of the mean dose that its objective asks for.

    One of the two voxelwise modes, which share their code, stands for both.
    """
    objectives = [{"structure": "CTV", "type": "squared_deviation", "d_ref": 60}]
    settings = {
        "mode": mode,
        "objectives": objectives,
        "spot_mm": 7,
        "goals": "CTV nominal D98 >= 95%",
    }
    monkeypatch.setattr(effort, "_PROTONS", (4e6, 4e6))  # The mean's noise is then under 0.2 %.
    plan, _ = only(sm.plan(case, monte_carlo=True, **settings))
    assert plan.indices["CTV"]["mean"][0] == pytest.approx(60, rel=0.007)
    assert plan.solve["converged"]
