"""`evaluate`: a finished plan, under any scenarios."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from pyRadPlan.scenarios import ScenarioModel

from ..cases.load import PathLike
from ..core.messages import InputError, collecting_notices
from ..core.parallel import running_on
from ..core.scenarios import Scenario
from ..evaluation.results import Results
from ..runs.files import (
    planned_names,
    write_evaluation,
    write_plans,
)
from ..runs.folder import check_free, listed_in_seal, staged
from ..toolkit.scenarios.matrad import scenario_model
from ..toolkit.scenarios.models import MAX_SCENARIOS, scenario_set
from .assessment import Assessment
from .checks import mention_hot_spots, mention_other_dose
from .courses import errors_asked_for
from .held_out import Errors, default_scenarios
from .references import References
from .run_folder import check_inputs_stay, claimed_if_any
from .settings import COURSE_KEYS, IMAGE_KEYS, READING_KEYS, as_layer, merge
from .slips import mention_odd_prescription
from .subjects import IMPORT_KEYS, StoredRun, Subject, from_folder, from_import, from_objects

logger = logging.getLogger(__name__)

Described: TypeAlias = ScenarioModel | str | Mapping[str, Any]


def evaluate(
    *subject: Any,
    plan: PathLike | None = None,
    scenarios: Described | Sequence[Described] | None = None,
    goals: Sequence[str] | PathLike | None = None,
    dose_gy: float | None = None,
    equal_coverage: float | None = None,
    eval_mm: float | None = None,
    courses: int | None = None,
    systematic_mm: float | Sequence[float] | None = None,
    random_mm: float | None = None,
    rotation_deg: float | Sequence[float] | None = None,
    range_sd_percent: float | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    **settings: Any,
) -> Results:
    """Recalculate finished plans in error scenarios.

    Call it as ``evaluate(folder)`` for the output of `plan` or `compare`, or as
    ``evaluate(ct, cst, stf, pln, weights)`` for any toolkit plan. `weights` may be a dict of
    several plans' weights, by name. ``evaluate(case, plan="RN.dcm", machine=...)`` imports a plan;
    its `out` is a run like that of `plan`, which can be evaluated again.

    Parameters
    ----------
    plan : path, optional
        An RT Ion Plan for the case.
    scenarios : scenario model, or a list of them, optional
        By default, the plan's own scenarios and `preset_scenarios` for errors of the same size;
        3 mm and 3.5 % for a plan that was made with none.
    goals : list of str, optional
        Such as ``"CTV D98 >= 95%"``, or a CSV file. By default, those of the run in the folder.
    dose_gy : float, optional
        The main target's prescription. By default it is read from the objectives.
    equal_coverage : float, optional
        As for `compare`.
    eval_mm : float, optional
        The spacing of the dose files and pictures. By default the run's, or 2.
    courses : int, optional
        Simulate this many whole courses, and give each goal's probability.
    systematic_mm, random_mm, rotation_deg, range_sd_percent : float, optional
        The standard deviations of the courses' errors. By default they follow from the plan's own;
        once `systematic_mm` is given, the others are 0. Without courses, `random_mm` and
        `rotation_deg` set those of the default scenarios.
    seed : int, optional
        For the courses.
    out, overwrite, executor
        As for `plan`.
    **settings
        As in ``plan.toml``: ``images``, ``phases``, ``fields``, ``align_rigidly``,
        ``share_errors``, ``let``, ``alpha_beta_gy``, ``reference_dose`` and ``gamma``. With `plan`,
        also ``machine``, ``target``, ``rbe``, ``calibration``, ``density_overrides``, ``series``
        and ``structure_set``.
    """
    with collecting_notices() as notices, running_on(executor), claimed_if_any(out):
        given = as_layer({"plan": plan, **settings})
        reading, kind = merge(given), "plan" if plan else "evaluation"
        run, found = _opened(subject, given, dose_gy)
        case, pln, doses_gy = found.case, found.pln, found.prescriptions_gy
        if dose_gy is not None:
            if not 0 < dose_gy < np.inf:
                raise InputError(f"The prescription must be above 0 Gy, not {dose_gy}.")
            mention_odd_prescription(dose_gy, pln.num_of_fractions)
            main = next(iter(doses_gy.values()))
            doses_gy = {name: dose_gy if dose == main else dose for name, dose in doses_gy.items()}
        eval_mm = merge({"eval_mm": found.record.get("eval_mm")}, {"eval_mm": eval_mm}).eval_mm
        texts = found.record.get("goals", []) if goals is None else merge({"goals": goals}).goals
        asked = {
            "courses": courses,
            "systematic_mm": systematic_mm,
            "range_sd_percent": range_sd_percent,
            "seed": seed,
            "random_mm": random_mm,
            "rotation_deg": rotation_deg,
        }
        simulated, errors = errors_asked_for(asked, found.record, Errors.of(pln.mult_scen))
        if scenarios is not None and errors != Errors.of(pln.mult_scen):
            raise InputError("Give rotation_deg and random_mm to the scenario model itself.")
        references, names = None, list(found.plans)
        if reading.reference_dose:
            imported = found.record.get("imported")
            references = References(reading, case, names, len(found.stf.beams), imported)
        assessment = Assessment(
            case, pln, eval_mm, doses_gy, texts, found.planned, simulated, reading, references
        )
        coverage_gy = assessment.coverage_gy(equal_coverage)
        listed = (
            default_scenarios(pln.mult_scen, found.stf, errors)
            if scenarios is None
            else _joined(scenarios)
        )
        if out is not None:
            if run and Path(out).resolve() == run.folder.resolve():
                raise InputError("The evaluation needs a folder of its own, not the plan's.")
            check_free(Path(out), planned_names(kind, names), overwrite)
            check_inputs_stay(
                [Path(out, name) for name in listed_in_seal(Path(out))], None, reading
            )

        record = {
            **found.record,
            **{key: simulated.get(key) for key in (*COURSE_KEYS, "seed")},
            **reading.model_dump(
                mode="json", include={*READING_KEYS, *(given.keys() & IMAGE_KEYS)}
            ),
            "goals": texts,
            "equal_coverage": equal_coverage or None,
            "eval_mm": eval_mm,
        }
        assessment.add_images(reading)
        results = assessment.run(found.stf, found.plans, listed, record, coverage_gy)
        if assessment.route.free:
            mention_hot_spots(results)
        if plan:
            mention_other_dose(results)
        results = replace(results, notices=notices)
        if out is not None:
            logger.info("Writing %s", out)
            # Scaling makes new plans, which are exported for the doses to refer to.
            uids = {} if coverage_gy else found.plan_uids
            sources = assessment.sources(found.stf, uids)
            with staged(Path(out)) as staging:
                if plan:
                    write_plans(staging, kind, results, sources)
                else:
                    write_evaluation(staging, results, sources)
        return results


def _opened(
    subject: tuple[Any, ...], settings: Mapping[str, Any], dose_gy: float | None
) -> tuple[StoredRun | None, Subject]:
    """Return the plans that `evaluate` was given, and their run if they are a stored one's."""
    known = {*READING_KEYS, *IMAGE_KEYS, *(IMPORT_KEYS if "plan" in settings else ())}
    if unused := settings.keys() - known:
        key = min(unused)
        cause = "is for an imported plan" if key in IMPORT_KEYS else "is no setting of evaluate"
        raise InputError(f"{key} {cause}.")
    if "plan" in settings and len(subject) in (1, 2):
        case = subject if len(subject) == 2 else subject[0]
        return None, from_import(case, {**settings, "dose_gy": dose_gy})
    if len(subject) == 5 and "plan" not in settings:
        return None, from_objects(*subject)
    if len(subject) != 1:
        raise InputError(
            "Give evaluate a folder, the five objects ct, cst, stf, pln and weights, or a case "
            "and a plan."
        )
    run = subject[0] if isinstance(subject[0], StoredRun) else StoredRun.open(Path(subject[0]))
    return run, from_folder(run)


def _joined(scenarios: Described | Sequence[Described]) -> list[Scenario]:
    listed: dict[Scenario, None] = {}
    for model in scenarios if isinstance(scenarios, list | tuple) else [scenarios]:
        listed |= dict.fromkeys(scenario_set(scenario_model(model)).with_nominal)
        if len(listed) > MAX_SCENARIOS:
            raise InputError(
                f"Together, {len(listed):,} scenarios are more than the limit of "
                f"{MAX_SCENARIOS:,}. Ask for fewer."
            )
    if not listed:
        raise InputError("The list of scenario models is empty.")
    return list(listed)
