"""`open_gui`, which needs Qt only once it is called."""

import logging
from typing import Any

from .console import WAITS_FOR_USER
from .io.cases import PathLike
from .settings.settings import TOOLKIT_WORST_CASE
from .settings.sources import UserRequest
from .study.opening import CaseLike, read_inputs, study_to_optimise
from .text.messages import InputError, gist
from .toolkit.images import with_series
from .toolkit.problem.formulation import has_objectives, with_modes_spelt_out
from .toolkit.problem.options import RobustOptions

logger = logging.getLogger(__name__)


def open_gui(
    case: CaseLike | None = None, *, config: PathLike | None = None, **settings: Any
) -> None:
    """Open pyRadPlan's GUI, with the plugin's margins among its choices.

    A case is opened in it with a robust plan set. The arguments are those of `plan`.
    """
    try:
        from pyRadPlan.gui.apps import gui
        from pyRadPlan.gui.workspace import WorkspaceManager
    except ImportError as error:
        raise InputError(
            f"The GUI cannot be loaded ({gist(error)}). Install scenmargin-plugin[gui]."
        ) from error
    if case is not None:
        WorkspaceManager.instance().set_many(**_workspace(case, UserRequest.of(config, settings)))
    elif config or settings:
        raise InputError("The settings of a plan need a case.")
    logger.info("Opening the window", extra=WAITS_FOR_USER)
    gui()


def _workspace(case: CaseLike, request: UserRequest) -> dict[str, Any]:
    inputs = read_inputs(case, request)
    given, loaded = inputs.settings, inputs.case
    if given.chooses_beams:
        raise InputError("The GUI takes angles. Choose them with plan, and give it that plan.toml.")
    if given.mode == TOOLKIT_WORST_CASE:
        raise InputError(
            f"In the GUI, {TOOLKIT_WORST_CASE} is the robustness 'Composite worst case'."
        )
    ct, cst, pln = loaded.ct, loaded.cst, with_series(given.toolkit_plan(), inputs.phases)
    if given.objectives or given.dose_gy or given.images or has_objectives(cst):
        study = study_to_optimise(inputs)
        ct, pln = study.case.ct, study.pln
        cst = with_modes_spelt_out(study.case.cst, RobustOptions.of(pln))
    # The table of objectives then shows all the robustness that there is.
    pln.prop_opt = {key: pln.prop_opt[key] for key in pln.prop_opt.keys() - {"mode", "structures"}}
    return {"ct": ct, "cst": cst, "pln": pln}
