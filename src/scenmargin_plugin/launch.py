"""`open_gui`, which needs Qt only once it is called."""

import logging
from typing import Any

from .console import WAITS_FOR_USER
from .io.cases import PathLike
from .settings.settings import KEYS, TOOLKIT_WORST_CASE
from .settings.sources import UserRequest
from .study.opening import CaseLike, read_inputs, study_to_optimise
from .text.messages import InputError
from .toolkit.case import toolkit_objects
from .toolkit.engines.choice import dose_settings
from .toolkit.gui import course_plan, gui_window
from .toolkit.objectives.convert import with_modes_spelt_out
from .toolkit.robust_plan import make_robust

logger = logging.getLogger(__name__)

#: What the form begins with, for a case without beams.
_FIRST_ANGLES = [90.0, 270.0]


def open_gui(
    case: CaseLike | None = None, *, config: PathLike | None = None, **settings: Any
) -> None:
    """Open pyRadPlan's GUI, with the plugin's margins among its choices.

    A case is opened in it with a robust plan set. The arguments are those of `plan`.

    Examples
    --------
    >>> open_gui("slab", setup_mm=3)  # doctest: +SKIP
    """
    show = gui_window()
    if case is None and (config or settings):
        raise InputError("The settings of a plan need a case.")
    objects = {} if case is None else _workspace(case, UserRequest.of(config, settings))
    logger.info("Opening the window", extra=WAITS_FOR_USER)
    show(objects)


def _workspace(case: CaseLike, request: UserRequest) -> dict[str, Any]:
    inputs = read_inputs(case, request)
    if "gantry" not in inputs.settings.model_fields_set:
        inputs = inputs._replace(
            settings=inputs.settings.model_copy(update={"gantry": _FIRST_ANGLES})
        )
    given, loaded = inputs.settings, inputs.case
    if given.chooses_beams:
        raise InputError("The GUI takes angles. Choose them with plan, and give it that plan.toml.")
    if given.mode == TOOLKIT_WORST_CASE:
        raise InputError(
            f"In the GUI, {TOOLKIT_WORST_CASE} is the robustness 'Composite worst case'."
        )
    setup = given.plan_setup()
    if given.objectives or given.dose_gy or given.images or loaded.objectives:
        study = study_to_optimise(inputs)
        given, setup = study.settings, study.setup
        # The table of objectives then shows all the robustness that there is.
        loaded = with_modes_spelt_out(study.case, setup.options)
    options = setup.options.model_dump(include={"apply_overlap", "hot_spot_levels_gy"})
    dose = dose_settings(setup.engine.densities, given.grid_mm)
    pln = course_plan(given.beam_setup(), given.fractions, dose, options | {"solver": given.solver})
    # An option of make_robust is the setting of the same name.
    keywords = {key: getattr(given, key) for key in KEYS & (make_robust.__kwdefaults__ or {})}
    pln = make_robust(pln, "nominal", given.scenario_table(), ignore_idle=True, **keywords)
    ct, cst = toolkit_objects(loaded)
    return {"ct": ct, "cst": cst, "pln": pln}
