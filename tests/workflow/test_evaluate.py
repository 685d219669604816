import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from pyRadPlan import calc_dose_influence, generate_stf
from pyRadPlan.analysis import DX, VX, Mean

import scenmargin_plugin as sm
from scenmargin_plugin.evaluation.goals import parse_goal
from scenmargin_plugin.evaluation.indices import Index

from support import BOX, proton_plan, stock_matrix


@pytest.fixture(scope="module")
def stock_plan(box):
    """(ct, cst, stf, pln, weights) with nothing of the plugin in them."""
    pln = proton_plan([90, 20], spot_mm=10)
    stf = generate_stf(*box, pln)
    weights = np.random.default_rng(0).uniform(0.5, 1, stf.total_number_of_bixels)
    dose = calc_dose_influence(*box, stf, pln).physical_dose.flat[0] @ weights
    return (*box, stf, pln, weights * 60 / dose[box[1].vois[0].indices_numpy].mean())


def test_indices_are_the_toolkits_on_the_toolkits_doses(stock_plan):
    *plan, weights = stock_plan
    goals = ["ctv D98 >= 70%", "Cord V20Gy <= 50%", "Cord D0.5cc <= 40 Gy"]
    results = sm.evaluate(*stock_plan, scenarios=sm.random_errors(3, 5, 5), goals=goals)
    found, doses = (
        results.plans["plan"],
        np.array([stock_matrix(*plan, s) @ weights for s in results.scenarios]),
    )
    own = {voi.name: doses[:, voi.indices_numpy] for voi in plan[1].vois}
    for name, rows in own.items():
        for level in (98, 95, 50, 2):
            assert found.indices[name][f"D{level}"] == pytest.approx(
                [DX.compute_from(d, ref_vol=level).value for d in rows]
            )
        assert found.indices[name]["mean"] == pytest.approx(
            [Mean.compute_from(d).value for d in rows]
        )
        assert found.indices[name]["V95%"] == pytest.approx(
            [VX.compute_from(d, ref_dose=57).value for d in rows]
        )
        assert found.dvhs[name][:, 20] == pytest.approx(np.percentile(rows, 90, axis=1))
    assert found.minimum.ravel() == pytest.approx(doses.min(axis=0), abs=1e-4)
    assert found.maximum.ravel() == pytest.approx(doses.max(axis=0), abs=1e-4)
    assert found.d98_of_minimum["CTV"] == pytest.approx(np.percentile(own["CTV"].min(axis=0), 2))
    assert found.integral_gy_l == pytest.approx(doses.sum(axis=1) * 64e-6)
    assert found.integral_outside_gy_l == pytest.approx(
        (doses.sum(axis=1) - own["CTV"].sum(axis=1)) * 64e-6
    )

    d98, v20 = np.percentile(own["CTV"], 2, axis=1), 100 * np.mean(own["Cord"] >= 20, axis=1)
    outcomes = [(goal["worst"], goal["share_passing"]) for goal in results.goal_results("plan")]
    assert outcomes[0] == pytest.approx((d98.min(), np.mean(d98 >= 42)))
    assert outcomes[1] == pytest.approx((v20.max(), np.mean(v20 <= 50)))
    assert outcomes[2][0] == pytest.approx(
        np.percentile(own["Cord"], 100 - 50 / (own["Cord"].shape[1] * 0.064), axis=1).max()
    )


def test_the_default_scenarios_include_unseen_ones(stock_plan):
    assert sm.evaluate(*stock_plan).optimised.tolist() == [True] + [False] * 28
    ct, cst, stf, pln, weights = stock_plan
    for directions, own, unseen in (("edges", 19, 8), ("all", 27, 20)):
        robust = sm.make_robust(pln, "worst_case", sm.SetupScenarios(4, directions))
        assert (
            sm.evaluate(ct, cst, stf, robust, weights).optimised.tolist()
            == [True] * own + [False] * unseen
        )


@pytest.mark.parametrize(
    ("text", "index", "limit"),
    [
        ("Brain Stem D2 <= 54 Gy", Index("D", 2), 54),
        ("brain stem Dmean≤10%", Index("mean"), 6),
        ("Brain Stem max <= 54gy", Index("D", 0), 54),
        ("Brain Stem V50% >= 1 %", Index("V", 30), 1),
    ],
)
def test_goals_are_read(text, index, limit):
    goal = parse_goal(text, {"Brain Stem": 60})
    assert (goal.structure, goal.index, goal.limit) == ("Brain Stem", index, limit)


@pytest.mark.parametrize(
    "text",
    [
        "CTV D98 = 95%",
        "CTV D98 >= 95",
        "CTV V20 <= 30%",
        "CTV D120 >= 1 Gy",
        "PTV D2 <= 1 Gy",
        "CTV D2 <= 1,5 Gy",
    ],
)
def test_a_doubtful_goal_is_refused(text):
    with pytest.raises(sm.InputError):
        parse_goal(text, {"CTV": 60})


def same_numbers(one, other):
    ((_, a),), ((_, b),) = one.plans.items(), other.plans.items()
    return np.array_equal(a.minimum, b.minimum) and all(
        np.array_equal(a.dvhs[name], b.dvhs[name]) for name in a.dvhs
    )


@pytest.mark.parametrize("kind", ["threads", "fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_any_executor_gives_the_same_numbers(stock_plan, kind):
    if kind not in ("threads", *multiprocessing.get_all_start_methods()):
        pytest.skip(f"this system cannot {kind}")
    errors = sm.random_errors(9)
    with (
        ThreadPoolExecutor(3)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(kind)) as pool
    ):
        assert same_numbers(
            sm.evaluate(*stock_plan, scenarios=errors, executor=pool),
            sm.evaluate(*stock_plan, scenarios=errors),
        )
        assert same_numbers(sm.plan(BOX, executor=pool, spot_mm=14), sm.plan(BOX, spot_mm=14))


@pytest.mark.slow
def test_dask_gives_the_same_numbers_also_when_a_worker_dies(stock_plan, tmp_path):
    distributed = pytest.importorskip("distributed")
    import psutil

    from scenmargin_plugin.cli import main

    errors, killed = sm.random_errors(400), []
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = client.get_executor(pure=False)

        class Unlucky:
            """Kills a worker once the first results are in, while later tasks are running."""

            submitted = 0

            def submit(self, *task):
                self.submitted += 1
                if self.submitted == 40:
                    killed.append(next(iter(cluster.workers.values())).pid)
                    psutil.Process(killed[0]).kill()
                return executor.submit(*task)

        assert same_numbers(
            sm.evaluate(*stock_plan, scenarios=errors, executor=Unlucky()),
            sm.evaluate(*stock_plan, scenarios=errors),
        )
        assert killed
        assert (
            main(
                [
                    "plan",
                    str(BOX),
                    "--out",
                    str(tmp_path / "out"),
                    "--scheduler",
                    cluster.scheduler_address,
                ]
            )
            == 0
        )
    assert np.array_equal(
        np.load(tmp_path / "out/weights.npy"), sm.plan(BOX).plans["scenario_margin"].weights
    )


@pytest.mark.slow
def test_memory_does_not_grow_with_the_dose_cubes(stock_plan):
    peaks = []
    for count in (30, 330):
        tracemalloc.start()
        results = sm.evaluate(*stock_plan, scenarios=sm.random_errors(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 300 * 4 * results.grid.n_voxels / 2
