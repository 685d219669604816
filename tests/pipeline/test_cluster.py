"""A cluster that breaks down is named as the cause."""

import threading
import time
from concurrent.futures import BrokenExecutor

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli.cluster import cluster_at

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    place = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **place) as local:
        yield local


def test_a_lost_scheduler_is_named(cluster):
    with cluster_at(cluster.scheduler_address) as executor:
        with pytest.raises(ZeroDivisionError):
            executor.submit(divmod, 1, 0).result()
        task = executor.submit(time.sleep, 3)
        threading.Timer(0.5, cluster.close).start()
        with pytest.raises(BrokenExecutor, match=r"scheduler at .* is lost"):
            task.result()
        with pytest.raises(BrokenExecutor, match="is lost"):
            executor.submit(abs, -1).result()


def test_the_wait_for_a_lost_worker_is_not_silent(cluster):
    with cluster_at(cluster.scheduler_address) as executor:
        cluster.scale(0)
        while cluster.scheduler.workers:
            time.sleep(0.1)
        threading.Timer(3, cluster.scale, [1]).start()
        with pytest.warns(sm.Notice, match="has no worker left; waiting"):
            assert executor.submit(abs, -1).result() == 1
