"""A user's machine and range shifters in the toolkit's three calls."""

import pickle

import numpy as np
import pytest
from pyRadPlan import calc_dose_influence, generate_stf
from pyRadPlan.machines import load_from_name

import scenmargin_plugin as sm
from scenmargin_plugin.physics.beams.shifter import Shifter
from scenmargin_plugin.physics.spots.spots import Beam, Spots, Tuning, spot_array
from scenmargin_plugin.toolkit.machines.plans import machine_of
from scenmargin_plugin.toolkit.setup import densities_from
from scenmargin_plugin.toolkit.spots.convert import spots_from, toolkit_stf

from support import (
    BOX,
    assert_gradient,
    calculate,
    optimise,
    proton_plan,
    spot_table,
    structure_on,
)
from support.machines import (
    SHIFTERS,
    SOURCES_MM,
    final_doses,
    library_text,
    write_machine,
    write_mat,
)

TANK = """
size = [70, 64, 70]
spacing_mm = [2, 2, 2]
materials = [{{hu = 0}}]
structures = [
  {{name = "CTV", type = "TARGET", x_mm = [-8, 8], y_mm = {depths}, z_mm = [-8, 8]}},
  {{name = "Tank", type = "EXTERNAL", y_mm = [-64, 64]}},
]
objectives = [{{structure = "CTV", type = "squared_deviation", d_ref = 60}}]
"""


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    return write_machine(tmp_path_factory.mktemp("room"))


def tank(folder, first_mm, last_mm):
    """Water that a beam from gantry 0 enters at y = -64, with a target at these depths."""
    (folder / "tank.toml").write_text(TANK.format(depths=[first_mm - 64, last_mm - 64]))
    return sm.load_case(folder / "tank.toml")


def nominal(gantry=(0,), grid_mm=None, **options):
    return sm.make_robust(proton_plan(gantry, None, 5, grid_mm), "nominal", "nomScen", **options)


@pytest.mark.parametrize("shifter", [Shifter(), Shifter(22, 250)])
def test_one_spot_follows_both_sources_and_has_both_widths(tmp_path, room, shifter):
    case, pln = tank(tmp_path, 30, 50), nominal(machine=room)
    machine = machine_of(pln)
    spot = spot_array(machine, [[20, -30]], [Tuning(120, shifter)], [0])
    beam = Beam(0, 0, np.array([0, 60.0, 0]), machine.sources_mm, spots=spot)
    stf = toolkit_stf(Spots(machine, (beam,)), densities_from(pln.prop_dose_calc, "protons"))
    pencil = machine.pencil(120, shifter, 0, -124)
    x, z = (axis.ravel() for axis in np.mgrid[-20:60:0.5, -68:10:0.5])
    for depth in (10, 60):
        points = np.column_stack((x, np.full(len(x), depth - 64), z))
        dose, along = final_doses(*case, stf, pln, np.ones(1), points), depth - 124
        centre = np.multiply((20, -30), 1 + along / np.array(SOURCES_MM))
        truth, variances = 0, pencil.variances_at(along)
        for integrals, component in zip(pencil.doses, variances, strict=True):
            a, b, height = (
                np.interp(depth, pencil.depths_mm, row) for row in (*component, integrals)
            )
            exponent = (x - centre[0]) ** 2 / a + (z - centre[1]) ** 2 / b
            truth += height / (2 * np.pi * np.sqrt(a * b)) * np.exp(-exponent / 2)
        assert variances[0, 0, 0] > 1.4 * variances[0, 1, 0] or shifter.wet_mm
        assert np.abs(dose - truth).max() < 0.012 * truth.max()


@pytest.mark.parametrize(
    "kind", ["table", pytest.param("library", marks=pytest.mark.slow), "generic"]
)
def test_tables_match_the_sum_of_single_spots(box, room, tmp_path, kind):
    """That sum traces each pose afresh, and takes each width at the voxel's own distance."""
    (tmp_path / "BDL.txt").write_text(library_text(0.06))
    machine = {"table": room, "library": tmp_path / "BDL.txt", "generic": None}[kind]
    errors = sm.ExplicitScenarios([(3, -2, 1.5)], [3.5], None, [(0, 1, 2)], 1.0)
    pln = proton_plan([40, 250], [0, 30], 8, 3.5)
    pln = sm.make_robust(pln, "worst_case", errors, machine=machine, range_shifter=["none", 30])
    stf, dij = calculate(*box, pln)
    weights = np.random.default_rng(0).random(stf.total_number_of_bixels) ** 3
    weights[weights < 0.3] = 0
    body, scenario = structure_on(box[1], box[1].vois[-1], dij.dose_grid), dij.planned.scenarios[1]
    truth = dij.physical_dose.flat[1][body.voxels] @ weights
    operator = dij.source.operator({scenario: [body]})
    planned = operator.forward(weights).sum(axis=0)[operator.rows(scenario, body)]
    judged = final_doses(*box, stf, pln, weights, body.grid.positions_mm(body.voxels), scenario)
    for found, usual in ((planned, 0.02), (judged, 0.015)):
        errors = np.abs(found - truth)[truth > 0.05 * truth.max()] / truth.max()
        assert np.percentile(errors, 99) < usual
        assert np.average(found, weights=truth) == pytest.approx(truth @ truth / truth.sum(), 0.006)


