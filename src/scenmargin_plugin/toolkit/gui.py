"""The toolkit's GUI, which needs Qt only once it is opened."""

from collections.abc import Callable, Mapping
from typing import Any

from pyRadPlan import IonPlan, PhotonPlan, Plan

from ..physics.spots.setup import BeamSetup
from ..text.messages import InputError, gist


def gui_window() -> Callable[[Mapping[str, Any]], None]:
    """Return what opens it with some objects in its workspace."""
    try:
        from pyRadPlan.gui.apps import gui
        from pyRadPlan.gui.workspace import WorkspaceManager
    except ImportError as error:
        raise InputError(
            f"The GUI cannot be loaded ({gist(error)}). Install scenmargin-plugin[gui]."
        ) from error

    def show(objects: Mapping[str, Any]) -> None:
        if objects:
            WorkspaceManager.instance().set_many(**objects)
        gui()

    return show


def course_plan(
    beams: BeamSetup, fractions: int, dose: dict[str, Any], options: dict[str, Any]
) -> Plan:
    """Return a plan in physical doses of the whole course, for `make_robust` to complete."""
    radiation = beams.machine.radiation
    pln = (PhotonPlan if radiation == "photons" else IonPlan)(
        radiation_mode=radiation,
        num_of_fractions=fractions,
        dose_convention="total",
        bio_model="none",
    )
    pln.prop_stf = {
        "gantry_angles": beams.gantry_deg,
        "couch_angles": beams.couch_deg,
        "bixel_width": beams.spacing_mm,
        **({"iso_center": beams.isocentres_mm} if beams.isocentres_mm else {}),
    }
    pln.prop_dose_calc = dose
    pln.prop_opt = options
    return pln
