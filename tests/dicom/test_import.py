"""Each way in which the toolkit misreads ordinary DICOM, with the right result."""

import zipfile

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Polygon
from pydicom import dcmread
from pydicom.uid import RLELossless
from pyRadPlan import generate_stf

import scenmargin_plugin as sm
from scenmargin_plugin.io.dicom import contours

from support import proton_plan, rotation_of, unpacked
from support.dicom import (
    BODY,
    CTV,
    HEIGHTS,
    anatomy,
    box,
    ct_series,
    make,
    prism,
    structure_set,
    write,
    write_case,
)


def masks(cst):
    return {voi.name: sitk.GetArrayFromImage(voi.mask) > 0 for voi in cst.vois}


def centres(ct):
    z, y, x = np.meshgrid(ct.grid.z, ct.grid.y, ct.grid.x, indexing="ij")
    return x, y, z


def inside(ct, x_mm, y_mm, z_mm=(-6, 3)):
    return np.all(
        [
            (low - 0.01 < at) & (at < high + 0.01)
            for at, (low, high) in zip(centres(ct), (x_mm, y_mm, z_mm), strict=True)
        ],
        axis=0,
    )


def assert_usual_anatomy(ct, cst):
    assert ct.direction == (1, 0, 0, 0, 1, 0, 0, 0, 1)
    assert np.array_equal(sitk.GetArrayFromImage(ct.cube_hu), anatomy(*centres(ct)))
    assert np.array_equal(masks(cst)["CTV"], inside(ct, (-4, 10), (-8, 2)))
    assert masks(cst)["CTV"].sum() == 7 * 5 * 4


@pytest.mark.parametrize("kind", ["CLOSED_PLANAR", "CLOSEDPLANAR_XOR"])
def test_a_contour_inside_a_contour_is_a_hole(tmp_path, kind):
    nested = [
        c for half in (4, 12, 8) for c in prism((-half, half), (-half, half), HEIGHTS[3:7], kind)
    ]
    ct, cst = sm.load_case(write_case(tmp_path, [BODY, ("CTV", "CTV", nested)]))
    island, outer, hole = (inside(ct, (-half, half), (-half, half)) for half in (4, 12, 8))
    assert np.array_equal(masks(cst)["CTV"], outer & ~hole | island)


def test_types_come_from_the_file_and_only_then_from_the_name(tmp_path):
    expected = {
        ("Lungs-GTV", "ORGAN"): "OAR",
        ("Body-PTV", "CONTROL"): "HELPER",
        ("Prostate", "CTV"): "TARGET",
        ("Aussenkontur", "EXTERNAL"): "EXTERNAL",
        ("VertebralBody", "ORGAN"): "OAR",
        ("CouchSurface", "SUPPORT"): "HELPER",
        ("PTV_60", ""): "TARGET",
        ("ctv-high", ""): "TARGET",
        ("Lung_L-GTV", ""): "HELPER",
        ("Body - PTV", ""): "HELPER",
        ("Ring_PTV", ""): "HELPER",
        ("PTVring", ""): "HELPER",
        ("PTV-Rectum", ""): "HELPER",
        ("Vertebral Body", ""): "OAR",
        ("BODY", ""): "EXTERNAL",
    }
    _, cst = sm.load_case(write_case(tmp_path, [(*key, CTV[2]) for key in expected]))
    assert {voi.name: voi.voi_type for voi in cst.vois} == {
        name: kind for (name, _), kind in expected.items()
    }


@pytest.mark.parametrize(
    ("position", "orientation"),
    [
        ("HFS", (1, 0, 0, 0, 1, 0)),
        ("FFS", (-1, 0, 0, 0, 1, 0)),
        ("HFP", (-1, 0, 0, 0, -1, 0)),
        ("FFP", (1, 0, 0, 0, -1, 0)),
        ("HFDL", (0, -1, 0, 1, 0, 0)),
        ("FFDR", (0, -1, 0, -1, 0, 0)),
    ],
)
def test_every_position_gives_the_same_anatomy(tmp_path, position, orientation):
    assert_usual_anatomy(
        *sm.load_case(
            write_case(tmp_path, heights=HEIGHTS[::-1], position=position, orientation=orientation)
        )
    )


