"""Padding, couches and loosely typed structures: nothing counts as tissue or as air unsaid."""

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import scenmargin_plugin as sm
from scenmargin_plugin.io.body import patient_in
from scenmargin_plugin.physics.images.scan import unscanned_in
from scenmargin_plugin.text.messages import collecting_notices

from support.dicom import (
    BODY,
    CTV,
    HEIGHTS,
    PIXEL_MM,
    SIDE,
    ct_series,
    make,
    prism,
    structure_set,
    with_properties,
    write,
    write_case,
)
from support.machines import write_machine
from support.plans import ion_beam, ion_plan, saved

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

Y, X = PIXEL_MM * (np.indices((SIDE, SIDE)) - (SIDE - 1) / 2)

#: A field of view that cuts off the body's corners.
OUTSIDE = np.hypot(X, Y) > 28


def repainted(where, stored, signed=False, padding=(), **values):
    slices = ct_series(**values)
    for one in slices:
        pixels = np.where(
            where, stored, np.frombuffer(one.PixelData, "<u2").reshape(SIDE, SIDE).astype(int)
        )
        one.PixelData, one.PixelRepresentation = pixels.astype("<u2").tobytes(), int(signed)
        for keyword, (kind, value) in zip(("Value", "RangeLimit"), padding, strict=False):
            one.add_new(f"PixelPadding{keyword}", kind, value)
    return slices


def case_of(folder, slices, rois=(BODY, CTV)):
    return write(folder, [*slices, structure_set(slices, rois)])


def loaded(folder):
    with collecting_notices() as notices:
        ct, cst = sm.load_case(folder)
    return (
        sitk.GetArrayFromImage(ct.cube_hu),
        {voi.name: voi for voi in cst.vois},
        " ".join(notices),
    )


PADDINGS = {
    "low": {"stored": -2000, "signed": True, "padding": [("SS", -2000)]},
    "low, undeclared": {"stored": -2000, "signed": True},
    "just below air, declared unsigned": {
        "stored": -200,
        "signed": True,
        "padding": [("US", 65336)],
    },
    "high": {"stored": 65535, "padding": [("US", 65535)]},
    "high, declared signed": {"stored": 65535, "padding": [("SS", -1)]},
    "a range": {"stored": 4000 + (X > 0), "padding": [("US", 4000), ("US", 4095)]},
    "air's value, with the circle's diameter": {"stored": 24, "ReconstructionDiameter": 56},
    "nearly air's value, declared": {"stored": 0, "padding": [("US", 0)]},
}


@pytest.mark.parametrize("how", PADDINGS)
def test_padding_is_unscanned_and_the_rest_is_as_scanned(tmp_path, how):
    plain = loaded(write_case(tmp_path / "plain"))[0]
    hu = loaded(case_of(tmp_path / "padded", repainted(OUTSIDE, **PADDINGS[how])))[0]
    assert unscanned_in(hu)[:, OUTSIDE].all()
    assert hu[:, OUTSIDE].max() <= -1000
    within = np.hypot(X, Y) < 24
    assert np.array_equal(hu[:, within], plain[:, within])
    assert not unscanned_in(hu)[:, within].any()


def test_what_only_looks_like_padding_is_none(tmp_path):
    streak = repainted(np.hypot(X, Y) < 4, -2000, True, [("SS", -2000)])
    metal = repainted(np.hypot(X, Y) < 4, 4095, padding=[("US", 4095)])
    blanked_air = repainted(False, 0, padding=[("US", 24)])
    for n, slices in enumerate([streak, metal, blanked_air, ct_series()]):
        assert not unscanned_in(hu := loaded(case_of(tmp_path / str(n), slices))[0]).any()
        assert (hu.max() == 4095 - 1024) == (slices is metal)


def test_a_circle_that_nothing_declares_is_told_by_its_noise():
    hu = np.random.default_rng(0).normal(-995, 8, (5, SIDE, SIDE)).round()
    hu[:, outside := np.hypot(X, Y) > SIDE] = -1000
    assert unscanned_in(hu)[:, outside].all()
    assert not unscanned_in(hu)[:, np.hypot(X, Y) < SIDE - 4].any()


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    """Evaluates one layer of spots from some direction."""
    room = write_machine(folder := tmp_path_factory.mktemp("room"))
    spots = [(x, y, 1) for x in (-4, 0, 4) for y in (-4, 0, 4)]

    def judged(case, gantry, couch=0, **more):
        plan = ion_plan([ion_beam(1, [(58, spots)], gantry, couch)], {1: 50})
        more = {"machine": room, "target": "CTV", "scenarios": "nomScen", "eval_mm": 2} | more
        return sm.evaluate(case, plan=saved(plan, folder / "RN.dcm"), **more)

    return judged


