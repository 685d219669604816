"""Displacements against known ones, and what is carried along them."""

from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

from scenmargin_plugin.io.breathing import Breathing
from scenmargin_plugin.io.cases import read_case
from scenmargin_plugin.io.phantoms import breathing_of, built_in_phantoms, read_phantom
from scenmargin_plugin.io.scans import scan_of
from scenmargin_plugin.model.geometry import VoxelGrid
from scenmargin_plugin.model.itk import resampled
from scenmargin_plugin.model.region import Region
from scenmargin_plugin.model.warp import Carrier, Warp, origins_of
from scenmargin_plugin.physics.images.matching import ImageMatcher
from scenmargin_plugin.physics.images.scan import Scan

from support import BOX, unpacked

LUNG = built_in_phantoms()["lung"]
GRID = VoxelGrid((30, 24, 20), (2.0, 2.5, 3.0), (-29.0, -28.75, -28.5))
POINTS = GRID.positions_mm(np.arange(GRID.n_voxels))


@given(st.tuples(*[st.floats(-8, 8)] * 3), st.integers(1, 5))
def test_a_phantoms_motion_can_be_undone(amplitude, phase):
    motion = Breathing(phases=6, amplitude_mm=amplitude, rigid_mm=5, still_mm=33)
    moved = POINTS + motion.displacements(phase, POINTS)
    found = origins_of(lambda points: motion.displacements(phase, points), moved)
    assert np.abs(found - POINTS).max() < 0.06


def test_the_phantoms_tumour_moves_as_one_and_its_ribs_stay():
    first, middle = (scan_of(read_phantom(LUNG, phase)) for phase in (0, 5))
    before, after = (scan.regions["CTV"].centres_mm() for scan in (first, middle))
    assert after == pytest.approx(before + np.array([0, 0, 10]))
    assert np.array_equal(first.hu == 700, middle.hu == 700)


def test_a_carried_region_grows_as_the_tissue_does():
    ball = Region.of(GRID, (np.linalg.norm(POINTS, axis=1) < 14).reshape(GRID.shape))
    warp = Warp.sampled(GRID, lambda points: points * (0.3, 0, -0.1) + (3, 0, 0))
    carried = Carrier(warp, VoxelGrid((90, 80, 70), (0.9, 0.8, 0.7), (-40.1, -30.2, -25.3)))(ball)
    assert carried.volume_cc == pytest.approx(1.3 * 0.9 * ball.volume_cc, rel=0.02)
    assert carried.centres_mm().mean(axis=0) == pytest.approx([3, 0, 0], abs=0.2)
    assert warp.folded_share(ball) == 0


def test_folding_is_found_where_it_is():
    whole = Region.of(GRID, np.ones(GRID.shape))
    warp = Warp.sampled(GRID, lambda points: np.outer(points[:, 2].clip(min=0), (0, 0, -1.5)))
    assert warp.folded_share(whole) == pytest.approx(0.5, abs=0.05)


def errors_mm(planning, scan, motion, phase, points):
    image = ImageMatcher(planning, []).image_of(scan, None, None)
    gaps = image.warp.displacements(points) - motion.displacements(phase, points)
    return np.linalg.norm(gaps, axis=1), image.quality


@pytest.mark.parametrize("phase", [pytest.param(2, marks=pytest.mark.slow), 5])
def test_registration_recovers_the_phantoms_field_in_the_tumour(phase):
    first, other = (scan_of(read_phantom(LUNG, number)) for number in (0, phase))
    errors, quality = errors_mm(
        first, other, breathing_of(LUNG), phase, first.regions["CTV"].centres_mm()
    )
    assert errors.max() < 2
    assert quality.overlaps["CTV"] > 0.9
    assert quality.folded == 0


@pytest.mark.slow
def test_registration_recovers_a_known_field_in_a_real_noisy_ct(tmp_path):
    unpacked("sts_004", tmp_path)
    first = scan_of(read_case(tmp_path))
    points = first.regions["GTV_Mass_CT"].centres_mm()[::20]
    motion = Breathing(
        phases=2, amplitude_mm=(5, -4, 6), centre_mm=points.mean(axis=0), rigid_mm=30, still_mm=90
    )
    back = Warp.sampled(
        first.grid, lambda p: origins_of(lambda q: motion.displacements(1, q), p) - p
    )
    hu = resampled(
        first.hu, first.grid, first.grid, sitk.DisplacementFieldTransform(back.as_field()), -1000
    )
    noisy = Scan("moved", first.grid, hu + np.random.default_rng(0).normal(0, 15, hu.shape))
    errors, quality = errors_mm(first, noisy, motion, 1, points)
    assert np.percentile(errors, 95) < 2
    assert quality.folded < 0.002


def test_a_contour_far_from_the_patient_is_carried_and_does_not_overlap():
    scan = scan_of(read_phantom(BOX))
    far = Region.of(replace(scan.grid, origin_mm=(900.0, 0.0, 0.0)), np.ones(scan.grid.shape))
    image = ImageMatcher(scan, ["Body"]).image_of(replace(scan, regions={"ctv": far}), None, None)
    assert image.quality.overlaps == {"CTV": 0}
    assert image.regions["CTV"].count == scan.regions["CTV"].count
