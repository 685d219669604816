import numpy as np
import pytest
import SimpleITK as sitk
from pyRadPlan import load_tg119, save_data
from pyRadPlan.optimization import objectives as stock
from scipy.io import loadmat, savemat

import scenmargin_plugin as sm
from scenmargin_plugin.io.calibration import read_calibration
from scenmargin_plugin.toolkit.objectives.convert import objective_from

from support import BOX, real_data, with_objectives


def same_anatomy(one, other):
    images = [[case[0].cube_hu, *(voi.mask for voi in case[1].vois)] for case in (one, other)]
    return all(
        np.array_equal(sitk.GetArrayFromImage(a), sitk.GetArrayFromImage(b))
        and a.GetOrigin() == pytest.approx(b.GetOrigin())
        for a, b in zip(*images, strict=True)
    )


def matrad_file(path, box, entries):
    """Save the box, and put these structs into its target's objective cell."""
    save_data(file_name=path, ct=box[0], cst=with_objectives(box[1]))
    contents = {name: value for name, value in loadmat(path).items() if name in ("ct", "cst")}
    contents["cst"][0, 5] = np.array(entries, dtype=object)
    savemat(path, contents)
    return path


def entry(kind, parameters, **more):
    group = "DoseConstraints" if "MinMax" in kind else "DoseObjectives"
    return {
        "className": f"{group}.matRad_{kind}",
        "parameters": np.array(parameters, dtype=object),
        "penalty": 7.0,
        **more,
    }


def test_a_matrad_file_keeps_robustness_eud_and_constraints(tmp_path, box):
    entries = [
        entry("SquaredDeviation", [60.0], robustness="COWC"),
        entry("EUD", [0.0, 4.0], robustness="none"),
        entry("MinMaxDose", [55.0, 66.0, 1.0], robustness="STOCH"),
        entry("MinMaxDose", [0.0, np.inf, 1.0]),
        entry("MeanDose", [5.0, 2.0]),
        entry("MinDVH", [57.0, 95.0], robustness="VWWC_INV"),
    ]
    objectives = (
        sm.load_case(matrad_file(tmp_path / "case.mat", box, entries))[1].vois[0].objectives
    )
    assert [(o.name, o.parameters, objective_from(o, "").mode) for o in objectives] == [
        ("Squared Deviation", [60], "worst_case"),
        ("EUD", [0, 0.25, "quadratic"], "nominal"),
        ("Min Dose Constraint", [55], "expected_value"),
        ("Max Dose Constraint", [66], "expected_value"),
        ("Mean Dose", [5, "quadratic"], "nominal"),
        ("Min DVH", [57, 95], "voxelwise_worst_case_inverse"),
    ]
    dose = np.array([10.0, 50.0])
    assert objectives[1].compute_objective(dose) == pytest.approx(np.mean(dose**4) ** 0.5)


def test_what_cannot_be_carried_over_is_named(tmp_path, box):
    entries = [
        entry("SquaredDeviation", [60.0], robustness="PROB"),
        entry("MinMaxDVH", [30.0, 0.0, 50.0]),
    ]
    with pytest.warns(sm.Notice) as said:
        cst = sm.load_case(matrad_file(tmp_path / "case.mat", box, entries))[1]
    assert [("PROB" in str(s.message), "MinMaxDVH" in str(s.message)) for s in said] == [
        (True, False),
        (False, True),
    ]
    assert cst.vois[0].objectives == [stock.SquaredDeviation(d_ref=60, priority=7)]


def test_what_the_toolkit_saves_loads_again(tmp_path, box):
    objectives = [
        stock.EUD(eud_ref=3, k=0.2),
        stock.MaxDVH(d=20, v_max=30),
        stock.MeanDose(d_ref=2, f_diff="quadratic"),
    ]
    cst = with_objectives(box[1], CTV=objectives)
    save_data(file_name=tmp_path / "case.mat", ct=box[0], cst=cst)
    loaded = sm.load_case(tmp_path / "case.mat")
    assert same_anatomy(loaded, box)
    assert loaded[1].vois[0].objectives == objectives

    wrapped = [objectives[1].model_copy(update={"robustness": "beam_specific_margin"})]
    save_data(
        file_name=tmp_path / "one.mat",
        ct=box[0],
        cst=cst.model_copy(update={"vois": with_objectives(cst, CTV=wrapped).vois[:1]}),
    )
    with pytest.warns(sm.Notice, match="no outer contour"):
        assert sm.load_case(tmp_path / "one.mat")[1].vois[0].objectives == wrapped


@pytest.mark.parametrize(
    ("name", "kind"), [("case.npz", None), ("case.pkl", None), ("images", "nifti")]
)
def test_the_toolkits_other_formats(tmp_path, box, name, kind):
    save_data(file_name=tmp_path / name, format=kind, ct=box[0], cst=box[1])
    ct, cst = sm.load_case(tmp_path / name)
    assert ct.grid == box[0].grid
    assert np.array_equal(
        next(v for v in cst.vois if v.name == "CTV").indices, box[1].vois[0].indices
    )