def test_a_rotated_scan_is_resampled(tmp_path):
    c, s = np.cos(0.3), np.sin(0.3)
    with pytest.warns(sm.Notice, match="rotated"):
        ct, cst = sm.load_case(write_case(tmp_path, orientation=(c, s, 0, -s, c, 0)))
    bone = sitk.GetArrayFromImage(ct.cube_hu) > 500
    assert [along[bone].mean() for along in centres(ct)] == pytest.approx([16, 10, 9], abs=0.7)
    assert np.array_equal(masks(cst)["CTV"], inside(ct, (-4, 10), (-8, 2)))


@pytest.mark.parametrize(
    ("position", "room_axes"),
    [  # The room's X (right, seen from the foot), Y (to the gantry) and Z (up), in LPS.
        ("HFS", [(1, 0, 0), (0, 0, 1), (0, -1, 0)]),
        ("FFS", [(-1, 0, 0), (0, 0, -1), (0, -1, 0)]),
        ("HFP", [(-1, 0, 0), (0, 0, 1), (0, 1, 0)]),
        ("FFP", [(1, 0, 0), (0, 0, -1), (0, 1, 0)]),
    ],
)
def test_angles_are_the_rooms(tmp_path, position, room_axes):
    ct, cst = sm.load_case(write_case(tmp_path, position=position), density_overrides={"Body": 1})
    beam = generate_stf(
        ct, cst, sm.make_robust(proton_plan([50], [30]), "nominal", "nomScen")
    ).beams[0]
    g, c = np.radians([50, 30])
    on_couch = np.array([(np.cos(c), np.sin(c), 0), (-np.sin(c), np.cos(c), 0), (0, 0, 1)])
    gantry_x, travel, gantry_y = (np.cos(g), 0, -np.sin(g)), (-np.sin(g), 0, -np.cos(g)), (0, 1, 0)
    assert rotation_of(beam) == pytest.approx(
        np.transpose(room_axes) @ on_couch @ np.transpose([gantry_x, travel, gantry_y])
    )


def test_decubitus_on_a_turned_couch_is_refused_by_name(tmp_path):
    with pytest.raises(sm.InputError, match="'HFDL'"):
        sm.plan(write_case(tmp_path, position="HFDL"), dose_gy=60, couch=10)


def test_uneven_slices_are_resampled(tmp_path):
    heights = [-15, -9, -3, -1, 1, 3, 9, 15]
    rois = [
        ("Body", "EXTERNAL", prism((-26, 26), (-22, 22), heights)),
        ("CTV", "CTV", prism((-4, 10), (-8, 2), [-1, 1])),
    ]
    with pytest.warns(sm.Notice, match="resampled to 2 mm"):
        ct, cst = sm.load_case(write_case(tmp_path, rois, heights=heights))
    assert sitk.GetArrayFromImage(ct.cube_hu)[:, 16, 16] == pytest.approx(2 * np.arange(-15, 16, 2))
    assert np.array_equal(masks(cst)["CTV"], inside(ct, (-4, 10), (-8, 2), (-1, 1)))


@pytest.mark.parametrize(
    ("lost", "cause"),
    [
        ([5], "missing between z = -3 mm .* z = 3 mm"),
        ([2, 4], "missing between z = -12"),
        ([10], "z = 15 mm .* is missing"),
    ],
)
def test_a_missing_slice_is_named(tmp_path, lost, cause):
    folder = write_case(tmp_path)
    for number in lost:
        (folder / f"CT{number:02}.dcm").unlink()
    with pytest.raises(sm.InputError, match=cause):
        sm.load_case(folder)


@pytest.mark.parametrize("kept_bytes", [-500, 700, 450, 260])
def test_a_truncated_slice_is_named(tmp_path, kept_bytes):
    path = write_case(tmp_path) / "CT04.dcm"
    path.write_bytes(path.read_bytes()[:kept_bytes])
    with pytest.raises(sm.InputError, match=r"CT04\.dcm is truncated"):
        sm.load_case(tmp_path)


