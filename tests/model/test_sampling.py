import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenmargin_plugin.model.geometry import VoxelGrid
from scenmargin_plugin.model.goals.indices import DVH_VOLUMES, Dvh, in_order
from scenmargin_plugin.model.region import Region
from scenmargin_plugin.model.sampling import FINAL, PLANNING, sample_points
from scenmargin_plugin.runtime.parallel import map_threads

SEEDS = st.integers(0, 10**6)
IMAGE = VoxelGrid((20, 16, 12), (3.0, 0.9, 2.5), (-31.0, 4.2, 100.0))


def blob(rng):
    cube = np.zeros(IMAGE.shape, dtype=bool)
    z, y, x = (slice(start, start + rng.integers(1, 8)) for start in rng.integers(0, 10, 3))
    cube[z, y, x] = rng.random(cube[z, y, x].shape) < 0.7
    cube[z.start, y.start, x.start] = True
    return cube


def whole(region):
    return region.cube(np.zeros(3, dtype=int), np.array(IMAGE.size))


@given(SEEDS)
def test_regions_combine_as_their_masks_do(seed):
    rng = np.random.default_rng(seed)
    a, b = blob(rng), blob(rng)
    one, other = Region.of(IMAGE, a), Region.of(IMAGE, b)
    assert np.array_equal(whole(Region.union([one, other])), a | b)
    assert np.array_equal(whole(one.without(other)), a & ~b)
    assert np.array_equal(whole(one.within(other)), a & b)
    assert one.centres_mm() == pytest.approx(IMAGE.positions_mm(np.flatnonzero(a)))


@given(SEEDS)
def test_points_lie_in_the_structures_own_voxels_and_fill_each_alike(seed):
    cube = blob(np.random.default_rng(seed))
    region = Region.of(IMAGE, cube)
    points = sample_points(region, region, FINAL).positions_mm
    cells = (points - IMAGE.origin_mm) / IMAGE.spacing_mm
    voxels = np.ravel_multi_index(tuple(np.rint(cells).astype(int).T[::-1]), IMAGE.shape)
    counts = np.bincount(voxels, minlength=IMAGE.n_voxels)
    assert np.array_equal(counts > 0, cube.ravel())
    assert counts[cube.ravel()] == pytest.approx(len(points) / cube.sum(), rel=0.1)


@pytest.mark.parametrize("axis", range(3))
def test_no_depth_is_left_out_below_a_flat_surface(axis):
    """The 2.5 mm grid of this 40 mm cube has 16 depths, and none in its last 1.25 mm."""
    region = Region.of(VoxelGrid((16,) * 3, (2.5,) * 3, (1.25,) * 3), np.ones((16,) * 3))
    depths = np.sort(sample_points(region, region, PLANNING).positions_mm[:, axis])
    assert depths == pytest.approx(np.linspace(0, 40, len(depths)), abs=0.1)


def test_a_large_structure_is_thinned_away_from_the_target_without_bias():
    image = VoxelGrid((60, 60, 60), (3.0,) * 3, (1.5,) * 3)
    target = np.zeros(image.shape)
    target[10:20, 10:20, 10:20] = 1
    near = Region.of(image, target).surroundings(15)
    points = sample_points(Region.of(image, np.ones(image.shape)), near, PLANNING)
    close, weights = points.positions_mm[: points.n_close], points.weights
    assert len(weights) < 0.2 * (180 / 2.5) ** 3
    assert weights.sum() * 2.5**3 == pytest.approx(180**3, rel=0.005)
    assert weights @ points.positions_mm / weights.sum() == pytest.approx(90, abs=0.2)
    assert (close.min(), close.max()) == pytest.approx((15, 75), abs=2.5)


@given(SEEDS, st.integers(0, 40), st.integers(1, 40))
def test_a_thinned_point_counts_as_eight(seed, n_close, n_thinned):
    dose = np.random.default_rng(seed).integers(0, 30, n_close + n_thinned).astype(float)
    repeated = np.append(dose[:n_close], np.repeat(dose[n_close:], 8))
    dvh = Dvh.of(dose, n_close, 1.0)
    assert dvh.dose_at(DVH_VOLUMES) == pytest.approx(np.percentile(repeated, 100 - DVH_VOLUMES))
    assert dvh.mean() == pytest.approx(repeated.mean())
    assert dvh.volume_at(12) == pytest.approx(100 * np.mean(repeated >= 12))


@given(SEEDS, st.integers(0, 3000))
def test_doses_are_sorted_as_numpy_does(seed, count):
    rng = np.random.default_rng(seed)
    doses = (10 ** rng.uniform(-40, 3, count) * (rng.random(count) < 0.6)).astype(np.float32)
    assert np.array_equal(in_order(doses), np.sort(doses))


def test_threads_keep_the_order_and_pass_errors_on():
    assert map_threads(abs, range(0, -50, -1)) == list(range(50))
    for bad in (0, 7):
        with pytest.raises(ZeroDivisionError):
            map_threads(lambda n, bad=bad: 1 / (n - bad), range(8))


def test_shared_densities_together_are_as_close_as_one_and_have_no_point_in_common():
    region = Region.of(VoxelGrid((40, 40, 40), (2.0,) * 3, (0.0,) * 3), np.ones((40, 40, 40)))
    parts = [sample_points(region, region, PLANNING.shared(n, 4)) for n in range(4)]
    together = np.vstack([part.positions_mm for part in parts])
    assert len(np.unique(together, axis=0)) == pytest.approx(80**3 / PLANNING.step_mm**3, rel=0.01)
    for part in parts:
        assert part.positions_mm.mean(axis=0) == pytest.approx([39] * 3, abs=0.3)