def says(results, words):
    return any(words in notice for notice in results.notices)


def test_an_imported_beam_through_what_the_planning_ct_lacks_is_refused(tmp_path, judge):
    case = case_of(tmp_path, repainted(OUTSIDE, **PADDINGS["low"]))
    for beam in [(50,), (90, 90)]:
        with pytest.raises(sm.InputError, match=r"field of view.*density_overrides"):
            judge(case, *beam)
    assert not says(judge(case, 0), "field of view")
    assert not says(judge(case, 50, density_overrides={"Body": 1}), "field of view")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["low", "high", "air's value, with the circle's diameter"])
def test_a_repeat_ct_with_a_small_field_of_view_is_filled_or_refused(tmp_path, judge, how):
    case = write_case(tmp_path / "case")
    repeat = write(
        tmp_path / "repeat",
        repainted(np.hypot(X, Y) > 24.5, **PADDINGS[how] | {"ReconstructionDiameter": 49}),
    )
    with pytest.raises(sm.InputError, match=r"cuts off .* in the path of beam 1"):
        judge(case, 50, images=repeat)
    means = judge(case, 0, images=repeat).plans["imported"].indices["Body"]["mean"]
    assert means[1] == pytest.approx(means[0], rel=0.01)


COUCH = (Y > 26) & (Y < 30)


def depth_of_the_peak(results):
    dose = results.plans["imported"].dose.sum(axis=(0, 2))
    return results.grid.axis_mm(1)[dose.argmax()]


@pytest.mark.slow
def test_a_couch_counts_unless_it_is_left_out_and_is_then_named(tmp_path, judge):
    bare = judge(write_case(tmp_path / "bare"), 180, count_outside=False)
    slices = repainted(COUCH, 1024)
    case = case_of(tmp_path / "couch", slices)
    drawn = ("Couch", "SUPPORT", prism((-32, 32), (26, 30), HEIGHTS))
    left_out, counted = (
        judge(case, 180, count_outside=False, out=tmp_path / "run"),
        judge(case, 180),
    )
    contoured = judge(
        case_of(tmp_path / "drawn", slices, (BODY, CTV, drawn)), 180, count_outside=False
    )
    assert np.array_equal(left_out.plans["imported"].dose, bare.plans["imported"].dose)
    assert says(left_out, "crosses a couch or other matter that is in no structure, typically")
    assert not any(says(r, "crosses a couch") for r in (bare, counted, contoured, judge(case, 0)))
    again = sm.evaluate(tmp_path / "run", scenarios="nomScen", count_outside=True)
    for results in (counted, contoured, again):  # It is 4 mm of water.
        assert depth_of_the_peak(results) - depth_of_the_peak(bare) == pytest.approx(4, abs=0.1)


@settings(max_examples=8, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    pixel_mm=st.sampled_from([1.5, 2.0, 3.0]),
    gap_mm=st.sampled_from([0, 6]),
    top_mm=st.sampled_from([3, 4, 12]),
    half_width_mm=st.integers(110, 170),
)
@pytest.mark.slow
def test_the_derived_outline_holds_the_patient_and_no_couch(
    pixel_mm, gap_mm, top_mm, half_width_mm
):
    z, y, x = np.meshgrid(
        np.arange(0, 150, 10), *[np.arange(-240, 240, pixel_mm)] * 2, indexing="ij"
    )
    trunk = np.hypot(x / half_width_mm, y / 100) <= 1
    lung = np.hypot((x + 50) / 45, y / 88) < 1  # Its wall is thin in places.
    arm = np.hypot(x - 205, y) < 28
    nose = (np.abs(x) < 6) & (y < -90) & (y > -125) & (z < 40)
    top = 100 + gap_mm
    couch = (np.abs(x) < 230) & (y > top) & (y <= top + 50)
    foam = (np.abs(x) < 226) & (y > top + top_mm) & (y < top + 46)
    patient = trunk | lung | arm | nose
    solid = ((patient & ~lung) | (couch & ~foam)) | (
        trunk & (np.hypot(x / half_width_mm, y / 100) > 0.92)
    )
    solid &= ~(
        (np.hypot((x - 45) / 50, (y + 50) / 25) < 1) & (np.hypot(x / half_width_mm, y / 100) < 0.9)
    )  # Gas.
    found = patient_in(
        np.select([solid, lung], [0, -780], -990), np.array([10, pixel_mm, pixel_mm])
    )
    assert found[(trunk | arm | nose)].mean() > 0.9995
    assert found[nose].all()
    assert not found[couch & ((np.abs(x) > 100) | (y > top + top_mm))].any()
    assert gap_mm == 0 or not found[couch].any()