def test_only_an_identical_duplicate_is_skipped(tmp_path):
    slices = ct_series()
    with pytest.warns(sm.Notice, match="duplicates"):
        assert_usual_anatomy(
            *sm.load_case(write(tmp_path, [*slices, structure_set(slices), slices[3]]))
        )
    slices[3].PixelData = slices[8].PixelData
    slices[3].save_as(tmp_path / "CT12.dcm", enforce_file_format=True)
    with pytest.raises(
        sm.InputError, match=r"two different slices at z = -6 mm: CT03\.dcm and CT12"
    ):
        sm.load_case(tmp_path)


def test_a_contour_just_outside_the_end_slice_is_kept(tmp_path):
    ends = ("CTV", "CTV", prism((-4, 10), (-8, 2), [-15.01, *HEIGHTS[1:-1], 15.01]))
    assert masks(sm.load_case(write_case(tmp_path, [BODY, ends]))[1])["CTV"].any(axis=(1, 2)).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"PatientID": "P2"}, "another patient"), ({"frame": "1.2.3"}, "another frame")],
)
def test_a_foreign_structure_set_is_refused(tmp_path, change, cause):
    slices = ct_series()
    with pytest.raises(sm.InputError, match=cause):
        sm.load_case(write(tmp_path, [*slices, structure_set(slices, **change)]))


def test_the_series_is_the_one_that_the_structures_refer_to(tmp_path):
    right, larger = (
        ct_series(),
        ct_series(np.arange(-30, 31, 3), offset_hu=7, SeriesDescription="Contrast"),
    )
    folder = write(tmp_path, [*larger, *right, structure_set(right, StructureSetLabel="Plain")])
    assert_usual_anatomy(*sm.load_case(folder))
    write(folder / "more", [structure_set(larger, StructureSetLabel="Other")])
    with pytest.raises(
        sm.InputError,
        match=r"(?s)Several.*--structure-set .*'Plain'.*--series .*'Contrast', 21 slices",
    ):
        sm.load_case(folder)
    assert_usual_anatomy(*sm.load_case(folder, structure_set="plain"))
    assert sm.load_case(folder, series="Contrast")[0].size[2] == 21


def test_open_point_and_empty_structures_are_skipped_with_a_notice(tmp_path):
    odd = [
        ("Wire", "", [box((0, 9), (0, 9), 0, "OPEN_PLANAR")]),
        ("Iso", "MARKER", [("POINT", [(0, 0, 0)])]),
        ("Todo", "ORGAN", []),
    ]
    with pytest.warns(sm.Notice) as said:
        _, cst = sm.load_case(write_case(tmp_path, [BODY, CTV, *odd]))
    assert list(masks(cst)) == ["Body", "CTV"]
    assert all(any(name in str(notice.message) for notice in said) for name, *_ in odd)


def test_contours_on_every_second_slice_are_interpolated(tmp_path):
    cone = [box((-half, half), (-half, half), z) for half, z in ((4, -6), (8, 0), (12, 6))]
    with pytest.warns(sm.Notice, match="interpolated"):
        _, cst = sm.load_case(write_case(tmp_path, [BODY, ("CTV", "CTV", cone)]))
    assert masks(cst)["CTV"][3:8, 16].sum(axis=1).tolist() == [4, 6, 8, 10, 12]


def test_dicom_seg_is_refused(tmp_path):
    slices = ct_series()
    segmentation = structure_set(slices)
    segmentation.Modality = "SEG"
    with pytest.raises(sm.InputError, match="SEG"):
        sm.load_case(write(tmp_path, [*slices, segmentation]))


