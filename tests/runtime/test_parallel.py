"""Work on this machine's threads."""

import threading
import weakref

import numpy as np

from scenmargin_plugin.runtime.parallel import N_THREADS, map_scenarios, map_threads


def test_a_busy_pool_keeps_nothing_of_a_finished_call():
    all_busy = threading.Barrier(N_THREADS)

    def task(_):
        all_busy.wait(60)
        table = np.ones(3)
        doses = map_threads(table.__mul__, [1, 2])
        assert np.sum(doses) == 9
        watched = [weakref.ref(array) for array in (table, *doses)]
        del table, doses
        kept = [array() is not None for array in watched]
        all_busy.wait(60)
        return kept

    assert not np.any(list(map_scenarios(task, range(N_THREADS))))
