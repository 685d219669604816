"""pyRadPlan's GUI, with a plan form and an objective table that know the robustness modes."""

import sys

from pyRadPlan import CT, Plan, StructureSet
from PySide6.QtWidgets import QApplication

from .window import RobustWindow


def launch(ct: CT, cst: StructureSet, pln: Plan) -> None:
    app = QApplication.instance() or QApplication(sys.argv[:1])
    window = RobustWindow(ct, cst, pln)
    window.showMaximized()
    app.exec()
