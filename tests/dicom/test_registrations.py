"""DICOM registrations, rigid and deformable, against motions that are known."""

import numpy as np
import pytest
from pydicom.uid import (
    DeformableSpatialRegistrationStorage,
    SpatialRegistrationStorage,
    generate_uid,
)
from scipy.spatial.transform import Rotation

import scenmargin_plugin as sm
from scenmargin_plugin.io.cases import read_case
from scenmargin_plugin.io.scans import read_scans, scan_of
from scenmargin_plugin.physics.images.matching import ImageMatcher
from scenmargin_plugin.runs import archive
from scenmargin_plugin.study.alignment import laid_over
from scenmargin_plugin.text.messages import collecting_notices

from support.dicom import FRAME, _instance, ct_series, make, structure_set, write

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

OTHER_FRAME = "1.2.826.0.1.3680043.8.498.9"
POINTS = np.array([[3.0, -3, 0], [-10, 8, 6], [12, 5, -6]])


def motion(shift=(0, 0, 0), degrees=0, scale=1):
    matrix = np.eye(4)
    matrix[:3, :3] = scale * Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift
    return matrix


MOVED = motion((2, -1, 6), 3)


def moved(matrix, points):
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def steps(matrix):
    return [make(FrameOfReferenceTransformationMatrix=[f"{v:.9g}" for v in matrix.ravel()])]


def naming(slices):
    return [make(ReferencedSOPInstanceUID=one.SOPInstanceUID) for one in slices]


def item(slices, matrix, images=True, frame=True):
    made = make(MatrixRegistrationSequence=[make(MatrixSequence=steps(matrix))])
    made.update(make(ReferencedImageSequence=naming(slices)) if images else {})
    made.update(make(FrameOfReferenceUID=slices[0].FrameOfReferenceUID) if frame else {})
    return made


def rigid(*items, frame=FRAME):
    values = {"FrameOfReferenceUID": frame, "RegistrationSequence": list(items)}
    return _instance(SpatialRegistrationStorage, "REG", generate_uid(), **values)


def bulge(points):
    """A linear field, which any grid holds exactly."""
    return points @ np.array([[0.03, 0, 0], [0, -0.02, 0.02], [0, 0, 0.04]]) + (0, 0, 1)


def deformable(
    registered, source, field=bulge, pre=None, post=None, axes=(1, 0, 0, 0, 1, 0), side=9
):
    rows = np.reshape(axes, (2, 3))
    moves = np.vstack((rows, np.cross(*rows))) * np.array([[10], [12], [9]])
    cells = np.moveaxis(np.indices((side + 2, side + 1, side))[::-1], 0, 3)
    start = -cells[-1, -1, -1] / 2 @ moves
    grid = make(
        ImageOrientationPatient=list(axes),
        ImagePositionPatient=start.tolist(),
        GridDimensions=[side, side + 1, side + 2],
        GridResolution=[10.0, 12.0, 9.0],
        VectorGridData=field(cells @ moves + start).astype("<f4").tobytes(),
    )
    still, moving = (
        make(SourceFrameOfReferenceUID=s[0].FrameOfReferenceUID, ReferencedImageSequence=naming(s))
        for s in (registered, source)
    )
    moving.DeformableRegistrationGridSequence = [grid]
    for when, matrix in {"Pre": pre, "Post": post}.items():
        if matrix is not None:
            setattr(moving, f"{when}DeformationMatrixRegistrationSequence", steps(matrix))
    values = {"FrameOfReferenceUID": registered[0].FrameOfReferenceUID}
    values["DeformableRegistrationSequence"] = [still, moving]
    return _instance(DeformableSpatialRegistrationStorage, "REG", generate_uid(), **values)


PLANNING, THIRD = ct_series(), ct_series()
REPEATS = {
    frame: ct_series(offset_hu=1, FrameOfReferenceUID=frame) for frame in (FRAME, OTHER_FRAME)
}


@pytest.fixture
def lay(tmp_path):
    """Gives the alignment of `POINTS`, their whole way or None, and the notices."""

    def laid(repeat, *objects, beside_the_case=(), stored=False):
        case = read_case(
            write(tmp_path / "case", [*PLANNING, structure_set(PLANNING), *beside_the_case])
        )
        if stored:
            archive.write_case(tmp_path / "case.npz", case)
            case = archive.read_case(tmp_path / "case.npz")
        (scan,) = read_scans(write(tmp_path / "repeat", [*repeat, *objects]))
        with collecting_notices() as notices:
            aligned, warp = laid_over(
                ImageMatcher(scan_of(case), ["Body"]), scan, "CTV", None, False
            )

        def rigidly(points):
            return np.array([aligned.TransformPoint(p) for p in points]) if aligned else points

        return rigidly(POINTS), warp and rigidly(warp(POINTS)), " ".join(notices)

    return laid


