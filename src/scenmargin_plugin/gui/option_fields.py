"""A field for each option of a robust plan that the toolkit's form lacks."""

from typing import Any, NamedTuple, get_args

from pyRadPlan import Plan
from PySide6.QtCore import Signal
from PySide6.QtWidgets import QCheckBox, QComboBox, QGridLayout, QLabel, QLineEdit, QWidget

from ..machines.shifters import USUAL_AIR_GAP_MM
from ..modes.maximum import USUAL_EXPONENT
from ..study.declaration import split_names
from ..study.layers import merge
from ..study.settings import declaration_of
from ..toolkit.objectives.quantities import DOSE
from ..toolkit.problem.options import TOOLKIT_P_NORM, MaxApproximation
from ..toolkit.scenarios.models import Directions

_Field = QCheckBox | QComboBox | QLineEdit


class Option(NamedTuple):
    #: The field of the plan that holds it.
    part: str
    label: str
    #: What an empty field means.
    usual: str = ""
    choices: tuple[str, ...] = ()


def _names(literal: Any) -> tuple[str, ...]:
    return get_args(get_args(literal)[0])


#: Each is typed as the setting of the same name is.
_VALUES = {
    "directions": Option("mult_scen", "Shifts along", choices=_names(Directions)),
    "structures": Option("prop_opt", "Robust structures", "all but the outer contour"),
    "rotation_deg": Option("mult_scen", "Rotation [deg]", "0"),
    "random_mm": Option("mult_scen", "Random error [mm]", "0"),
    "range_shifter": Option("prop_stf", "Range shifter", "auto"),
    "air_gap_mm": Option("prop_stf", "Air gap [mm]", f"{USUAL_AIR_GAP_MM:g}"),
    "focus": Option("prop_stf", "Focus", "1"),
    "quantity": Option("prop_opt", "Quantity of the plan", choices=("", DOSE)),
    "rbe": Option("prop_opt", "Constant RBE", "1"),
    "alpha_beta_gy": Option("prop_opt", "Alpha/beta [Gy]", "no variable RBE"),
    "exponent": Option("prop_opt", "Worst case's exponent", f"{USUAL_EXPONENT:g}"),
    "max_approximation": Option(
        "prop_opt", "Or its smoothing", choices=("", *_names(MaxApproximation))
    ),
    "p_norm": Option("prop_opt", "Exponent of pnorm", f"{TOOLKIT_P_NORM:g}"),
    "extra_margin_mm": Option("prop_opt", "Wider PTV [mm]", "0"),
}

_SWITCHES = {
    "single_field": Option("prop_opt", "Each beam covers the target alone"),
    "limit_hot_spots": Option("prop_opt", "Limit hot spots"),
    "ignore_idle": Option("prop_opt", "Ignore structures without objectives"),
    "partial_volumes": Option("prop_opt", "Partial volumes"),
    "share_errors": Option("prop_opt", "Share the errors among phases"),
    "exact": Option("prop_dose_calc", "Calculate spot by spot"),
}

_OPTIONS = _VALUES | _SWITCHES


class OptionFields(QWidget):
    """Only an edited field changes the plan, so a value that no field can show is kept."""

    edited = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, _Field] = {}
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(2)
        for number, (key, option) in enumerate(_VALUES.items()):
            row, column = divmod(2 * number, 4)
            grid.addWidget(QLabel(f"{option.label}:"), row, column)
            grid.addWidget(self._value_field(key, option), row, column + 1)
        for number, (key, option) in enumerate(_SWITCHES.items()):
            box = self.fields[key] = QCheckBox(option.label)
            box.toggled.connect(self.edited)
            grid.addWidget(box, row + 1 + number // 2, 2 * (number % 2), 1, 2)
        self._as_shown = self.state()

    def _value_field(self, key: str, option: Option) -> QWidget:
        if option.choices:
            self.fields[key] = choice = QComboBox()
            choice.addItems(option.choices)
            choice.currentTextChanged.connect(self.edited)
            return choice
        self.fields[key] = line = QLineEdit(placeholderText=option.usual)
        line.textChanged.connect(self.edited)
        return line

    def state(self) -> dict[str, str | bool]:
        return {key: _read(field) for key, field in self.fields.items()}

    def show_plan(self, pln: Plan) -> None:
        for key, field in self.fields.items():
            part = getattr(pln, _OPTIONS[key].part)
            _write(field, part.get(key) if isinstance(part, dict) else getattr(part, key, None))
        self._as_shown = self.state()

    def edits(self, part: str) -> dict[str, Any]:
        """Return the new values for one field of the plan. None stands for the default."""
        return {
            key: entry if isinstance(entry, bool) else _parsed(key, entry)
            for key, entry in self.state().items()
            if _OPTIONS[key].part == part and entry != self._as_shown[key]
        }


def _read(field: _Field) -> str | bool:
    if isinstance(field, QCheckBox):
        return field.isChecked()
    return field.currentText() if isinstance(field, QComboBox) else field.text().strip()


def _write(field: _Field, value: Any) -> None:
    parts = value if isinstance(value, list | tuple) else [] if value is None else [value]
    text = ", ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
    if isinstance(field, QCheckBox):
        field.setChecked(bool(value))
    elif isinstance(field, QComboBox):
        field.setCurrentText(text)
    else:
        field.setText(text)


def _parsed(key: str, text: str) -> Any:
    if not text:
        return None
    if key == "structures":
        return [name.strip() for name in split_names(text)]
    flag = declaration_of(key).flag
    return getattr(merge({key: flag.split(text) if flag else text}), key)
