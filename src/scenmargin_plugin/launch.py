"""`open_gui`, which needs Qt only once it is called."""

from typing import Any

from .cases.load import PathLike
from .core.messages import InputError, gist
from .study.layers import Request
from .study.opening import CaseLike, read_inputs, study_to_optimise
from .toolkit.images import with_series
from .toolkit.problem.formulation import has_objectives


def open_gui(case: CaseLike, *, config: PathLike | None = None, **settings: Any) -> None:
    """Open pyRadPlan's GUI on a case, with a robust plan set. The arguments are those of `plan`."""
    try:
        from .gui import launch
    except ImportError as error:
        raise InputError(
            f"The GUI cannot be loaded ({gist(error)}). Install scenmargin-plugin[gui]."
        ) from error
    inputs = read_inputs(case, Request.of(config, settings))
    given, loaded = inputs.settings, inputs.case
    if given.chooses_beams:
        raise InputError("The GUI takes angles. Choose them with plan, and give it that plan.toml.")
    if given.objectives or given.dose_gy or given.images or has_objectives(loaded.cst):
        study = study_to_optimise(inputs)
        launch(study.case.ct, study.case.cst, study.pln)
    else:
        launch(loaded.ct, loaded.cst, with_series(given.toolkit_plan(), inputs.phases))