ORGAN = ("Cord", prism((-20, -14), (8, 14), HEIGHTS))


@pytest.mark.parametrize("kind", ["OTHER", "", "CONTROL", "UNDEFINED", "DOSE_REGION"])
def test_a_set_without_telling_types_is_read_by_its_names(tmp_path, kind):
    rois = [("BODY", kind, BODY[2]), ("PTV 60", kind, CTV[2]), (ORGAN[0], kind, ORGAN[1])]
    _, vois, said = loaded(write_case(tmp_path, rois))
    assert [voi.voi_type for voi in vois.values()] == ["EXTERNAL", "TARGET", "OAR"]
    assert "'BODY' EXTERNAL, 'PTV 60' TARGET, 'Cord' OAR" in said


def test_beside_proper_types_other_is_a_helper_unless_its_role_is_missing(tmp_path):
    rois = [
        ("Skin", "OTHER", BODY[2]),
        CTV,
        ("PTV opt", "OTHER", CTV[2]),
        ("z1", "OTHER", ORGAN[1]),
    ]
    _, vois, _ = loaded(write_case(tmp_path, rois))
    assert [voi.voi_type for voi in vois.values()] == ["EXTERNAL", "TARGET", "HELPER", "HELPER"]


def test_interpolated_and_offset_contours_enclose_what_they_say(tmp_path):
    marked = ("Marked", "CTV", [("INTERPOLATED_PLANAR", points) for _, points in CTV[2]])
    slices = ct_series()
    structures = structure_set(slices, (BODY, CTV, marked, ("Moved", "CTV", CTV[2])))
    for contour in structures.ROIContourSequence[3].ContourSequence:
        contour.ContourOffsetVector = [0, 0, 3]
    _, vois, _ = loaded(write(tmp_path, [*slices, structures]))
    right, *found = (sitk.GetArrayFromImage(vois[name].mask) for name in ("CTV", "Marked", "Moved"))
    assert right.any()
    assert np.array_equal(found, [right, np.roll(right, 1, axis=0)])


def test_devices_and_materials_without_a_density_are_named(tmp_path):
    wide = prism((-60, 60), (26, 30), HEIGHTS)
    rois = [BODY, CTV, ("Table", "SUPPORT", wide), ("Mask", "FIXATION", ORGAN[1])]
    rois += [("Hip", "ORGAN", ORGAN[1]), ("Board", "SUPPORT", ORGAN[1])]
    structures = with_properties(
        structure_set(slices := ct_series(), rois), Board={"REL_STOP_RATIO": 1}
    )
    structures.RTROIObservationsSequence[4].update(make(MaterialID="Titanium"))
    said = loaded(write(tmp_path, [*slices, structures]))[2]
    assert "support 'Table' has no density" in said
    assert "fixation 'Mask' has no density" in said
    assert "'Hip' is of the material 'Titanium', but has no density" in said
    assert "'Table' reaches beyond the CT's pixels" in said
    assert "'Board' has no" not in said


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        ("ImageType", ["DERIVED", "PRIMARY", "AXIAL", "VMI"]),
        ("MultienergyCTAcquisition", "YES"),
        ("ContrastBolusAgent", "Iodine"),
        ("LossyImageCompression", "01"),
        ("GantryDetectorTilt", 12),
    ],
)
def test_what_changes_the_meaning_of_ct_numbers_is_named(tmp_path, keyword, value):
    assert keyword in loaded(write_case(tmp_path, **{keyword: value}))[2]


def test_another_tube_voltage_is_named_and_an_ordinary_case_has_no_notice(tmp_path, judge):
    case = write_case(tmp_path / "case", KVP=120, ContrastBolusAgent="", GantryDetectorTilt=0)
    assert not loaded(case)[2]
    repeat = write(tmp_path / "repeat", ct_series(offset_hu=5, KVP=80))
    assert says(judge(case, 0, images=repeat), "scanned at 80 kV, and the planning CT at 120")
