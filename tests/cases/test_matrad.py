"""matRad's own files, old and new, in both of MATLAB's formats."""

import numpy as np
import pytest
import SimpleITK as sitk
from pyRadPlan.ct import default_hlut
from pyRadPlan.optimization import objectives as stock

import scenmargin_plugin as sm
from scenmargin_plugin.study.opening import open_case
from scenmargin_plugin.toolkit.case import toolkit_objects
from scenmargin_plugin.toolkit.objectives.convert import toolkit_objective

from support import matlab
from support.matlab import cell, objective, struct_array

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")


@pytest.fixture
def parts(box):
    ct, rows = matlab.variables(*box)
    rows[0][5] = cell([objective("SquaredDeviation", 60.0)])
    return ct, rows


@pytest.fixture(params=["7", "7.3"])
def save(request, tmp_path):
    return lambda *given, **more: matlab.save(tmp_path / "case.mat", request.param, *given, **more)


def test_a_file_from_the_gui_is_read_whole(box, parts, save, recwarn):
    image, rows = parts
    rows[1][1] = "R\u00fcckenmark"
    rows[1][5] = cell([objective("MaxDVH", 20.0, 30.0), objective("EUD", 0.0, 4.0)])
    # The GUI adds a column of contours to draw.
    ct, cst = sm.load_case(save(image, [[*row, cell([np.ones((2, 5)), 1.0])] for row in rows]))
    assert not recwarn
    assert ct.grid == box[0].grid
    assert np.array_equal(*(sitk.GetArrayFromImage(each.cube_hu) for each in (ct, box[0])))
    for read, voi in zip(cst.vois, box[1].vois, strict=True):
        assert np.array_equal(read.indices, voi.indices)
    assert [(voi.name, voi.overlap_priority) for voi in cst.vois[:2]] == [
        ("CTV", 1),
        (rows[1][1], 2),
    ]
    assert [[o.parameters for o in voi.objectives] for voi in cst.vois] == [
        [[60]],
        [[20, 30], [0, 0.25, "quadratic"]],
        [],
    ]


def test_old_style_objectives_are_converted(parts, save):
    def old(kind, dose=np.nan, eud=np.nan, volume=np.nan):
        facts = {"penalty": 5.0, "dose": dose, "EUD": eud, "volume": volume, "robustness": "none"}
        return {"type": kind, **facts}

    image, rows = parts
    rows[0][5] = old("square deviation", 60.0)
    rows[1][5] = struct_array(
        old("square overdosing", 20.0),
        old("max DVH objective", 25.0, volume=10.0),
        old("EUD", eud=4.0),
        old("mean"),
        old("max dose constraint", 45.0),
        old("max EUD constraint", 9.0, 4.0),
    )
    with pytest.warns(sm.Notice, match="max EUD constraint of 'Cord' .* NOT part"):
        target, cord, _ = sm.load_case(save(image, rows, pln={"numOfFractions": 2.0}))[1].vois
    assert [*target.objectives, *cord.objectives] == [
        stock.SquaredDeviation(d_ref=60, priority=5),
        stock.SquaredOverdosing(d_max=20, priority=5),
        stock.MaxDVH(d=25, v_max=10, priority=5),
        stock.EUD(eud_ref=0, k=0.25, priority=5),
        stock.MeanDose(d_ref=0, f_diff="linear", priority=10),
        sm.MaxDoseConstraint(dose_gy=45),
    ]


@pytest.mark.parametrize(
    ("more", "settings", "count"),
    [({"pln": {"numOfFractions": 5.0}}, {}, 5), ({}, {"fractions": 20}, 20), ({}, {}, 30)],
)
def test_the_objective_is_matrads_for_one_fraction_times_a_constant(
    parts, save, more, settings, count
):
    image, rows = parts
    rows[1][5] = cell([objective("MeanDose", 3.0, 1.0), objective("MeanDose", 0.0, 2.0)])
    study = open_case(save(image, rows, **more), None, settings)
    dose = np.random.default_rng(0).uniform(0, 70, 50)
    ours = [
        o.priority * toolkit_objective(o).compute_objective(dose) for o in study.case.objectives
    ]
    one = dose / count
    matrads = 7 * np.array(
        [np.mean((one - 60 / count) ** 2), one.mean() - 3 / count, one.mean() ** 2]
    )
    assert ours == pytest.approx(count**2 * matrads)
    assert study.settings.fractions == count


def test_empty_and_ignored_structures_lose_their_objectives(parts, save):
    image, rows = parts
    rows[1][2], rows[1][5] = "IGNORED", rows[0][5]
    rows.append([3.0, "Breast", "OAR", cell([np.zeros((0, 1))]), *rows[0][4:]])
    with pytest.warns(sm.Notice, match=r"case\.mat: the structure 'Breast' is empty"):
        cst = toolkit_objects(open_case(save(image, rows), None, {}).case)[1]
    assert [len(voi.objectives) for voi in cst.vois] == [1, 0, 0, 0]
    assert not len(cst.vois[3].indices)


def test_the_files_own_densities_are_used_or_named(box, parts, save):
    image, rows = parts
    densities = np.interp(image["cubeHU"][0, 0], *default_hlut().T)
    with pytest.warns(sm.Notice, match="densities of its own"):
        sm.load_case(save({**image, "cube": cell([1.1 * densities])}, rows))
    del image["cubeHU"]
    ct = sm.load_case(save({**image, "cube": cell([densities])}, rows))[0]
    assert sitk.GetArrayFromImage(ct.cube_hu) == pytest.approx(
        sitk.GetArrayFromImage(box[0].cube_hu), abs=1
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda ct, rows: ct.pop("resolution"), "resolution"),
        (lambda ct, rows: ct.update(z=ct["z"] ** 3), "ct.z does not advance"),
        (lambda ct, rows: rows[1][3][0, 0].fill(0), "'Cord' has voxels outside the CT"),
        (lambda ct, rows: rows[1][4].update(Priority=1.5), "structure 'Cord': .*integer"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_in_one_line(parts, save, change, cause):
    change(*parts)
    with pytest.raises(sm.InputError, match=rf"\A.*case\.mat.*{cause}.*\Z"):
        sm.load_case(save(*parts))


@pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")
@pytest.mark.parametrize(("radiation", "gantry"), [("protons", [30, 100]), ("photons", "auto")])
def test_an_ion_plans_angles_are_the_cases_beams(parts, save, radiation, gantry):
    pln = {"radiationMode": radiation, "propStf": {"gantryAngles": [30.0, 100.0]}}
    assert open_case(save(*parts, pln=pln), None, {}).settings.gantry == gantry