def test_a_messy_folder_and_a_zip_of_it(tmp_path):
    folder, slices = tmp_path / "export", ct_series()
    slices[0].compress(RLELossless, generate_instance_uid=False)
    for dataset, codec in zip(slices[1:], ("JPEG2000", "JPEG"), strict=False):
        sitk.WriteImage(
            sitk.GetImageFromArray(dataset.pixel_array),
            tmp_path / "packed.dcm",
            True,
            compressor=codec,
        )
        packed = dcmread(tmp_path / "packed.dcm")
        assert ("2000" in packed.file_meta.TransferSyntaxUID.name) == (codec == "JPEG2000")
        dataset["PixelData"] = packed["PixelData"]
        dataset.file_meta.TransferSyntaxUID = packed.file_meta.TransferSyntaxUID
    for number, dataset in enumerate([*slices[::-1], structure_set(slices)]):
        (folder / str(number % 3) / "deep").mkdir(parents=True, exist_ok=True)
        path = folder / str(number % 3) / "deep" / f"IM{number}"
        if number == 4:  # No preamble, and no file meta information.
            make(**{e.keyword: e.value for e in dataset}).save_as(path, implicit_vr=True)
        else:
            dataset.save_as(path, enforce_file_format=True)
    (folder / "notes.txt").write_text("stray")
    (folder / "Thumbs.db").write_bytes(b"\x08\x00" + bytes(range(256)))
    assert_usual_anatomy(*sm.load_case(folder))

    (tmp_path / "in").mkdir()
    with zipfile.ZipFile(tmp_path / "in" / "case.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in folder.rglob("*"):
            archive.write(path, path.relative_to(folder))
        archive.writestr("../escaped.txt", "text")
    before = set(tmp_path.rglob("*"))
    assert_usual_anatomy(*sm.load_case(tmp_path / "in" / "case.zip"))
    assert set(tmp_path.rglob("*")) == before


def test_size_limits(tmp_path, monkeypatch):
    with pytest.raises(sm.InputError, match="501 structures"):
        sm.load_case(write_case(tmp_path / "many", [(f"S{n}", "", []) for n in range(501)]))
    slices = ct_series()
    for dataset in slices:
        dataset.Rows = dataset.Columns = 20_000
    with pytest.raises(sm.InputError, match="20000 x 20000 x 11 voxels is beyond the limit"):
        sm.load_case(write(tmp_path / "large", [*slices, structure_set(slices)]))
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros", bytes(2_000_000))
    monkeypatch.setattr("scenmargin_plugin.io.dicom.scan.MAX_UNPACKED_BYTES", 1_000_000)
    with pytest.raises(sm.InputError, match="unpacks to"):
        sm.load_case(tmp_path / "bomb.zip")


def test_an_outer_contour_is_derived_when_there_is_none(tmp_path):
    lung = ("Lung", "ORGAN", prism((-8, 14), (-12, 6), HEIGHTS[2:8]))  # It encloses the target.
    with pytest.warns(sm.Notice, match="derived from the CT"):
        ct, cst = sm.load_case(write_case(tmp_path, [CTV, lung]))
    assert cst.vois[-1].voi_type == "EXTERNAL"
    assert np.array_equal(masks(cst)["BODY"], inside(ct, (-26, 26), (-22, 22), (-15, 15)))


@given(seed=st.integers(0, 10_000))
def test_filling_agrees_with_matplotlib_and_undoes_tracing(seed):
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 12))
    polygon = 8 + rng.uniform(2, 14, (12, 1)) * np.column_stack((np.cos(angles), np.sin(angles)))
    pixels = np.argwhere(np.ones((17, 20)))[:, ::-1]
    assert np.array_equal(
        contours.fill(polygon, (17, 20)).ravel(), Polygon(polygon).contains_points(pixels)
    )
    mask = rng.random((17, 20)) < rng.uniform(0.2, 0.9)
    assert np.array_equal(contours.combine(contours.trace(mask), mask.shape, False), mask)


def test_the_sarcoma_has_the_publishers_voxel_count(tmp_path):
    with pytest.warns(sm.Notice, match="no outer contour"):
        assert masks(sm.load_case(unpacked("sts_004", tmp_path))[1])["GTV_Mass_CT"].sum() == 94_963


@pytest.mark.slow
def test_the_head_phantoms_target_keeps_its_hole(tmp_path):
    from scipy.ndimage import binary_fill_holes

    ct, cst = sm.load_case(unpacked("dcpt_head", tmp_path))
    plane = masks(cst)["CTV"][np.abs(ct.grid.z - 9.5).argmin()]
    assert (binary_fill_holes(plane) & ~plane).any()
