"""The DVH of noisy doses, against that of the same doses without their noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenmargin_plugin.model.goals.indices import Dvh

VOLUMES = np.array([98, 95, 50, 5, 2])


@given(st.floats(0.8, 2), st.floats(0, 3), st.integers(0, 99))
def test_the_bias_of_noise_is_taken_out(width_gy, shoulder_gy, seed):
    rng, count = np.random.default_rng(seed), 200_000
    true = 60 + width_gy * rng.standard_normal(count) - shoulder_gy * rng.exponential(size=count)
    variance = np.full(count, 0.8**2)
    noisy = true + np.sqrt(variance) * rng.standard_normal(count)
    truth, plain, mended = (
        Dvh.of(dose, count, 1.0, known)
        for dose, known in ((true, None), (noisy, None), (noisy, variance))
    )
    bias, left = (np.abs(one.dose_at(VOLUMES) - truth.dose_at(VOLUMES)) for one in (plain, mended))
    assert bias.max() > 0.2
    assert (left < 0.3 * bias + 0.06).all()
    assert mended.volume_at(mended.dose_at(VOLUMES)[0]) == pytest.approx(98, abs=0.01)
    assert mended.mean() == plain.mean()


def test_doses_without_noise_stay_as_they_are():
    for dose in (np.zeros(50), np.linspace(0, 60, 50), np.ones(1)):
        plain, mended = (Dvh.of(dose, len(dose), 1.0, known) for known in (None, 0 * dose))
        assert mended.dose_at(VOLUMES) == pytest.approx(plain.dose_at(VOLUMES))
