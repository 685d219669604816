"""The toolkit's GUI, driven offscreen through its own buttons."""

import os

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.study.opening import open_case
from scenmargin_plugin.toolkit.machines.plans import machine_of

from support import BOX, optimise
from support.machines import write_machine

os.environ["QT_QPA_PLATFORM"] = "offscreen"
widgets = pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
pytest.importorskip("pyqtgraph")


@pytest.fixture
def window(monkeypatch):
    from scenmargin_plugin.gui.window import RobustWindow

    app = widgets.QApplication.instance() or widgets.QApplication([])
    errors = []
    monkeypatch.setattr(widgets.QMessageBox, "critical", lambda *said: errors.append(said[-1]))
    study = open_case(BOX, None, {"spot_mm": 12, "random_mm": 1})
    made = RobustWindow(study.case.ct, study.case.cst, study.pln)
    made.show()

    def press(text):
        next(b for b in made.findChildren(widgets.QPushButton) if b.text().startswith(text)).click()
        while made.workflow_widget.is_busy:
            app.processEvents()
        return errors

    made.press = press
    yield made
    made.close()


@pytest.mark.slow
def test_the_buttons_plan_robustly_with_an_objectives_own_mode(window, tmp_path):
    form, table, space = window.plan_widget, window.optimization_widget, window.workspace
    form.mode.setCurrentText("beam_specific_margin")
    form.setup_mm.setValue(3)
    window.press("Apply")
    table._table.cellWidget(1, table.COL_MODE).setCurrentText("worst_case")
    table._table.cellWidget(1, table._COL_PENALTY).setValue(55)
    assert not [error for text in ("Calc. Dose", "Optimize") for error in window.press(text)]

    cord = space.cst.vois[1].objectives[0]
    assert (cord.mode, cord.objective.priority) == ("worst_case", 55)
    assert (
        space.pln.prop_opt["mode"],
        space.pln.scenarios.radius_mm,
        len(space.dij.planned),
    ) == ("beam_specific_margin", 3, 7)
    assert np.array_equal(
        space.result["w"], optimise(space.ct, space.cst, space.stf, space.dij, space.pln)[0]
    )
    assert not window.press("Recalculate")
    assert window.grab().save(os.environ.get("GUI_SCREENSHOT", str(tmp_path / "gui.png")))

    form.setup_mm.setValue(5)
    window.press("Apply")
    assert "other scenarios" in window.press("Optimize")[0]


def test_no_use_of_the_form_makes_a_nominal_plan_in_silence(window):
    form, space = window.plan_widget, window.workspace

    def is_robust():
        pln = space.pln
        chosen = pln.prop_opt["mode"], pln.prop_stf["generator"], pln.prop_dose_calc["engine"][:9]
        return (
            chosen == ("scenario_margin", "scenario_spots", "scenarios")
            and len(pln.scenarios.scenarios()) > 1
        )

    for change in (
        lambda: form._cmb_engine.setCurrentText("HongPB"),
        lambda: form._cmb_radiation.setCurrentText("photons"),
    ):
        change()
        window.press("Apply")
        assert is_robust()
    assert (space.pln.radiation_mode, space.pln.scenarios.random_mm) == ("photons", 1)
    space.pln = sm.make_robust(space.pln, "scenario_margin", "wcScen")
    window.press("Apply")
    assert space.pln.scenarios.short_name == "wcScen"
    ct, cst = sm.load_case("slab")
    window.workflow_widget._merge_loaded_data({"ct": ct, "cst": cst})
    assert is_robust()


def test_each_option_of_make_robust_has_a_field(window):
    elsewhere = {"machine", "fast"}  # The toolkit's fields for the machine and the dose engine.
    assert (
        sm.make_robust.__kwdefaults__.keys() - elsewhere <= window.plan_widget.options.fields.keys()
    )


def test_the_further_options_reach_the_plan_and_can_be_taken_back(window):
    form, space = window.plan_widget, window.workspace
    fields = form.options.fields
    space.pln.prop_opt["alpha_beta_gy"] = by_structure = {"default": 2.0, "Cord": 3.0}
    space.pln = space.pln.model_copy()
    typed = {"rbe": "1,1", "rotation_deg": "0, 0, 2", "range_shifter": "20,none", "p_norm": "12"}
    for key, text in (typed | {"structures": " cord", "air_gap_mm": "3 cm"}).items():
        fields[key].setText(text)
    fields["max_approximation"].setCurrentText("pnorm")
    fields["directions"].setCurrentText("corners")
    fields["single_field"].setChecked(True)
    window.press("Apply")
    pln = space.pln
    wanted = {"rbe": 1.1, "p_norm": 12, "single_field": True, "alpha_beta_gy": by_structure}
    assert {key: pln.prop_opt[key] for key in wanted} == wanted
    assert (pln.prop_opt["structures"], pln.prop_stf["air_gap_mm"]) == (["cord"], 30)
    assert pln.prop_stf["range_shifter"] == ["20", "none"]
    assert (len(pln.scenarios.scenarios()), pln.scenarios.random_mm) == (15 * 3, 1)
    assert fields["rotation_deg"].text() == "0, 0, 2"

    for key in ("rotation_deg", "range_shifter", "structures"):
        fields[key].clear()
    form._cmb_scenario.setCurrentText("wcScen")
    assert not form.setup_mm.isEnabled()
    window.press("Apply")
    assert (len(space.pln.scenarios.scenarios()), space.pln.scenarios.random_mm) == (9, 1)
    assert "range_shifter" not in space.pln.prop_stf
    assert "structures" not in space.pln.prop_opt

    before = space.pln
    fields["rbe"].setText("high")
    window.press("Apply")
    assert space.pln is before
    assert "rbe" in form._lbl_status.text()


def test_modes_follow_their_objectives_when_rows_come_and_go(window):
    table, target = window.optimization_widget, window.workspace.cst.vois[0]
    window.press("+ Add objective")
    table._table.cellWidget(1, table.COL_MODE).setCurrentText("expected_value")
    table._table.cellWidget(0, table._COL_REMOVE).click()
    assert [objective.mode for objective in target.objectives] == ["expected_value"]


@pytest.mark.slow
def test_applying_the_form_keeps_a_machine_from_a_file(window, tmp_path):
    form, space = window.plan_widget, window.workspace
    form._cmb_machine.setEditText(str(write_machine(tmp_path)))
    assert not window.press("Apply")
    space.pln.prop_stf["range_shifter"] = "Thin"
    form.setup_mm.setValue(3)
    assert not window.press("Apply")
    assert space.pln.scenarios.radius_mm == 3
    assert machine_of(space.pln).name == "room"
    assert space.pln.prop_stf["range_shifter"] == "Thin"
