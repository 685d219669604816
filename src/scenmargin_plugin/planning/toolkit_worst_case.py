"""The toolkit's own worst case, on a study's objectives, spots and scenarios."""

import json
import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from ..model.objective import Objective
from ..objectives.formulator import check_objectives
from ..physics.spots.spots import Spots
from ..runtime.memory import require_memory
from ..settings.settings import TOOLKIT_WORST_CASE
from ..solver.plan import SpotPlan
from ..study.study import Study, as_json
from ..text.messages import InputError, counted, notify
from ..toolkit.engines.choice import STOCK
from ..toolkit.engines.stock_source import StockEngine
from ..toolkit.objectives.convert import with_modes_spelt_out
from ..toolkit.objectives.robustness import OPERATORS, Margin
from ..toolkit.worst_case import solved_by_toolkit, toolkit_can_take

logger = logging.getLogger(__name__)

_MARGINS = [operator.name for operator in OPERATORS if issubclass(operator, Margin)]


def check_toolkit_can(study: Study) -> None:
    """Refuse what the toolkit would fail on, or leave out without a word."""
    setup = study.setup_for(TOOLKIT_WORST_CASE)
    scenarios, machine, options = study.scenarios, setup.machine, setup.options
    lacks = {
        "rotations": scenarios.rotations_deg.any(),
        "random errors": scenarios.random_mm,
        "further images": scenarios.images.any(),
        f"a beam model, such as {machine.name!r}": not machine.is_stock,
        "the paper's dose models": not setup.engine.models_patient,
        "single_field": options.single_field,
        "partial_volumes": options.partial_volumes,
    }
    for objective, mode in options.with_modes(study.case):
        if not toolkit_can_take(objective):
            lacks[f"the {objective}"] = True
        if objective.reads_let:
            lacks[f"the LET in the {objective}"] = True
        lacks[f"the mode {mode!r} of the {objective}"] = mode in _MARGINS
    if lacking := [name for name, used in lacks.items() if used]:
        raise InputError(
            f"{TOOLKIT_WORST_CASE} is the toolkit's own, which cannot take {lacking[0]}. Leave "
            "that out, or take the mode worst_case."
        )
    check_objectives(study.case, replace(setup, engine=_stock_engine(study)))


def _stock_engine(study: Study) -> StockEngine:
    engine = study.setup.engine
    engine = engine if isinstance(engine, StockEngine) else study.settings.dose_engine(STOCK)
    return cast(StockEngine, engine)


class ToolkitWorstCase:
    """Runs the stock engine, and the stock problem with ``composite_worst_case``."""

    def __init__(self, study: Study, spots: Spots) -> None:
        self._study = study
        self._spots = spots
        self._source = source = _stock_engine(study).source(study.case, spots)
        require_memory(
            source.scenario_dij_bytes(count := len(study.scenarios)),
            f"{TOOLKIT_WORST_CASE}, with {source.n_spots} spots in {counted(count, 'scenario')},",
            "Use a larger grid_mm or spot_mm, or fewer scenarios.",
        )

    def plan(self, found: Sequence[Objective] | None) -> SpotPlan:
        """`found` has the objectives that a search has found for ``worst_case``, if any has."""
        study, settings, start = self._study, self._study.settings, time.perf_counter()
        case = study.case.with_objectives(found) if found else study.case
        options = {
            "apply_overlap": settings.apply_overlap,
            "max_approximation": settings.max_approximation or (settings.p_norm and "pnorm"),
            "p_norm": settings.p_norm,
            "solver": settings.solver,
        }
        logger.info("Optimising %s", TOOLKIT_WORST_CASE)
        spelt_out = with_modes_spelt_out(case, study.setup_for(TOOLKIT_WORST_CASE).options)
        plan = solved_by_toolkit(spelt_out, self._spots, self._source, study.scenarios, options)
        if found:
            tables = [objective.table() for objective in case.objectives]
            plan = plan.noting(search={"objectives": json.loads(as_json(tables))})
        # It was given physical matrices, and objectives for the RBE-weighted dose of the course.
        plan = replace(plan, weights=plan.weights / study.rbe)
        return plan.noting(seconds=time.perf_counter() - start)

    def mention_terms(self, plan: SpotPlan) -> None:
        """Say in what it is not like the other modes."""
        terms = [
            f"optimises on the toolkit's {max(self._source.grid.spacing_mm):g} mm grid, which "
            "grid_mm sets"
        ]
        if "search" in plan.solve:
            terms.append("takes the objectives that were found for worst_case")
        if self._study.setup.options.limit_hot_spots:
            terms.append("has no limit on hot spots")
        notify(f"{TOOLKIT_WORST_CASE} {'; it '.join(terms)}.")
