"""What real exporters put in their files, besides what the standard asks."""

import re

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from pydicom import dcmread
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag
from pydicom.uid import RLELossless, SecondaryCaptureImageStorage, generate_uid

import scenmargin_plugin as sm
from scenmargin_plugin.io.dicom.image import CtVolume
from scenmargin_plugin.io.dicom.masks import UnreadableError, structure_mask
from scenmargin_plugin.model.geometry import VoxelGrid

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

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GRID = VoxelGrid((24, 24, 24), (2.0, 2.0, 2.5), (-23.0, -23.0, -28.75))
IMAGE = CtVolume(np.zeros(GRID.shape), GRID, GRID.axis_mm(2), "HFS")
POINTS = GRID.positions_mm(np.arange(GRID.n_voxels))


def load(folder):
    ct, cst = sm.load_case(folder)
    z, y, x = np.meshgrid(ct.grid.z, ct.grid.y, ct.grid.x, indexing="ij")
    assert np.array_equal(sitk.GetArrayFromImage(ct.cube_hu), anatomy(x, y, z))
    return {voi.name: len(voi.indices) for voi in cst.vois}


def contour(data):
    """Return a contour as it comes from a file."""
    data = (
        data if isinstance(data, bytes) else "\\".join(f"{v:.4f}" for v in np.ravel(data)).encode()
    )
    made, tag = make(ContourGeometricType="CLOSED_PLANAR"), Tag("ContourData")
    made[tag] = RawDataElement(tag, "DS", len(data), data, 0, False, True)
    return made


def test_a_contour_over_64_kb(tmp_path):
    turns = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    ring = [(15 * np.cos(t), 15 * np.sin(t), 0) for t in turns]
    folder = write_case(tmp_path, [BODY, CTV, ("Big", "ORGAN", [("CLOSED_PLANAR", ring)])])
    stored = dcmread(next(folder.glob("RTSTRUCT*"))).ROIContourSequence[2].ContourSequence[0]
    odd = np.arange(-15, 16, 2)
    assert stored["ContourData"].VR == "UN"
    assert load(folder)["Big"] == (odd**2 + odd[:, None] ** 2 < 225).sum()


def test_decimal_commas_in_contours_and_slices(tmp_path):
    slices = ct_series()
    for dataset in slices:
        dataset.RescaleIntercept = "-1024.0"
    slices[2].compress(RLELossless, generate_instance_uid=False)
    for path in write(tmp_path, [*slices, structure_set(slices)]).iterdir():
        path.write_bytes(re.sub(rb"(?<=[\\-])(\d+)\.(\d+)", rb"\1,\2", path.read_bytes()))
    assert load(tmp_path)["CTV"] == 140


@pytest.mark.parametrize("kind", ["reformat", "screen shot"])
def test_a_stray_image_in_the_series_is_skipped(tmp_path, kind):
    slices, stray = ct_series(), ct_series()[0]
    stray.SeriesInstanceUID = slices[0].SeriesInstanceUID
    if kind == "reformat":
        stray.ImageOrientationPatient = [1, 0, 0, 0, 0, -1]
    else:
        stray.SOPClassUID = SecondaryCaptureImageStorage
        del stray.ImageOrientationPatient, stray.ImagePositionPatient, stray.FrameOfReferenceUID
    with pytest.warns(sm.Notice, match="no axial slice of the CT: CT00.dcm"):
        assert load(write(tmp_path, [stray, *slices, structure_set(slices)]))["CTV"] == 140


@pytest.mark.parametrize("kind", ["EDW", "US", "Z_EFF"])
def test_values_that_are_no_ct_numbers_are_refused(tmp_path, kind):
    with pytest.raises(sm.InputError, match=f"CT00.dcm .*'{kind}'.*RescaleType"):
        sm.load_case(write_case(tmp_path, RescaleType=kind))
    assert load(write_case(tmp_path, RescaleType="HU"))


