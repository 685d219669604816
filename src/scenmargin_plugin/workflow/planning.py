"""`plan` and `compare`: from a case to evaluated plans, and to a folder that holds them."""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pyRadPlan import generate_stf

from ..cases.load import PathLike
from ..core.arrays import Mask
from ..core.messages import InputError, collecting_notices, notify
from ..core.parallel import running_on
from ..dicom.plan_reader import IonPlan
from ..dose.operator import DoseSource
from ..evaluation.results import Results
from ..modes import mode_name
from ..toolkit.beamlets import joined
from ..toolkit.images import scenarios_of
from ..toolkit.problem.formulation import check_has_errors, check_objectives
from ..toolkit.problem.options import RobustOptions
from .assessment import Assessment, Finished
from .checks import mention_broken_limits, mention_hot_spots, mention_other_views
from .held_out import default_scenarios
from .imported import IMPORTED
from .prescription import planned_structures
from .reading import Anatomy
from .references import References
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

#: An imported plan whose worst D98 is outside these shares was made for something else.
_COVERAGES_PERCENT = (50, 110)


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
        if setup.imported:
            raise InputError("An imported plan is for evaluate, or for compare.")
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
        has that coverage. With ``plan``, an RT Ion Plan is set beside the modes, which are planned
        with its beams and at its coverage.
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
    # Matching a coverage is a search of its own, and without tables each reading would be slow.
    matched = settings.match_coverage is not None or (setup.imported and not any(ways))
    if settings.meet_goals or (setup.has_defaults and setup.route.tables and not matched):
        setup, objectives = steered_by_goals(setup)
    assessment = _checked_assessment(setup, modes)
    if setup.imported and not any(ways):
        setup = _at_coverage_of(setup.imported, setup, assessment)
    settings, coverage_gy = setup.settings, assessment.coverage_gy(coverage_percent)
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
    assessment.other_images(stf)  # Checks them.
    scenarios = default_scenarios(setup.pln.mult_scen, stf)
    plans, source = Solving(setup, stf, modes, folder, assessment, scenarios, objectives).run()
    if objectives and kind == "plan":
        record = record | {"objectives": plans[modes[0]].solve["search"]["objectives"]}
    ours = np.ones(stf.total_number_of_bixels, dtype=bool)
    if setup.imported:
        stf, ours = joined(stf, setup.imported.stf)
        plans = {IMPORTED: _among(Finished(setup.imported.weights), ~ours)} | {
            mode: _among(own, ours) for mode, own in plans.items()
        }
    results = assessment.run(stf, plans, scenarios, record, coverage_gy)
    optimised = {
        mode: replace(own, weights=own.weights[ours])
        for mode, own in results.plans.items()
        if mode in modes
    }
    _mention_faults(setup, assessment.anatomy, source, replace(results, plans=optimised))
    if setup.route.free:
        mention_hot_spots(results)
    results = replace(results, notices=notices)
    if folder:
        uids = {IMPORTED: setup.imported.uid} if setup.imported and not coverage_gy else {}
        folder.publish(results, assessment.sources(stf, uids))
    return results


def _at_coverage_of(plan: IonPlan, setup: Setup, assessment: Assessment) -> Setup:
    """Have the modes match the worst D98 of an imported plan."""
    assessment.coverage_gy(True)  # Checks that there is a prescription.
    scenarios = default_scenarios(setup.pln.mult_scen, plan.stf)
    percent = round(assessment.coverage_gauge(plan.stf, scenarios)(plan.weights)[0], 2)
    if not _COVERAGES_PERCENT[0] <= percent <= _COVERAGES_PERCENT[1]:
        raise InputError(
            f"The imported plan's worst D98 is {percent:.0f} % of the prescription, which is no "
            "coverage to plan for. Check target, dose_gy and rbe, or give match_coverage."
        )
    logger.info("Planning for the imported plan's worst D98, %.1f %%", percent)
    return replace(setup, settings=setup.settings.model_copy(update={"match_coverage": percent}))


def _among(plan: Finished, own: Mask) -> Finished:
    """Return a plan with no weight in the spots that are not its own."""
    weights = np.zeros(len(own))
    weights[own] = plan.weights
    return replace(plan, weights=weights)


def _mention_faults(setup: Setup, anatomy: Anatomy, source: DoseSource, results: Results) -> None:
    """Say where the optimised plans are not what was asked for."""
    if setup.settings.meet_goals:
        mention_missed_goals(results)
    if setup.settings.match_coverage:
        mention_unmatched(results, setup.settings.match_coverage)
    if setup.route.free:
        mention_other_views(setup, anatomy, source, results)
        mention_broken_limits(setup, results)


def _checked_assessment(setup: Setup, modes: Sequence[str]) -> Assessment:
    """Find the faults of the objectives and the goals before any long work."""
    case, settings = setup.case, setup.settings
    for mode in modes:
        check_has_errors(mode, scenarios_of(setup.pln))
        check_objectives(case.cst, setup.route, RobustOptions.of(settings.toolkit_plan(mode)))
    references = None
    if settings.reference_dose:
        if not setup.imported:
            raise InputError("A reference dose needs a finished plan: give plan, or use evaluate.")
        account = setup.record["imported"]
        references = References(settings, case, modes, len(settings.gantry), account)
    return Assessment(
        case,
        setup.pln,
        settings.eval_mm,
        setup.prescriptions_gy,
        settings.goals,
        planned_structures(case.cst),
        settings.course_settings,
        settings,
        references,
    )