BACK = np.linalg.inv(MOVED)
RIGID = {
    "as planning systems write it": lambda r: rigid(item(PLANNING, np.eye(4)), item(r, BACK)),
    "by images alone": lambda r: rigid(
        item(r, BACK, frame=False), item(PLANNING, np.eye(4), frame=False)
    ),
    "with no item for the planning CT": lambda r: rigid(item(r, BACK)),
    "the other way round": lambda r: rigid(
        item(r, np.eye(4)), item(PLANNING, MOVED), frame=r[0].FrameOfReferenceUID
    ),
    "both to a third frame": lambda r: rigid(
        item(PLANNING, motion((5, 0, 0), 10)), item(r, motion((5, 0, 0), 10) @ BACK), frame="1.2.3"
    ),
}


@pytest.mark.parametrize("frame", REPEATS)
@pytest.mark.parametrize("how", RIGID)
def test_a_rigid_registration_aligns_within_a_frame_and_across_frames(lay, how, frame):
    aligned, whole, said = lay(REPEATS[frame], RIGID[how](REPEATS[frame]), stored=True)
    assert aligned == pytest.approx(moved(MOVED, POINTS), abs=1e-4)
    assert whole is None
    assert "aligned by its DICOM registration" in said


def test_frames_alone_serve_and_so_does_an_object_beside_the_case(lay):
    repeat = REPEATS[OTHER_FRAME]
    to_repeat = rigid(item(PLANNING, MOVED, images=False), frame=OTHER_FRAME)
    assert lay(repeat, beside_the_case=[to_repeat])[0] == pytest.approx(
        moved(MOVED, POINTS), abs=1e-4
    )


@pytest.mark.parametrize("frame", REPEATS)
def test_registrations_of_other_images_do_not_count(lay, frame):
    repeat, scaled = REPEATS[frame], motion((9, 9, 9), scale=1.02)
    others = [
        rigid(item(PLANNING, np.eye(4)), item(ct_series(FrameOfReferenceUID="1.2.3"), scaled)),
        rigid(item(PLANNING, np.eye(4)), item(THIRD, scaled)),
        deformable(PLANNING, THIRD),
        deformable(THIRD, repeat),
    ]
    aligned, whole, _ = lay(repeat, *others, rigid(item(repeat, BACK)))
    assert aligned == pytest.approx(moved(MOVED, POINTS), abs=1e-4)
    assert whole is None


def test_an_image_that_no_registration_names_stays_with_a_notice(lay):
    aligned, _, said = lay(REPEATS[FRAME], rigid(item(THIRD, BACK)))
    assert np.array_equal(aligned, POINTS)
    assert "No DICOM registration links" in said


def test_unusable_registrations_of_the_image_are_refused_by_name(lay, tmp_path):
    repeat = REPEATS[FRAME]
    damaged, small = (
        deformable(PLANNING, repeat),
        deformable(PLANNING, repeat, lambda p: np.where(p[..., :1] > 0, np.nan, bulge(p))),
    )
    damaged.DeformableRegistrationSequence[1].DeformableRegistrationGridSequence[
        0
    ].VectorGridData = bytes(24)
    for objects, words in [
        ([rigid(item(repeat, motion(scale=1.02)))], "scales or shears"),
        ([damaged], "is damaged"),
        ([small], "lacks part of 'CTV'"),
        ([rigid(item(repeat, BACK)), rigid(item(repeat, MOVED))], "contradicts"),
        ([deformable(PLANNING, repeat), deformable(PLANNING, repeat)], "both deform"),
    ]:
        with pytest.raises(sm.InputError, match=rf"REG\d+\.dcm.* {words}"):
            lay(repeat, *objects)


@pytest.mark.parametrize("frame", REPEATS)
@pytest.mark.parametrize("axes", [(1, 0, 0, 0, 1, 0), (0, -1, 0, -1, 0, 0)])
def test_a_deformable_registration_is_the_field_by_the_standards_formula(lay, frame, axes):
    repeat, post = REPEATS[frame], motion((0, 2, 0), -2)
    aligned, whole, said = lay(repeat, deformable(PLANNING, repeat, bulge, MOVED, post, axes))
    assert whole == pytest.approx(moved(post, moved(MOVED, POINTS) + bulge(POINTS)), abs=0.01)
    assert aligned == pytest.approx(moved(post @ MOVED, POINTS), abs=1e-4)
    assert "takes its displacements from the deformable registration REG" in said


@pytest.mark.parametrize("frame", REPEATS)
def test_one_from_the_image_to_the_planning_ct_is_inverted(lay, frame):
    whole = lay(REPEATS[frame], deformable(REPEATS[frame], PLANNING, bulge, MOVED))[1]
    assert moved(MOVED, whole) + bulge(whole) == pytest.approx(POINTS, abs=0.03)


@pytest.mark.parametrize(("frame", "share"), [(FRAME, 0), (OTHER_FRAME, 1)])
def test_vectors_alone_align_only_another_frame(lay, frame, share):
    shift = np.array([0, 3.0, 4])
    aligned, whole, _ = lay(
        REPEATS[frame], deformable(PLANNING, REPEATS[frame], lambda p: 0 * p + shift)
    )
    assert aligned == pytest.approx(POINTS + share * shift, abs=0.01)
    assert whole == pytest.approx(POINTS + shift, abs=0.01)