def test_odd_structures_cost_only_themselves(tmp_path):
    bent = [("CLOSED_PLANAR", [(0, 0, 0), (9, 0, 4), (9, 9, 0), (0, 9, 4)])]
    odd = [("Bent", "ORGAN", bent), ("Short", "ORGAN", CTV[2]), ("On MR", "GTV", CTV[2])]
    slices = ct_series()
    structures = structure_set(slices, [BODY, CTV, *odd])
    structures.ROIContourSequence[3].ContourSequence[0].ContourData = [1, 2, 3, 4]
    structures.StructureSetROISequence[4].ReferencedFrameOfReferenceUID = generate_uid()
    with pytest.warns(sm.Notice) as said:
        assert list(load(write(tmp_path, [*slices, structures]))) == ["Body", "CTV"]
    assert [str(notice.message) for notice in said] == [
        "Structure 'Bent' is not drawn on parallel planes, and is skipped.",
        "Structure 'Short' has a damaged contour, and is skipped.",
        "Structure 'On MR' is in another frame of reference than the CT, and is skipped.",
    ]


def test_a_sloppy_structure_set_is_read_whole(tmp_path):
    slices = ct_series()
    structures = structure_set(slices, [BODY, CTV, ("Lung\\CTV", "ORGAN", CTV[2])])
    target = structures.ROIContourSequence[1]
    split = make(ReferencedROINumber=2, ContourSequence=target.ContourSequence[2:])
    target.ContourSequence = target.ContourSequence[:2]
    structures.ROIContourSequence.append(split)
    del target.ContourSequence[0].ContourGeometricType
    del structures.StructureSetROISequence[1].ReferencedFrameOfReferenceUID
    structures.RTROIObservationsSequence.append(make(ObservationNumber=9))
    counts = load(write(tmp_path, [*slices, structures]))
    assert (counts["CTV"], counts["Lung\\CTV"]) == (140, 140)


def test_parts_that_lie_apart_stay_apart(tmp_path):
    nodes = ("Nodes", "CTV", prism((-4, 10), (-8, 2), HEIGHTS[[1, 2, 3, 6, 7]]))
    with pytest.warns(sm.Notice, match="left empty"):
        assert load(write_case(tmp_path, [BODY, nodes]))["Nodes"] == 5 * 35


@given(step=st.floats(0.6, 7), start=st.floats(-22, -15))
def test_planes_at_any_spacing_give_a_solid(step, start):
    heights = np.arange(start, 20, step)
    mask = structure_mask("S", [contour(box((-8, 8), (-4, 6), z)[1]) for z in heights], IMAGE)
    counts, z = mask.sum(axis=(1, 2)), GRID.axis_mm(2)
    assert set(counts[(z > heights[0]) & (z < heights[-1])]) == {8 * 5}
    assert not counts[(z < heights[0] - 1.26) | (z > heights[-1] + 1.26)].any()


@given(tilt=st.floats(0.05, np.pi / 2), turn=st.floats(0, 2 * np.pi))
def test_tilted_planes_give_the_tilted_box(tilt, turn):
    from scipy.spatial.transform import Rotation

    rotation, half = Rotation.from_euler("xz", [tilt, turn]), np.array([12, 8, 10])
    planes = [rotation.apply(box((-12, 12), (-8, 8), z)[1]) for z in np.arange(-9, 10, 2)]
    mask = structure_mask("S", list(map(contour, planes)), IMAGE).ravel()
    beyond = (np.abs(rotation.inv().apply(POINTS)) - half).max(axis=1)
    assert mask[beyond < -0.3].all()
    assert not mask[beyond > 0.3].any()


NUMBERS = st.lists(st.floats(-40, 40) | st.floats(), max_size=15)


@given(st.lists(st.binary(max_size=40) | NUMBERS, max_size=4))
def test_any_contour_gives_voxels_or_a_reason(contents):
    try:
        outcome = structure_mask("S", list(map(contour, contents)), IMAGE).any()
    except UnreadableError as reason:
        outcome = re.match("is|has|encloses", str(reason))
    assert outcome
