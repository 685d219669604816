"""`plan`, `compare` and `evaluate`. Each opens a study, optimises if asked, measures and writes."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .evaluation.images import check_scanned
from .evaluation.measuring import as_delivered, evaluator_for, measure, quantities_for
from .evaluation.notices import mention_findings, mention_other_views
from .io.cases import PathLike
from .model.itk import as_image
from .planning import optimise, search_for
from .planning.beams import beam_search_for
from .runs.checkpoints import Checkpoints
from .runs.files import MEASURED
from .runs.folder import RESULT, claimed
from .runs.reader import read_result, read_study
from .runs.replanning import is_run, open_again
from .runs.results import Results
from .runs.results_archive import read_measurements
from .runs.writer import RunWriter
from .runtime.compiled import LASTING_CACHE
from .runtime.parallel import running_on
from .settings.sources import UserRequest
from .settings.upgrades import upgraded_record
from .study.doubts import mention_doubtful_settings
from .study.finished import study_of_import, study_of_objects, to_evaluate
from .study.imported import IMPORTED
from .study.opening import CaseLike, open_case
from .study.study import RunKind, Study
from .text.messages import InputError, collecting_notices, notify


def plan(
    case: CaseLike,
    *,
    out: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    **settings: Any,
) -> Results:
    """Make one plan, and evaluate it on the scenarios that it was made for and on unseen ones.

    Parameters
    ----------
    case : str, path or (ct, cst)
        Whatever `load_case` takes, or gives. Or the folder of a run, which is then planned again:
        with its own settings under those that are given, and starting from its plan.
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

    Examples
    --------
    >>> results = plan("example2", mode="scenario_margin", out="run")
    >>> list(results.plans)
    ['scenario_margin']
    """
    return _run(partial(_open, case, config, settings, "plan"), out, overwrite, executor)


def compare(
    case: CaseLike,
    modes: Sequence[str] | None = None,
    *,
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
    modes : list of str, optional
        By default the five that the paper compares.
    case, out, config, overwrite, executor, **settings
        As for `plan`. ``match_coverage`` optimises each mode again until it has that coverage, and
        ``equal_coverage`` only scales it. With ``plan``, an RT Ion Plan is set beside the modes,
        which are planned with its beams and at its coverage.

    Examples
    --------
    >>> both = compare("example2", ["nominal", "scenario_margin"])
    >>> both.worst("nominal", "CTV", "D98") < both.worst("scenario_margin", "CTV", "D98")
    True
    """
    opening = partial(_open, case, config, settings | {"modes": modes}, "comparison")
    return _run(opening, out, overwrite, executor)


def evaluate(
    *subject: Any,
    out: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    **settings: Any,
) -> Results:
    """Recalculate finished plans in error scenarios.

    Call it as ``evaluate(folder)`` for the output of `plan` or `compare`, or as
    ``evaluate(ct, cst, stf, pln, result)`` for any toolkit plan. `result` is the toolkit's
    `PlanResult`, its weights, or a dict of several by name; doses are then reported as the plan's
    ``dose_convention`` and constant RBE say. ``evaluate(case, plan="RN.dcm", machine=...)`` imports
    a plan; its `out` is a run like that of `plan`, which can be evaluated again.

    By default the plans are judged on the scenarios that they were made for, and on unseen ones of
    the same size; of 3 mm and 3.5 % for a plan that was made with no errors.

    Parameters
    ----------
    out, config, overwrite, executor
        As for `plan`.
    **settings
        Any key of ``plan.toml`` that leaves a plan as it is, such as ``goals``, ``dose_gy``,
        ``setup_mm``, ``preset``, ``random``, ``courses``, ``images`` or ``let``. Those left out are
        the run's. ``scenarios`` may be a list of scenario models.

    Examples
    --------
    >>> evaluate("run", goals=["CTV D98 >= 50%"]).goal_results("scenario_margin")[0]["met"]
    True
    """
    return _run(partial(_open_finished, subject, config, settings), out, overwrite, executor)


