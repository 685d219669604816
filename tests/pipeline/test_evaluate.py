import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from pyRadPlan import calc_dose_influence, generate_stf
from pyRadPlan.analysis import DX, VX, Mean

import scenmargin_plugin as sm
from scenmargin_plugin.model.errors import ErrorSizes
from scenmargin_plugin.study.scenarios import default_scenarios
from scenmargin_plugin.toolkit.scenarios.sets import scenario_set
from scenmargin_plugin.toolkit.spots.convert import spots_from

from support import BOX, as_objects, calculate, explicit, proton_plan, rotation_of


@pytest.fixture(scope="module")
def stock_plan(box):
    """(ct, cst, stf, pln, weights) with nothing of the plugin in them."""
    pln = proton_plan([90, 20], spot_mm=10, grid_mm=4)
    stf = generate_stf(*box, pln)
    weights = np.random.default_rng(0).uniform(0.5, 1, stf.total_number_of_bixels)
    dose = calc_dose_influence(*box, stf, pln).physical_dose.flat[0] @ weights
    return (*box, stf, pln, weights * 60 / dose[box[1].vois[0].indices_numpy].mean())


def test_indices_are_the_toolkits_where_a_dose_model_keeps_its_grid():
    ct, cst, pln = as_objects("example3")
    stf, dij = calculate(ct, cst, pln)
    weights = np.random.default_rng(0).uniform(0, 1 / 29, stf.total_number_of_bixels)
    goals = ["ctv D98 >= 87%", "OAR V0.2Gy <= 10%", "OAR D0.05cc <= 0.4 Gy"]
    results = sm.evaluate(ct, cst, stf, pln, weights / 30, scenarios=pln.scenarios, goals=goals)
    found = results.plans["scenario_margin"]
    doses = np.array([matrix @ weights for matrix in dij.physical_dose.flat])
    by_structure = {voi.name: doses[:, voi.indices_numpy] for voi in cst.vois}
    for name, rows in by_structure.items():
        for level in (98, 95, 50, 2):
            assert found.indices[name][f"D{level}"] == pytest.approx(
                [DX.compute_from(d, ref_vol=level).value for d in rows]
            )
        assert found.indices[name]["mean"] == pytest.approx(
            [Mean.compute_from(d).value for d in rows]
        )
        assert found.indices[name]["V95%"] == pytest.approx(
            [VX.compute_from(d, ref_dose=0.95).value for d in rows]
        )
        assert found.dvhs[name][:, 20] == pytest.approx(np.percentile(rows, 90, axis=1))
    assert found.minimum.ravel() == pytest.approx(doses.min(axis=0), abs=1e-6)
    assert found.maximum.ravel() == pytest.approx(doses.max(axis=0), abs=1e-6)
    assert found.d98_of_minimum["CTV"] == pytest.approx(
        np.percentile(by_structure["CTV"].min(axis=0), 2)
    )
    assert found.integral_gy_l == pytest.approx(doses.sum(axis=1) * 1e-6)
    assert found.integral_outside_gy_l == pytest.approx(
        (doses.sum(axis=1) - by_structure["CTV"].sum(axis=1)) * 1e-6
    )
    assert found.hottest_gy == pytest.approx(np.sort(doses)[:, -100])
    assert found.hottest_at_mm == pytest.approx(results.grid.positions_mm(doses.argmax(axis=1)))

    d98, v20 = (
        np.percentile(by_structure["CTV"], 2, axis=1),
        100 * np.mean(by_structure["OAR"] >= 0.2, axis=1),
    )
    outcomes = [(g["worst"], g["share_passing"]) for g in results.goal_results("scenario_margin")]
    assert outcomes[0] == pytest.approx((d98.min(), np.mean(d98 >= 0.87)))
    assert outcomes[1] == pytest.approx((v20.max(), np.mean(v20 <= 10)))
    assert 0 < outcomes[1][1] < 1
    assert outcomes[2][0] == pytest.approx(np.sort(by_structure["OAR"])[:, -50].max())


def judged_on(model, plan):
    return default_scenarios(scenario_set(model), spots_from(*plan[2:4]), model.sizes)


@pytest.mark.parametrize("directions", ["axes", "edges", "all"])
def test_unseen_shifts_are_as_hard_as_the_optimised_ones(stock_plan, directions):
    """Whichever way across a beam is worst for a plan, some unseen shift goes nearly that far."""
    model, stf = sm.SetupScenarios(4, directions, 3), stock_plan[2]
    rows = np.array([scenario.row for scenario in judged_on(model, stock_plan)])
    assert rows[: len(model.scenarios()), :3] == pytest.approx(model.scenarios().values("setup"))
    unseen = rows[len(model.scenarios()) :]
    assert np.linalg.norm(unseen[:, :3], axis=1) == pytest.approx(4)
    turns = np.linspace(0, 2 * np.pi, 100)
    for beam in stf.beams:
        across = rotation_of(beam) @ [np.cos(turns), 0 * turns, np.sin(turns)]
        for error in (-0.03, 0.03):
            assert (unseen[unseen[:, 3] == error, :3] @ across).max(axis=0).min() > 0.96 * 4


def test_unseen_shifts_keep_to_a_lopsided_margin(stock_plan):
    def shifts(*radii):
        model = sm.SetupScenarios(radii, "axes")
        listed = judged_on(model, stock_plan)
        return -np.array([scenario.iso_shift_mm for scenario in listed[1:]])

    moved = shifts(2, 5, 0, 3, 0, 0)
    assert len(moved) > 10
    assert (moved[:, 1].min(), moved[:, 2].any()) == (0, False)
    assert np.hypot(
        moved[:, 0] / np.where(moved[:, 0] < 0, 2, 5), moved[:, 1] / 3
    ) == pytest.approx(1)
    assert len(shifts(4, 0, 0)) == 2 + 20  # A line has no other directions, so errors are drawn.


def same_numbers(one, other):
    ((_, a),), ((_, b),) = one.plans.items(), other.plans.items()
    return np.array_equal(a.minimum, b.minimum) and all(
        np.array_equal(a.dvhs[name], b.dvhs[name]) for name in a.dvhs
    )


@pytest.mark.parametrize("kind", ["threads", "fork", "spawn"])
@pytest.mark.slow
def test_any_executor_gives_the_same_numbers(stock_plan, kind):
    if kind not in ("threads", *multiprocessing.get_all_start_methods()):
        pytest.skip(f"this system cannot {kind}")
    errors = explicit(ErrorSizes(3, 3.5).drawn(9))
    with (
        ThreadPoolExecutor(3)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(kind)) as pool
    ):
        assert same_numbers(
            sm.evaluate(*stock_plan, scenarios=errors, executor=pool),
            sm.evaluate(*stock_plan, scenarios=errors),
        )
        for grid_mm in (4, 3):
            options = {"spot_mm": 14, "grid_mm": grid_mm}
            assert same_numbers(sm.plan(BOX, executor=pool, **options), sm.plan(BOX, **options))


@pytest.mark.slow
def test_dask_gives_the_same_numbers_also_when_a_worker_dies(stock_plan, tmp_path):
    distributed = pytest.importorskip("distributed")
    import psutil

    from scenmargin_plugin.cli import main

    errors, killed = explicit(ErrorSizes(3, 3.5).drawn(400)), []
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
        results = sm.evaluate(*stock_plan, random=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 300 * 4 * results.grid.n_voxels / 2
