"""The toolkit's own GUI, as the launcher opens it, driven offscreen through its buttons."""

import os

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.toolkit.machines.plans import machine_of

from support import BOX, optimise
from support.machines import write_machine

os.environ["QT_QPA_PLATFORM"] = "offscreen"
widgets = pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
pytest.importorskip("pyqtgraph")

pytestmark = pytest.mark.slow


class Window:
    def __init__(self, monkeypatch, *case, **settings):
        from pyRadPlan.gui.windows._main_win import MainWindow
        from pyRadPlan.gui.workspace import WorkspaceManager

        self.errors, self.space = [], WorkspaceManager()
        self.app = widgets.QApplication.instance() or widgets.QApplication([])
        monkeypatch.setattr(WorkspaceManager, "instance", lambda: self.space)
        monkeypatch.setattr(widgets.QApplication, "exec", lambda _: 0)
        monkeypatch.setattr(MainWindow, "showMaximized", lambda made: vars(self).update(made=made))
        monkeypatch.setattr(
            widgets.QMessageBox, "critical", lambda *said: self.errors.append(said[2])
        )
        monkeypatch.setattr(widgets.QMessageBox, "warning", lambda *_: None)
        sm.open_gui(*case, **settings)

    def press(self, *texts):
        for text in texts:
            buttons = self.made.findChildren(widgets.QPushButton)
            next(button for button in buttons if button.text().startswith(text)).click()
            while self.made.workflow_widget.is_busy:
                self.app.processEvents()
        return self.errors

    def choices_with(self, text):
        boxes = self.made.findChildren(widgets.QComboBox)
        return [box for box in boxes if box.findText(text) >= 0]


def test_the_buttons_plan_with_the_robustness_that_the_table_shows(monkeypatch):
    window = Window(monkeypatch, BOX, spot_mm=12, rbe=1.1, mode="beam_specific_margin")
    space, rows = window.space, window.choices_with("Scenario margin")
    assert [row.currentText() for row in rows] == ["Beam-specific margin"] * 2 + ["None"]
    rows[1].setCurrentText("Composite worst case")
    assert not window.press("Calc. Dose", "Optimize")
    assert space.cst.vois[1].objectives[0].robustness == "composite_worst_case"
    again, _ = optimise(space.ct, space.cst, space.stf, space.dij, space.pln)
    assert np.array_equal(space.result.fluence, again)
    assert len(space.result.scenario_quantities["rbe_x_dose"]) == 7
    assert not window.press("Recalculate")


def test_without_a_case_the_stock_form_offers_the_plugins_choices(monkeypatch):
    window = Window(monkeypatch)
    window.space.set_many(**dict(zip(("ct", "cst"), sm.load_case(BOX), strict=True)))
    window.choices_with("protons")[0].setCurrentText("protons")
    window.choices_with("Scenario margin")[0].setCurrentText("Scenario margin")
    window.choices_with("Setup Scenarios")[0].setCurrentText("Worst-case Grid")
    assert "robust_fluence" in window.press("Apply", "Calc. Dose", "Optimize").pop()
    window.choices_with("Robust fluence (scenmargin)")[0].setCurrentText(
        "Robust fluence (scenmargin)"
    )
    assert not window.press("Apply", "Calc. Dose", "Optimize")
    assert window.space.result.used_optimizer == "scaled_lbfgs"


def test_applying_the_form_keeps_what_it_cannot_show(monkeypatch, tmp_path):
    settings = {"machine": write_machine(tmp_path), "range_shifter": "Thin", "random_mm": 1}
    settings["count_outside"] = False
    settings["calibration"] = [(-1000, 0.001), (0, 1), (3000, 2.5)]
    window = Window(monkeypatch, BOX, spot_mm=14, **settings)
    window.made.plan_widget.findChild(widgets.QSpinBox).stepUp()
    before = window.space.pln
    assert not window.press("Apply", "Calc. Dose")
    pln = window.space.pln
    assert pln is not before
    assert (machine_of(pln).name, pln.prop_stf["range_shifter"]) == ("room", "Thin")
    assert pln.scenarios.random_mm == 1
    assert pln.prop_dose_calc["hlut"][-1].tolist() == [3000, 2.5]
    assert pln.prop_dose_calc["ignore_outside_densities"]
