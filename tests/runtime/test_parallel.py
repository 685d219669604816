"""Work on this machine's threads."""

import threading
import weakref

import numpy as np
import SimpleITK as sitk

from scenmargin_plugin.model.geometry import VoxelGrid
from scenmargin_plugin.physics.images.registration import deformable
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


def test_registration_keeps_to_the_limit_on_threads(monkeypatch):
    usual, seen = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads(), []
    monkeypatch.setattr("scenmargin_plugin.model.itk.N_THREADS", 1)
    real = sitk.FastSymmetricForcesDemonsRegistrationFilter.Execute
    monkeypatch.setattr(
        sitk.FastSymmetricForcesDemonsRegistrationFilter,
        "Execute",
        lambda self, *images: seen.append(self.GetNumberOfThreads()) or real(self, *images),
    )
    cube = np.random.default_rng(0).random((8, 8, 8), np.float32)
    deformable(cube, cube, VoxelGrid((8, 8, 8), (3, 3, 3), (0, 0, 0)))
    assert set(seen) == {1}
    assert sitk.ProcessObject.GetGlobalDefaultNumberOfThreads() == usual
