"""Density overrides, calibration tables, and CT numbers that a table does not reach."""

import copy
import json
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from pydicom import dcmread
from pyRadPlan import CT, generate_stf
from pyRadPlan.ct import default_hlut
from pyRadPlan.io import save_data

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.io.calibration import read_calibration
from scenmargin_plugin.io.dicom.structures import read_material
from scenmargin_plugin.model.materials import Material
from scenmargin_plugin.study.opening import open_case
from scenmargin_plugin.toolkit.case import case_from
from scenmargin_plugin.toolkit.setup import densities_from

from support import BOX, ROOT, calculate, proton_plan, real_data, spot_table
from support.dicom import (
    BODY,
    CTV,
    HEIGHTS,
    ct_series,
    prism,
    structure_set,
    with_properties,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

BOLUS = ("Bolus", "BOLUS", prism((-20, 20), (-30, -22), HEIGHTS))
PLUG = ("Plug", "CONTROL", prism((-2, 6), (-18, -12), HEIGHTS[3:7]))
IN_VACUUM = {"ignore_outside_densities": True}
USUAL = densities_from({}, "protons")
QUICK = {"dose_gy": 60, "gantry": 0, "spot_mm": 8, "mode": "nominal", "setup_mm": 0}


def overridden(folder, rois=(BODY, CTV, BOLUS, PLUG), **properties):
    slices = ct_series()
    properties = properties or {"Bolus": {"REL_STOP_RATIO": 1}, "Plug": {"REL_STOP_RATIO": 2.2}}
    return write(folder, [*slices, with_properties(structure_set(slices, rois), **properties)])


def with_image(ct, cst, cube):
    image = sitk.GetImageFromArray(cube)
    image.CopyInformation(ct.cube_hu)
    ct = CT(cube_hu=image)
    return ct, cst.model_copy(update={"ct_image": ct})


def spots_and_dose(ct, cst, **settings):
    engine = settings.pop("engine", None)
    pln = sm.make_robust(proton_plan([0], **settings), "nominal", "nomScen", engine=engine)
    stf, dij = calculate(ct, cst, pln)
    return spot_table(stf), dij.physical_dose.flat[0] @ np.ones(stf.total_number_of_bixels)


@pytest.mark.parametrize(
    "settings",
    [
        {"grid_mm": None},
        {},
        {"engine": "stock"},
        {"hlut": np.array([[-1000, 0], [0, 1.05], [2000, 2.4]])},
    ],
    ids=["tables", "exact", "stock", "calibrated"],
)
def test_overrides_give_the_spots_and_dose_of_a_ct_that_was_scanned_so(tmp_path, settings):
    ct, cst = sm.load_case(overridden(tmp_path))
    hu, table = (
        sitk.GetArrayFromImage(ct.cube_hu).astype(float),
        settings.get("hlut", default_hlut()),
    )
    for voi, power in zip(cst.vois[2:], (1, 2.2), strict=True):
        hu[sitk.GetArrayFromImage(voi.mask) > 0] = np.interp(power, table[:, 1], table[:, 0])
    spots, dose = spots_and_dose(ct, cst, **settings)
    scanned = spots_and_dose(*with_image(ct, cst, hu), **settings)
    assert np.array_equal(spots, scanned[0])
    assert dose == pytest.approx(scanned[1], abs=1e-5 * float(dose.max()))
    without = spots_and_dose(*sm.load_case(tmp_path, density_overrides=False), **settings)
    assert without[0][:, 2].max() < spots[:, 2].max()


def test_the_smaller_structure_wins_and_users_have_the_last_word(tmp_path):
    overridden(
        tmp_path, [PLUG, CTV, BODY], Body={"REL_STOP_RATIO": 0.9}, Plug={"REL_STOP_RATIO": 2}
    )
    (tmp_path / "plan.toml").write_text("[Density_Overrides]\nbody = false\nCTV = { HU = 350 }")

    def powers(case):
        return set(
            densities_from(IN_VACUUM, "protons")
            .patient(case_from(*case))
            .stopping_power(float)
            .round(3)
            .ravel()
        )

    assert powers(sm.load_case(tmp_path)) == {0, 0.9, 2}
    assert powers(sm.load_case(tmp_path, density_overrides={"ctv": 1.5})) == {0, 0.9, 1.5, 2}
    case = open_case(tmp_path, tmp_path / "plan.toml", QUICK).case
    assert USUAL.overrides(case) == {"Plug": 2, "CTV": 1.199}
    for choice, cause in (({"CVT": 1}, "Did you mean"), ({"CTV": 1190}, "25"), (1.0, "a table")):
        with pytest.raises(sm.InputError, match=cause):
            sm.load_case(tmp_path, density_overrides=choice)


def test_an_override_is_never_lost_in_silence(tmp_path):
    overridden(
        tmp_path,
        Plug={"REL_MASS_DENSITY": 1190},
        CTV={"REL_STOP_RATIO": 0, "REL_ELEC_DENSITY": 1.1},
    )
    with pytest.warns(sm.Notice) as said:
        ct, cst = sm.load_case(tmp_path)
    text = " ".join(str(notice.message) for notice in said)
    assert all(
        part in text for part in ("bolus 'Bolus' has no density", "of 'Plug' give no", "'CTV' 1.1")
    )
    with pytest.raises(sm.InputError, match="override for 'CTV', but no structure"):
        USUAL.patient(case_from(ct, cst.model_copy(update={"vois": cst.vois[:1]})))


@pytest.mark.slow
def test_overrides_are_listed_stored_and_exported(tmp_path, capsys):
    case, out = overridden(tmp_path / "case"), tmp_path / "out"
    assert main(["inspect", str(case), "--write-config", str(tmp_path / "plan.toml")]) == 0
    assert "Plug stopping_power 2.2 2.2" in " ".join(capsys.readouterr().out.split())
    results = sm.plan(case, out=out, config=tmp_path / "plan.toml", **QUICK)
    again = sm.evaluate(out)
    assert results.density_overrides == again.density_overrides == {"Bolus": 1, "Plug": 2.2}
    assert np.array_equal(results.plans["nominal"].dose, again.plans["nominal"].dose)
    assert '<th scope="row">Plug</th><td>2.2</td>' in (out / "report.html").read_text("utf-8")
    with pytest.raises(sm.InputError, match="differ"):
        sm.plan(case, out=out, config=tmp_path / "plan.toml", density_overrides=False, **QUICK)
    assert main(["phantom", str(case), "--out", str(tmp_path / "copy")]) == 0
    assert USUAL.overrides(case_from(*sm.load_case(tmp_path / "copy"))) == again.density_overrides


def test_a_folder_of_format_2_opens_with_its_overrides(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format2.zip") as archive:
        archive.extractall(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text("utf-8"))["plans"]["nominal"]["table"]
    results = sm.evaluate(tmp_path, scenarios="nomScen")
    assert results.density_overrides == {"Bolus": 1, "Plug": 2.2}
    for label in ("D98", "mean"):
        found = results.plans["nominal"].indices["CTV"][label][0]
        assert found == pytest.approx(stored["CTV"][label]["nominal"], abs=0.6)


@pytest.mark.parametrize(
    ("mass", "measured"), [(0.0012, 0.00106), (0.26, 0.258), (1.05, 1.04), (2.7, 2.10), (4.5, 3.2)]
)
def test_mass_densities_give_about_the_known_stopping_powers(mass, measured):
    """Air, lung, muscle, aluminium and titanium."""
    assert Material(mass_density=mass).relative(default_hlut()) == pytest.approx(measured, rel=0.02)


def test_the_real_structure_sets_two_overrides():
    with tarfile.open(real_data("dcpt_ramp.tar.xz")) as archive:
        observations = dcmread(archive.extractfile("dcpt_ramp/RS.dcm")).RTROIObservationsSequence
    solid_water, pmma = filter(None, (read_material("", [seen]) for seen in observations))
    assert solid_water.relative(default_hlut()) == pytest.approx(1.0, abs=0.002)
    assert pmma.relative(default_hlut()) == pytest.approx(1.16, abs=0.005)
    assert pmma.relative(default_hlut(), photons=True) == 1.156494


def test_a_given_cube_places_spots_as_its_ct_numbers_would(box):
    cube = sitk.GetArrayFromImage(box[0].compute_wet(default_hlut()))
    spots, dose = spots_and_dose(*with_image(*box, cube), use_given_eq_density_cube=True, grid_mm=4)
    usual = spots_and_dose(*box, engine="stock", grid_mm=4)
    assert np.array_equal(spots, usual[0])
    assert dose == pytest.approx(usual[1], rel=1e-4)
    with pytest.raises(sm.InputError, match="must hold stopping powers"):
        spots_and_dose(*box, use_given_eq_density_cube=True)
    for wrong in (cube, sitk.GetArrayFromImage(box[0].cube_hu) + 1024):
        with pytest.warns(sm.Notice, match="is read as CT numbers"):
            spots_and_dose(*with_image(*box, wrong))


def test_spots_through_metal_are_left_out_unless_the_target_needs_them(tmp_path):
    def counts(case, gantry, **settings):
        pln = sm.make_robust(proton_plan(gantry, **settings), "nominal", "nomScen")
        return [beam.total_number_of_bixels for beam in generate_stf(*case, pln).beams]

    (tmp_path / "metal.toml").write_text(BOX.read_text().replace("hu = 900", "hu = 20000"))
    metal, advice = sm.load_case(tmp_path / "metal.toml"), "table's end, 3000 HU.*density_overrides"
    longer = np.array([[-1000, 0.001], [0, 1], [3000, 2.505], [20000, 2.505]])
    whole = counts(metal, [90, 270], hlut=longer)
    with pytest.warns(sm.Notice, match="From gantry 90.*are left out"):
        through, opposite = counts(metal, [90, 270])
    assert (0 < through < whole[0], opposite) == (True, whole[1])
    with pytest.raises(sm.InputError, match=advice):
        counts(metal, [90])
    assert counts(sm.load_case(tmp_path / "metal.toml", density_overrides={"Body": 1}), [90])


@pytest.mark.parametrize(
    "heading",
    ["HU,Mass density [g/cm3]", "# HU density g/cm3", "# For the RSP table\nCT number,Dichte"],
)
def test_a_table_of_mass_density_is_converted(tmp_path, heading):
    (tmp_path / "table").write_text(f"{heading}\n-1000,0.0012\n0,1\n2000,2.7\n")
    with pytest.warns(sm.Notice, match="gives mass density"):
        powers = read_calibration(tmp_path / "table")[:, 1]
    assert powers == pytest.approx([0.00106, 1, 2.10], rel=0.01)


def test_stopping_power_is_taken_before_any_density(tmp_path, recwarn):
    (tmp_path / "table").write_text("Density,HU,RED,SPR\n0,-1000,0,0\n1,0,1,1\n1.9,1500,1.8,1.7\n")
    assert read_calibration(tmp_path / "table")[-1].tolist() == [1500, 1.7]
    assert not recwarn


@pytest.mark.parametrize("row", ["700,0.29", "90,0.95", "1600,0.19"])
def test_a_table_that_falls_is_refused(tmp_path, row):
    (tmp_path / "table").write_text(f"-1000,0.001\n{row}\n0,1\n1500,1.85\n")
    with pytest.raises(sm.InputError, match=f"table falls to .* at {row.split(',')[0]} HU"):
        read_calibration(tmp_path / "table")


def test_the_small_dips_of_real_tables_pass(tmp_path):
    (tmp_path / "table").write_text("-1000,0.001\n0,1\n100,1.119\n101,1.076\n1500,1.85\n")
    assert len(read_calibration(tmp_path / "table")) == 5


@given(
    numbers=st.lists(st.integers(30, 9000), min_size=1, max_size=8, unique=True),
    delimiter=st.sampled_from([";", "\t", " ", "  ", "|", ",", ", "]),
    mark=st.sampled_from(".,"),
    end=st.sampled_from(["\n", "\r\n", "\r", " # note\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_table_reads_back_however_it_is_written(
    tmp_path_factory, numbers, delimiter, mark, end, encoding
):
    rows = [[hu, 1 + hu / (1000 if hu < 0 else 2000)] for hu in (*numbers, -1000, 0)]
    mark = "." if "," in delimiter else mark
    lines = [f"HU{delimiter}RSP", *(f"{hu}{delimiter}{p:.4f}".replace(".", mark) for hu, p in rows)]
    (path := tmp_path_factory.mktemp("table") / "t").write_bytes(end.join(lines).encode(encoding))
    assert read_calibration(path) == pytest.approx(np.array(sorted(rows)))


@given(st.text('0123456789-+.,; \t\n"#eHU', max_size=30))
def test_any_further_text_gives_a_sound_table_or_one_line(tmp_path_factory, text):
    (path := tmp_path_factory.mktemp("table") / "t").write_text(f"-1000,0\n0,1\n{text}")
    try:
        table = read_calibration(path)
        sound = np.isfinite(table).all() and (np.diff(table[:, 0]) > 0).all()
    except sm.InputError as error:
        sound = str(path) in str(error) and "\n" not in str(error)
    assert sound


def test_overrides_and_the_position_outlast_copies_of_the_ct(tmp_path):
    """The toolkit's CT keeps none of an image's metadata."""
    ct, cst = sm.load_case(BOX, density_overrides={"Cord": 1.5})
    ct.dicom_info = {"patient_position": "FFS"}
    for same in (copy.deepcopy(ct), pickle.loads(pickle.dumps(ct)), ct.model_copy(deep=True)):
        assert USUAL.overrides(case_from(same, cst)) == {"Cord": 1.5}
        assert case_from(same, cst).position == "FFS"
    save_data(ct=ct, cst=cst, file_name=tmp_path / "case.h5")
    assert case_from(*sm.load_case(tmp_path / "case.h5")).position == "FFS"