def test_the_direct_engine_plans_and_builds_matrices_for_a_beam_model(box, room):
    pln = sm.make_robust(
        proton_plan([90], None, 12, 6), "nominal", "nomScen", machine=room, engine="direct"
    )
    stf, dij = calculate(*box, pln)
    weights, _ = optimise(*box, stf, dij, pln)
    dose = dij.physical_dose.flat[0] @ weights
    assert dose[structure_on(box[1], box[1].vois[0], dij.dose_grid).voxels].mean() == pytest.approx(
        60, abs=1.5
    )
    again = pickle.loads(pickle.dumps(dij.source))
    assert again.matrix(dij.planned.scenarios[0]) @ weights == pytest.approx(dose, abs=1e-3)


@pytest.mark.parametrize("engine", ["tables", "stock"])
def test_a_mat_machine_is_not_taken_for_its_namesake(box, tmp_path, engine):
    stock = proton_plan([90], None, 12)
    generic, usual = calculate(*box, sm.make_robust(stock, "nominal", "nomScen", engine=engine))
    truth = usual.physical_dose.flat[0]
    machine = write_mat(tmp_path / "Generic.mat", dose_times=2)
    pln = sm.make_robust(stock, "nominal", "nomScen", machine=machine, engine=engine)
    stf, dij = calculate(*box, pln)
    ones = np.ones(stf.total_number_of_bixels)
    assert (
        np.abs(dij.physical_dose.flat[0] @ ones - 2 * (truth @ ones)).max()
        < 2e-4 * (truth @ ones).max()
    )
    assert stock.machine == "Generic"
    with pytest.raises(OSError, match="Could not find"):
        calc_dose_influence(*box, stf, stock)
    with pytest.raises(sm.InputError, match="spots are those of the machine 'Generic'"):
        calc_dose_influence(*box, generic, pln)


@pytest.mark.parametrize(("first_mm", "wet_mm"), [(30, 0), (8, 22)])
@pytest.mark.slow
def test_the_thinnest_shifter_that_serves_covers_a_shallow_target(tmp_path, room, first_mm, wet_mm):
    case, pln = tank(tmp_path, first_mm, first_mm + 20), nominal(machine=room, air_gap_mm=80)
    stf, dij = calculate(*case, pln)
    shifters = np.unique(spot_table(stf)[:, 3:], axis=0)
    skin_mm = first_mm + 10
    assert shifters.tolist() == [pytest.approx([wet_mm, (skin_mm + 80) * bool(wet_mm)], abs=1)]
    points = np.random.default_rng(0).uniform(-7, 7, (500, 3)) * (1, 1.3, 1) + (0, skin_mm - 64, 0)
    doses = final_doses(*case, stf, pln, optimise(*case, stf, dij, pln)[0], points)
    assert np.abs(doses / 60 - 1).max() < 0.03


@pytest.mark.parametrize(
    ("more", "choice", "cause"),
    [
        ("", None, "The machine 'room' names none"),
        (SHIFTERS, "none", "This beam is to have none"),
        (SHIFTERS, "5 mm", "This beam's is too thin"),
    ],
    ids=["lacking", "declined", "thin"],
)
def test_a_target_is_never_left_cold_in_silence(tmp_path, more, choice, cause):
    pln = nominal(machine=write_machine(tmp_path, more), range_shifter=choice)
    with pytest.warns(
        sm.Notice, match=f"may stay cold. It needs a range shifter of 1[67] mm. {cause}"
    ):
        generate_stf(*tank(tmp_path, 4, 24), pln)


