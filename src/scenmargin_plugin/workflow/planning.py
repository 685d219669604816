"""`plan` and `compare`: from a case to evaluated plans, and to a folder that holds them."""

import copy
import logging
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pyRadPlan import SteeringInformation, calc_dose_influence, fluence_optimization, generate_stf

from ..cases.load import PathLike
from ..core.messages import InputError, collecting_notices, notify
from ..core.parallel import running_on
from ..dose.operator import DoseSource
from ..evaluation.results import Results
from ..modes import MODES, mode_name
from ..runs.export import Sources
from ..toolkit.engines.choice import engine_for
from ..toolkit.problem.formulation import check_has_errors, check_objectives
from ..toolkit.problem.options import RobustOptions
from ..toolkit.problem.robust import load_rows, mention_early_stop
from ..toolkit.scenarios.models import scenario_set
from .assessment import Assessment, Finished
from .checks import mention_broken_limits, mention_hot_spots, mention_other_views
from .held_out import default_scenarios
from .prescription import planned_structures
from .run_folder import RunFolder, claimed_if_any
from .setup import CaseLike, Setup, set_up
from .slips import mention_slips

logger = logging.getLogger(__name__)

DEFAULT_MODES = (
    "geometric_margin",
    "scenario_margin",
    "beam_specific_margin",
    "worst_case",
    "expected_value",
)


def plan(
    case: CaseLike,
    *,
    out: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    **settings: Any,
) -> Results:
    """Make one plan, and evaluate it on its own scenarios and on unseen ones.

    Parameters
    ----------
    case : str, path or (ct, cst)
        Whatever `load_case` takes, or gives.
    out : path, optional
        The folder for the plan and its report.
    config : path, optional
        A ``plan.toml``.
    overwrite : bool
        Replace an earlier run in `out`.
    executor : concurrent.futures.Executor, optional
        Runs the scenario calculations; by default they run on this machine's threads.
    **settings
        Any key of ``plan.toml``, such as ``mode``, ``setup_mm`` or ``gantry``. They override it.
    """
    with collecting_notices() as notices, running_on(executor), claimed_if_any(out):
        setup = set_up(case, config, settings)
        return _run("plan", setup, [setup.settings.mode], out, overwrite, None, notices)


def compare(
    case: CaseLike,
    modes: Sequence[str] = DEFAULT_MODES,
    *,
    equal_coverage: float | None = None,
    out: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    **settings: Any,
) -> Results:
    """Plan in several modes, on the same spots and doses, and evaluate all on the same scenarios.

    With `out`, each mode is kept as soon as it is solved, and the same call carries on from there.

    Parameters
    ----------
    modes : list of str
    equal_coverage : float, optional
        Scale each plan so that the main target's D98, in the worst evaluated scenario, is this
        percentage of the prescription. True means 95.
    case, out, config, overwrite, executor, **settings
        As for `plan`.
    """
    names = list(
        dict.fromkeys(map(mode_name, modes.split(",") if isinstance(modes, str) else modes))
    )
    if not names:
        raise InputError("Name at least one mode to compare.")
    with collecting_notices() as notices, running_on(executor), claimed_if_any(out):
        if settings.get("mode"):
            notify("A comparison plans in its modes; the setting mode has no effect.")
        return _run(
            "comparison",
            set_up(case, config, settings),
            names,
            out,
            overwrite,
            equal_coverage,
            notices,
        )


def _run(
    kind: str,
    setup: Setup,
    modes: list[str],
    out: PathLike | None,
    overwrite: bool,
    coverage_percent: float | None,
    notices: list[str],
) -> Results:
    case = setup.case
    mention_slips(setup)
    for mode in modes:
        check_has_errors(mode, scenario_set(setup.pln.mult_scen))
        check_objectives(case.cst, setup.route, RobustOptions.of(setup.settings.toolkit_plan(mode)))
    planned = planned_structures(case.cst)
    assessment = Assessment(
        case,
        setup.pln,
        setup.settings.eval_mm,
        setup.prescriptions_gy,
        setup.settings.goals,
        planned,
    )
    coverage_gy = assessment.coverage_gy(coverage_percent)
    record = (
        setup.record
        if kind == "plan"
        else {**setup.record, "mode": None, "modes": modes, "equal_coverage": coverage_percent}
    )
    folder = (
        None
        if out is None
        else RunFolder(Path(out), kind, setup.fingerprint, record, modes, overwrite)
    )

    logger.info("Placing spots")
    stf = generate_stf(case.ct, case.cst, setup.pln)
    plans, source = _solve_all(setup, stf, modes, folder)
    results = assessment.run(
        stf, plans, default_scenarios(setup.pln.mult_scen, stf), record, coverage_gy
    )
    if setup.route.free:
        mention_other_views(setup, assessment.anatomy, source, results)
        mention_broken_limits(setup, results)
        mention_hot_spots(results)
    results = replace(results, notices=notices)
    if folder:
        folder.publish(results, Sources(case, stf, assessment.engine.spot_sigma_mm))
    return results


def _solve_all(
    setup: Setup, stf: SteeringInformation, modes: list[str], folder: RunFolder | None
) -> tuple[dict[str, Finished], DoseSource]:
    """Solve the modes that the folder lacks. Return all, and a source without its rows."""
    ct, cst = setup.case.ct, setup.case.cst
    plans, dij = {}, None
    for mode in modes:
        if folder and (kept := folder.kept(mode)):
            logger.info("Keeping %s from the earlier run", mode)
            if not kept.solve["converged"]:
                mention_early_stop(mode, kept.solve["message"])
            plans[mode] = kept
            continue
        pln = setup.settings.toolkit_plan(mode)
        if dij is None:
            logger.info(
                "Calculating the doses of %d spots in %d scenarios",
                stf.total_number_of_bixels,
                pln.mult_scen.tot_num_scen,
            )
            # For the hungriest mode first, so that each scenario is traced once.
            hungriest = next((m for m in modes if MODES[m].reads_scenarios), mode)
            dij = calc_dose_influence(ct, cst, stf, setup.settings.toolkit_plan(hungriest))
        load_rows(cst, dij, pln)  # So that a mode's time is that of its solve alone.
        logger.info("Optimising %s", mode)
        start, info = time.perf_counter(), dict[str, Any]()
        weights = fluence_optimization(ct, cst, stf, dij, pln, opt_info=info)
        solve = {**info["result_info"], "seconds": time.perf_counter() - start}
        plans[mode] = Finished(weights, solve, np.array(info["obj_history"]))
        if folder:
            folder.keep(mode, plans[mode])
    if dij is None:
        return plans, engine_for(setup.pln).dose_source(ct, cst, stf, setup.route)
    return plans, copy.copy(dij.source)
