"""`plan` and `compare`: from a case to evaluated plans, and to a folder that holds them."""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyRadPlan import generate_stf

from ..cases.load import PathLike
from ..core.messages import InputError, collecting_notices, notify
from ..core.parallel import running_on
from ..evaluation.results import Results
from ..modes import mode_name
from ..runs.export import Sources
from ..toolkit.problem.formulation import check_has_errors, check_objectives
from ..toolkit.problem.options import RobustOptions
from ..toolkit.scenarios.models import scenario_set
from .assessment import Assessment
from .checks import mention_broken_limits, mention_hot_spots, mention_other_views
from .held_out import default_scenarios
from .prescription import planned_structures
from .run_folder import RunFolder, claimed_if_any
from .search.coverage import EXTRA_MARGINS_MM, mention_unmatched
from .search.goals import mention_missed_goals
from .search.objectives import steered_by_goals
from .setup import CaseLike, Setup, set_up
from .slips import mention_slips
from .solving import Solving, widened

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
        Any key of ``plan.toml``, such as ``mode``, ``setup_mm``, ``goals`` or ``meet_goals``. They
        override it.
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
        As for `plan`. With the setting ``match_coverage``, each mode is optimised again until it
        has that coverage.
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
    settings, objectives = setup.settings, None
    mention_slips(setup)
    ways = settings.meet_goals, settings.match_coverage is not None, bool(coverage_percent)
    if sum(ways) > 1:
        raise InputError("Choose one of meet_goals, match_coverage and equal_coverage.")
    if settings.meet_goals:
        setup, objectives = steered_by_goals(setup)
    assessment = _checked_assessment(setup, modes)
    coverage_gy = assessment.coverage_gy(coverage_percent)
    assessment.coverage_gy(settings.match_coverage)  # Checks it.
    record = (
        setup.record
        if kind == "plan"
        else {**setup.record, "mode": None, "modes": modes, "equal_coverage": coverage_percent}
    )
    folder = None if out is None else RunFolder(Path(out), kind, setup, record, modes, overwrite)

    logger.info("Placing spots")
    case, widens = setup.case, settings.match_coverage and "geometric_margin" in modes
    stf = generate_stf(case.ct, case.cst, widened(setup.pln, EXTRA_MARGINS_MM[-1] if widens else 0))
    scenarios = default_scenarios(setup.pln.mult_scen, stf)
    plans, source = Solving(setup, stf, modes, folder, assessment, scenarios, objectives).run()
    if objectives and kind == "plan":
        record = record | {"objectives": plans[modes[0]].solve["search"]["objectives"]}
    results = assessment.run(stf, plans, scenarios, record, coverage_gy)
    if settings.meet_goals:
        mention_missed_goals(results)
    if settings.match_coverage:
        mention_unmatched(results, settings.match_coverage)
    if setup.route.free:
        mention_other_views(setup, assessment.anatomy, source, results)
        mention_broken_limits(setup, results)
        mention_hot_spots(results)
    results = replace(results, notices=notices)
    if folder:
        folder.publish(results, Sources(case, stf, assessment.engine.spot_sigma_mm))
    return results


def _checked_assessment(setup: Setup, modes: Sequence[str]) -> Assessment:
    """Find the faults of the objectives and the goals before any long work."""
    case, settings = setup.case, setup.settings
    for mode in modes:
        check_has_errors(mode, scenario_set(setup.pln.mult_scen))
        check_objectives(case.cst, setup.route, RobustOptions.of(settings.toolkit_plan(mode)))
    return Assessment(
        case,
        setup.pln,
        settings.eval_mm,
        setup.prescriptions_gy,
        settings.goals,
        planned_structures(case.cst),
        settings.course_settings,
    )