def test_energies_that_do_not_reach_the_target_are_refused(tmp_path):
    pln = nominal(machine=write_machine(tmp_path, "energies_mev = [60, 70, 80]"))
    with pytest.raises(sm.InputError, match=r"up to 80 MeV, do not cover the plan: [5-8]\d %"):
        generate_stf(*tank(tmp_path, 44, 64), pln)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"range_shifter": "Thinn"}, "Did you mean 'Thin'"),
        ({"range_shifter": ["Thin", "none", 5]}, "3 entries, for 2 beams"),
        ({"range_shifter": -3}, "wet_mm"),
        ({"range_shifter": {"wet_mm": 20, "distance_mm": 10}}, "inside the patient"),
        ({"engine": "stock"}, "own engine.*does not work with a beam model"),
        ({"machine": "gone.toml"}, "no file 'gone.toml'"),
    ],
)
def test_what_cannot_be_calculated_is_refused(box, room, options, cause):
    with pytest.raises(sm.InputError, match=cause):
        calculate(*box, nominal((90, 0), **{"machine": room} | options))


@pytest.mark.slow
def test_the_smallest_spot_is_planned_for_and_not_rounded_to(box, tmp_path):
    def solved(more):
        pln = nominal((90, 0), machine=write_machine(tmp_path, more), rbe=1.1)
        pln.dose_convention = "total"
        stf, dij = calculate(*box, pln)
        weights = optimise(*box, stf, dij, pln)[0]
        return weights, spots_from(stf, pln).weights_per_mu, sm.objective_function(box[1], dij, pln)

    free, per_mu, objective = solved("")
    least = 7.2  # MU. Spots under that give a fifth of the free plan's protons.
    weights = solved(f"min_spot_mu = {least}")[0]
    assert (weights / per_mu)[weights > 0].min() >= least
    rounded = np.where(free > least * per_mu / 2, np.maximum(free, least * per_mu), 0)
    best, ours, theirs = (objective(each)[0] for each in (free, weights, rounded))
    assert ours - best < 0.25 * (theirs - best)
    with pytest.warns(sm.Notice, match="lighter than the machine's smallest, so the plan will be"):
        solved(f"min_spot_mu = {20 * least}")


@pytest.mark.parametrize("mode", ["geometric_margin", "beam_specific_margin", "worst_case"])
def test_the_gradient_of_single_fields(robust, mode):
    _, cst, stf, dij, pln = robust
    pln = sm.make_robust(pln, mode, pln.scenarios, single_field=True)
    rng = np.random.default_rng(0)
    weights = 30 * rng.random(stf.total_number_of_bixels)
    assert_gradient(sm.objective_function(cst, dij, pln), weights, rng)


@pytest.mark.slow
def test_single_fields_each_cover_the_target_evenly(tmp_path):
    spreads, case = {}, BOX
    for single in (False, True):
        results = sm.plan(case, mode="geometric_margin", spot_mm=5, single_field=single)
        beams = results.plans["geometric_margin"].beam_doses[:, results.structures["CTV"].mask()]
        spreads[single] = np.abs(np.percentile(beams, [5, 95], axis=1) / 30 - 1).max()
    assert spreads[True] < 0.06 < 0.2 < spreads[False]


def test_a_plan_may_hold_one_of_the_toolkits_machine_objects(box):
    machine = load_from_name("protons", "Generic")
    for kernel in machine.pb_kernels.values():
        kernel.idd = 2 * kernel.idd
    doses = []
    for held in (machine, "Generic"):
        (pln := proton_plan([90], None, 14)).machine = held
        stf, dij = calculate(*box, sm.make_robust(pln, "nominal", "nomScen"))
        doses.append(dij.physical_dose[0] @ np.ones(stf.total_number_of_bixels))
    assert doses[0] == pytest.approx(2 * doses[1], rel=1e-4, abs=1e-6)


@pytest.mark.slow
def test_the_stock_engine_takes_a_range_shifter_as_the_tables_do(box):
    doses = []
    for engine in ("tables", "stock"):
        options = {"range_shifter": 30, "engine": engine}
        pln = sm.make_robust(proton_plan([0], None, 6, 2), "nominal", "nomScen", **options)
        stf, dij = calculate(*box, pln)
        dose = dij.physical_dose[0] @ np.ones(stf.total_number_of_bixels)
        target = structure_on(box[1], box[1].vois[0], dij.dose_grid)
        doses.append(np.percentile(dose[target.voxels], [2, 50, 98]))
    assert doses[0] == pytest.approx(doses[1], rel=0.02)
