"""The toolkit's plan form, with a row for the mode and the errors, and further options."""

from pathlib import Path
from typing import Any

from pyRadPlan import Plan
from pyRadPlan.gui.widgets.plan import PlanWidget
from PySide6.QtWidgets import (
    QComboBox,
    QDoubleSpinBox,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
)

from ..modes import available_modes
from ..study.layers import merge
from ..toolkit.engines.route import FINE_MM
from ..toolkit.machines.plans import machine_of
from ..toolkit.robust_plan import make_robust
from ..toolkit.scenarios.matrad import scenario_model
from ..toolkit.scenarios.models import MAX_RANGE_PERCENT, MAX_SHIFT_MM, SetupScenarios, scenario_set
from .option_fields import OptionFields

#: The scenario models that need no list of errors.
_MODELS = [SetupScenarios.short_name, "wcScen", "impScen", "rndScen"]


class RobustPlanForm(PlanWidget):
    """Every plan that it applies has passed through `make_robust`, with the mode that it shows.

    The stock form knows only ``nomScen``, and would put that in the plan at every Apply.
    """

    def _build_fields(self, grid: QGridLayout) -> None:
        super()._build_fields(grid)
        self.mode = QComboBox()
        self.mode.addItems(available_modes())
        self.mode.setCurrentText("scenario_margin")
        self.setup_mm = QDoubleSpinBox(maximum=MAX_SHIFT_MM, value=5, prefix="setup ", suffix=" mm")
        self.range_percent = QDoubleSpinBox(maximum=MAX_RANGE_PERCENT, prefix="range ", suffix=" %")
        self.options, more = OptionFields(), QPushButton("More options")
        more.setCheckable(True)
        more.toggled.connect(self.options.setVisible)
        self.options.hide()
        row = QHBoxLayout()
        for widget in (self.mode, self.setup_mm, self.range_percent, more):
            row.addWidget(widget)
        grid.addWidget(QLabel("Robustness:"), 8, 0)
        grid.addLayout(row, 8, 1, 1, 3)
        grid.addWidget(self.options, 9, 0, 1, 4)
        self._offer_scenarios(None)
        self._cmb_scenario.currentTextChanged.connect(self._enable_sizes)

    def _connect_dirty_signals(self) -> None:
        super()._connect_dirty_signals()
        self._field_widgets.update(
            mode=self.mode, setup_mm=self.setup_mm, range_percent=self.range_percent
        )
        self._field_widgets.update(self.options.fields)
        for signal in (
            self.mode.currentTextChanged,
            self.setup_mm.valueChanged,
            self.range_percent.valueChanged,
            self.options.edited,
        ):
            signal.connect(self._on_field_edited)

    def _capture_state(self) -> dict[str, Any]:
        added = {
            "mode": self.mode.currentText(),
            "setup_mm": self.setup_mm.value(),
            "range_percent": self.range_percent.value(),
        }
        return {**super()._capture_state(), **added, **self.options.state()}

    def _offer_scenarios(self, model: Any) -> None:
        """Show the plan's model, beside those that can take its place."""
        self._model = model = model or SetupScenarios(self.setup_mm.value())
        self._cmb_scenario.clear()
        self._cmb_scenario.addItems(list(dict.fromkeys([model.short_name, *_MODELS])))
        if isinstance(model, SetupScenarios) and isinstance(model.radius_mm, float):
            self.setup_mm.setValue(model.radius_mm)
            self.range_percent.setValue(model.range_percent)
        self._enable_sizes()

    def _enable_sizes(self) -> None:
        """A model that the two boxes cannot describe keeps its own sizes."""
        is_setup = self._cmb_scenario.currentText() == SetupScenarios.short_name
        by_axis = isinstance(getattr(self._model, "radius_mm", None), tuple)
        self.setup_mm.setEnabled(is_setup and not by_axis)
        self.range_percent.setEnabled(is_setup and not by_axis)
        self.options.fields["directions"].setEnabled(is_setup)

    def _scenario_model(self) -> Any:
        name, model = self._cmb_scenario.currentText(), self._model
        edits = {key: value or 0 for key, value in self.options.edits("mult_scen").items()}
        if self.setup_mm.isEnabledTo(self):
            edits.update(radius_mm=self.setup_mm.value(), range_percent=self.range_percent.value())
        if name == SetupScenarios.short_name:
            edits["directions"] = self.options.state()["directions"]
        else:
            edits.pop("directions", None)
        if name != model.short_name:
            kept = {key: getattr(model, key, 0) for key in ("rotation_deg", "random_mm")}
            return scenario_model({"model": name} | kept | edits)
        if not edits:
            return model
        return scenario_model((merge({"scenarios": model}).scenarios or {}) | edits)

    def _sync_from_workspace(self) -> None:
        super()._sync_from_workspace()
        pln = self.workspace.pln
        self._offer_scenarios(
            pln.mult_scen if pln and scenario_set(pln.mult_scen).has_errors else None
        )
        if pln:
            self.options.show_plan(pln)
            self.mode.setCurrentText(pln.prop_opt.get("mode", "nominal"))
            self._cmb_machine.setEditText(machine_of(pln).label)
            if "dose_grid" not in pln.prop_dose_calc:
                for spin in (self._spn_res_x, self._spn_res_y, self._spn_res_z):
                    spin.setValue(FINE_MM)  # What the engine takes; the stock form would show 3.

    def _build_plan(self) -> Plan:
        current = self.workspace.pln
        # The stock method can keep a model, but can make none except the nominal.
        number, shown = self._cmb_scenario.currentIndex(), self._cmb_scenario.currentText()
        model = self._scenario_model()
        self._cmb_scenario.setItemText(number, "nomScen")
        try:
            pln = super()._build_plan()
        finally:
            self._cmb_scenario.setItemText(number, shown)
        # The stock form writes its one spacing there too, which would thin out the layers.
        pln.prop_stf.pop("longitudinal_spot_spacing", None)
        if current:
            _keep_what_the_form_lacks(current, pln)
        for part in ("prop_stf", "prop_dose_calc", "prop_opt"):
            table = getattr(pln, part) | self.options.edits(part)
            setattr(pln, part, {key: value for key, value in table.items() if value is not None})
        # The field shows a machine's label, and takes the path of another's file.
        machine = pln.machine if Path(pln.machine).suffix else None
        if current and pln.machine == machine_of(current).label:
            pln.machine, machine = current.machine, None
        return make_robust(pln, self.mode.currentText(), model, machine=machine)

    def _on_apply(self) -> None:
        before = self.workspace.pln
        super()._on_apply()
        if self.workspace.pln is not before:
            # `make_robust` may have exchanged the engine.
            self._do_update(["pln"])


def _keep_what_the_form_lacks(before: Plan, pln: Plan) -> None:
    dose = pln.prop_dose_calc
    if "hlut" in before.prop_dose_calc:
        dose.setdefault("hlut", before.prop_dose_calc["hlut"])
    for name in before.prop_stf.keys() & {"range_shifter", "air_gap_mm"}:
        pln.prop_stf.setdefault(name, before.prop_stf[name])
    if "exact" in before.prop_dose_calc and dose.get("engine") == before.prop_dose_calc["engine"]:
        dose.setdefault("exact", before.prop_dose_calc["exact"])
    # The form always names a grid. Left as it was shown, it stands for the default sampling.
    untouched = set(dose["dose_grid"]["resolution"].values()) == {FINE_MM}
    if untouched and "dose_grid" not in before.prop_dose_calc:
        del dose["dose_grid"]