def test_tg119_is_the_toolkits():
    ours, theirs = sm.load_case("TG119"), load_tg119()
    assert same_anatomy(ours, theirs)
    assert [voi.objectives for voi in ours[1].vois] == [voi.objectives for voi in theirs[1].vois]


def test_matrads_own_box_phantom():
    cst = sm.load_case(real_data("BOXPHANTOM.mat"))[1]
    assert [voi.objectives[0].parameters for voi in cst.vois] == [[5], [60]]


def test_the_examples_are_the_papers_table():
    voxels = {1: [40, 120], 2: [900, 14400], 3: [900, 800, 14400], 4: [900, 800, 14400]}
    priorities = {1: [10, 1], 2: [100, 1], 3: [100, 100, 1], 4: [100, 20, 1]}
    for number in voxels:
        ct, cst = sm.load_case(f"example{number}")
        solid = sm.load_case(f"example{number}-3d")[1]
        assert (ct.grid.x[0], ct.grid.x[-1]) == (-59.5, 59.5)
        assert [len(voi.indices) for voi in cst.apply_overlap_priorities().vois] == voxels[number]
        for flat, same in zip(cst.vois, solid.vois, strict=True):
            assert flat.center_of_mass == pytest.approx(same.center_of_mass)
            assert (
                flat.shape_parameters["bounding_box_size"][0]
                == same.shape_parameters["bounding_box_size"][0]
            )
        assert [voi.objectives[0].priority for voi in cst.vois] == priorities[number]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("size =", "format_version = 2\nsize =", "format version 2"),
        ("hu = 900", "hu = 900\ndensity = 2", "unknown setting 'materials.2.density'"),
        ("[28, 40]", "[40, 28]", "low to high"),
        ("[16, 28]", "[15, 15.5]", "'Cord' holds no voxel"),
        ("[30, 28, 22]", "[3000, 2800, 2200]", "beyond the limit"),
        ('"squared_deviation"', '"squared_deviaton"', "Did you mean 'squared_deviation'"),
        ("d_ref", "dref", "Did you mean 'd_ref'"),
    ],
)
def test_a_bad_phantom_is_refused(tmp_path, old, new, cause):
    (tmp_path / "bad.toml").write_text(BOX.read_text().replace(old, new))
    with pytest.raises(sm.InputError, match=cause):
        sm.load_case(tmp_path / "bad.toml")


@pytest.mark.parametrize("name", ["case.mat", "case.npz", "case.zip", "case.xyz"])
def test_a_damaged_file_is_named(tmp_path, name):
    (tmp_path / name).write_text("not what it says")
    with pytest.raises(sm.InputError, match=f"{name} cannot be read"):
        sm.load_case(tmp_path / name)


@pytest.mark.parametrize(
    "data",
    [
        b"HU,RSP\n-1000,0.001\n0,1\n1500,1.85\n",
        b"\xef\xbb\xbf-1000, 0.001\r\n0, 1\r\n\r\n1500, 1.85",
        "Scanner 2, 120 kV\nHU;Br\u00e4ms\n1500;1,85;\n0;1;\n\u22121000;0,001;\n".encode("utf-16"),
        b"Br\xe4msverm\xf6gen\n-1000\t1e-3 # air\n0\t1.0\n1500\t1.85\n",
        b'"-1000","0,001"\n"0","1"\n"1500","1,85"\n',
        b"Material,RSP,HU\nair,0.001,-1000\n,1,0\ndense bone,1.85,1500\n",
        b"  -1000   0,001\n  0   1\n  1500   1,85\n",
    ],
)
def test_calibration_tables_as_people_write_them(tmp_path, data):
    (tmp_path / "table").write_bytes(data)
    assert read_calibration(tmp_path / "table").tolist() == [[-1000, 0.001], [0, 1], [1500, 1.85]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-1000,0\n0,1\n1500,n/a\n", "line 3"),
        ("about -1000,0\n-950,0.05\n0,1\n", "line 1"),
        ("-1O00,0\n-950,0.05\n0,1\n", "line 1"),
        ("-1000;0\n0;1\n1.500;1,85\n", "ambiguous"),
        ("0,-1000\n1,0\n1.85,1500\n", "swapped"),
        ("0,0\n1000,1\n", "start at air"),
        ("-1000,0\n0,1\n0,1.1\n", "two different values for 0 HU"),
        ("HU,RSP\n", "two rows"),
    ],
)
def test_a_doubtful_calibration_table_is_refused(tmp_path, text, cause):
    (tmp_path / "table").write_text(text)
    with pytest.raises(sm.InputError, match=cause):
        read_calibration(tmp_path / "table")