def open_run(folder: PathLike) -> Results:
    """Return the results that a folder holds, without calculating them again.

    A run from a release that stored only its figures is evaluated again, with a notice.

    Examples
    --------
    >>> open_run("run").main_target
    'CTV'
    """
    result = read_result(folder := Path(folder))
    if MEASURED not in result.get("files", ()):
        if result["kind"] == "evaluation":
            raise InputError(f"{folder} is from an earlier release. Evaluate its plan again.")
        notify(f"{folder} is from an earlier release, so its doses are calculated again.")
        return evaluate(folder, **{k: result["settings"].get(k) for k in ("let", "alpha_beta_gy")})
    measured = read_measurements(folder / MEASURED, result["files"])
    measured = replace(measured, settings=upgraded_record(measured.settings))
    if measured.kind == "evaluation":
        return Results(**vars(measured))
    study = read_study(folder)
    # A copy of the folder exports its own plans anew, since no UID is used twice.
    plans = {
        n: plan if n == IMPORTED else replace(plan, uid=None) for n, plan in study.plans.items()
    }
    study = replace(study, kind=measured.kind, plans=plans, recorded=measured.settings)
    return Results(
        **vars(replace(measured, ct_image=as_image(study.case.hu, study.case.grid))), _study=study
    )


def _open(case: Any, config: PathLike | None, keywords: dict[str, Any], kind: RunKind) -> Study:
    if is_run(case):
        return open_again(Path(case), config, keywords, kind)
    return open_case(case, config, keywords, kind)


def _open_finished(
    subject: tuple[Any, ...], config: PathLike | None, keywords: dict[str, Any]
) -> Study:
    request = UserRequest.of(config, keywords)
    # A run's settings file may name a plan, which the run then holds.
    is_path = len(subject) == 1 and isinstance(subject[0], str | os.PathLike)
    has_run = is_path and Path(subject[0], RESULT).exists()
    imports = "plan" in request.keywords or ("plan" in request.file and not has_run)
    if imports and len(subject) in (1, 2):
        study = study_of_import(subject if len(subject) == 2 else subject[0], request)
    elif len(subject) == 5 and not imports:
        study = study_of_objects(*subject)
    elif is_path:
        study = read_study(Path(subject[0]))
        if "eval_mm" not in study.recorded and study.setup.engine.models_patient:
            notify(
                "The run's own figures were read on the optimiser's grid, which flatters a plan. "
                "These are read finely, and replace them."
            )
    else:
        raise InputError(
            "Give evaluate a folder, the five objects ct, cst, stf, pln and result, or a case "
            "and a plan."
        )
    return to_evaluate(study, request)


def _run(
    opening: Callable[[], Study], out: PathLike | None, overwrite: bool, executor: Executor | None
) -> Results:
    folder = None if out is None else Path(out)
    claim = claimed(folder) if folder else nullcontext()
    with collecting_notices() as notices, running_on(executor), claim:
        if LASTING_CACHE is None:
            notify(
                "No folder for compiled code can be written, so every run compiles it again, which "
                "takes minutes. Set NUMBA_CACHE_DIR to a folder of your own."
            )
        # Open, and refuse all that can be refused before any long work.
        study = opening()
        mention_doubtful_settings(study)
        search = search_for(study) if study.modes else None
        beam_search = beam_search_for(study, search) if search else None
        evaluator = search.evaluator if search else evaluator_for(study)
        study, quantities = evaluator.study, quantities_for(evaluator)
        checkpoints = Checkpoints(folder, study)
        writer = RunWriter(folder, study, checkpoints, overwrite) if folder else None

        if search:
            if beam_search:
                search.optimiser.aim(beam_search.run(checkpoints))
                del beam_search  # That frees its trials.
            study = search.optimiser.study
            check_scanned(study, search.optimiser.spots)
            made = optimise(search, checkpoints)
            optimisers_doses = search.optimiser.release()
        else:
            check_scanned(study, next(iter(study.plans.values())).spots)
            made = {}

        plans = as_delivered(evaluator, study.plans | made)
        measured = measure(evaluator, quantities, plans)
        if search:
            search.mention_shortfalls(measured)
            mention_other_views(study, optimisers_doses, {n: plans[n] for n in made}, measured)
        mention_findings(study, measured)

        study = study.finished(plans)
        measured = replace(
            measured, settings=study.record, notices=notices, beam_choice=study.beam_choice
        )
        if writer:
            writer.write(study, measured)
        return Results(**vars(measured), _study=study)
