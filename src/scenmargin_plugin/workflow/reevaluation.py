"""`evaluate`: a finished plan, under any scenarios."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pyRadPlan import (
    Plan,
    SteeringInformation,
    validate_cst,
    validate_ct,
    validate_pln,
    validate_stf,
)
from pyRadPlan.scenarios import ScenarioModel

from ..cases.load import PathLike
from ..core.arrays import Floats
from ..core.messages import InputError, collecting_notices, explained, notify
from ..core.parallel import running_on
from ..core.scenarios import Scenario
from ..evaluation.results import Results
from ..runs import archive
from ..runs.export import Sources, exported_plan_uid
from ..runs.files import (
    CASE,
    RESULT,
    SPOTS,
    WEIGHTS,
    plan_folder,
    planned_names,
    read_result,
    write_evaluation,
)
from ..runs.folder import check_free, staged
from ..toolkit.case import Case
from ..toolkit.engines.choice import final_engine_for
from ..toolkit.engines.dij import checked_weights
from ..toolkit.scenarios.matrad import scenario_model
from ..toolkit.scenarios.models import MAX_SCENARIOS, scenario_set
from .assessment import Assessment, Finished
from .checks import mention_hot_spots
from .courses import errors_asked_for
from .held_out import Errors, default_scenarios
from .prescription import planned_structures, prescriptions
from .run_folder import claimed_if_any
from .settings import COURSE_KEYS, Settings, merge
from .slips import mention_odd_prescription

logger = logging.getLogger(__name__)

Described: TypeAlias = ScenarioModel | str | Mapping[str, Any]


class StoredRun(NamedTuple):
    """The folder of a plan or a comparison, its ``result.json``, and its settings."""

    folder: Path
    result: dict[str, Any]
    #: Without the objectives.
    settings: Settings

    @classmethod
    def open(cls, folder: Path) -> "StoredRun":
        result = read_result(folder)
        if result["kind"] == "evaluation":
            raise InputError(
                f"{folder} holds an evaluation; give the folder of the plan or comparison."
            )
        with archive.reading(folder / RESULT):
            stored = result["settings"]
            names = stored.keys() & Settings.model_fields.keys()
            known = {n: stored[n] for n in names - {"objectives", "scenarios", "calibration"}}
            settings = merge(known, {"scenarios": stored["scenarios"]})
        # The table that the run was planned with stands, even if a new run would refuse it.
        return cls(
            folder, result, settings.model_copy(update={"calibration": stored.get("calibration")})
        )


@dataclass(frozen=True)
class _Subject:
    """Finished plans, with all that their evaluation needs."""

    case: Case
    stf: SteeringInformation
    pln: Plan
    plans: dict[str, Finished]
    prescriptions_gy: dict[str, float | None]
    planned: list[str]
    record: dict[str, Any]
    plan_uids: dict[str, str | None] = field(default_factory=dict)


def evaluate(
    *plan: Any,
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
) -> Results:
    """Recalculate finished plans in error scenarios.

    Call it as ``evaluate(folder)`` for the output of `plan` or `compare`, or as
    ``evaluate(ct, cst, stf, pln, weights)`` for any toolkit plan. `weights` may be a dict of
    several plans' weights, by name.

    Parameters
    ----------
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
    """
    if len(plan) not in (1, 5):
        raise InputError(
            "Give evaluate a folder, or the five objects ct, cst, stf, pln and weights."
        )
    with collecting_notices() as notices, running_on(executor), claimed_if_any(out):
        run = None
        if len(plan) == 1:
            run = plan[0] if isinstance(plan[0], StoredRun) else StoredRun.open(Path(plan[0]))
        subject = _from_folder(run) if run else _from_objects(*plan)
        case, pln, doses_gy = subject.case, subject.pln, subject.prescriptions_gy
        if dose_gy is not None:
            if not 0 < dose_gy < np.inf:
                raise InputError(f"The prescription must be above 0 Gy, not {dose_gy}.")
            mention_odd_prescription(dose_gy, pln.num_of_fractions)
            main = next(iter(doses_gy.values()))
            doses_gy = {name: dose_gy if dose == main else dose for name, dose in doses_gy.items()}
        eval_mm = merge({"eval_mm": subject.record.get("eval_mm")}, {"eval_mm": eval_mm}).eval_mm
        texts = subject.record.get("goals", []) if goals is None else merge({"goals": goals}).goals
        asked = {
            "courses": courses,
            "systematic_mm": systematic_mm,
            "range_sd_percent": range_sd_percent,
            "seed": seed,
            "random_mm": random_mm,
            "rotation_deg": rotation_deg,
        }
        simulated, errors = errors_asked_for(asked, subject.record, Errors.of(pln.mult_scen))
        if scenarios is not None and errors != Errors.of(pln.mult_scen):
            raise InputError("Give rotation_deg and random_mm to the scenario model itself.")
        assessment = Assessment(case, pln, eval_mm, doses_gy, texts, subject.planned, simulated)
        coverage_gy = assessment.coverage_gy(equal_coverage)
        listed = (
            default_scenarios(pln.mult_scen, subject.stf, errors)
            if scenarios is None
            else _joined(scenarios)
        )
        if out is not None:
            if run and Path(out).resolve() == run.folder.resolve():
                raise InputError("The evaluation needs a folder of its own, not the plan's.")
            check_free(Path(out), planned_names("evaluation", list(subject.plans)), overwrite)

        record = {
            **subject.record,
            **{key: simulated.get(key) for key in (*COURSE_KEYS, "seed")},
            "goals": texts,
            "equal_coverage": equal_coverage or None,
            "eval_mm": eval_mm,
        }
        results = assessment.run(subject.stf, subject.plans, listed, record, coverage_gy)
        if assessment.route.free:
            mention_hot_spots(results)
        results = replace(results, notices=notices)
        if out is not None:
            logger.info("Writing %s", out)
            # Scaling makes new plans, which are exported for the doses to refer to.
            uids = {} if coverage_gy else subject.plan_uids
            sources = Sources(case, subject.stf, assessment.engine.spot_sigma_mm, uids)
            with staged(Path(out)) as staging:
                write_evaluation(staging, results, sources)
        return results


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


def _from_folder(run: StoredRun) -> _Subject:
    folder, result, pln = run.folder, run.result, run.settings.toolkit_plan()
    case, stf = archive.read_case(folder / CASE), archive.read_spots(folder / SPOTS)
    if "eval_mm" not in result["settings"] and final_engine_for(pln).route(case.ct).free:
        notify(
            "The run's own figures were read on the optimiser's grid, which flatters a plan. These "
            "are read finely, and replace them."
        )
    plans, uids = {}, {}
    with archive.reading(folder / RESULT):
        for name, stored in result["plans"].items():
            own = plan_folder(folder, result["kind"], name)
            weights = _checked(archive.read_array(own / WEIGHTS), stf)
            solve = {key: value for key, value in stored["solve"].items() if key != "history"}
            plans[name] = Finished(
                weights, solve, np.array(stored["solve"]["history"]), stored["scale"]
            )
            uids[name] = exported_plan_uid(own / "dicom")
        planned = list(dict.fromkeys(own["structure"] for own in result["settings"]["objectives"]))
    if read_result(folder) != result:
        raise InputError(f"Another run has just replaced the one in {folder}. Evaluate again.")
    return _Subject(
        case, stf, pln, plans, result["prescriptions_gy"], planned, result["settings"], uids
    )


def _from_objects(ct: Any, cst: Any, stf: Any, pln: Any, weights: Any) -> _Subject:
    with explained("The plan's objects"):
        ct, stf, pln = validate_ct(ct), validate_stf(stf), validate_pln(pln)
        cst = validate_cst(cst, ct)
    named = weights if isinstance(weights, Mapping) else {pln.prop_opt.get("mode", "plan"): weights}
    plans = {str(name): Finished(_checked(own, stf)) for name, own in named.items()}
    planned = planned_structures(cst)
    record = {"radiation": pln.radiation_mode, "fractions": pln.num_of_fractions}
    return _Subject(
        Case("case", ct, cst), stf, pln, plans, prescriptions(cst, None, None), planned, record
    )


def _checked(weights: Any, stf: SteeringInformation) -> Floats:
    weights = checked_weights(weights, stf.total_number_of_bixels)
    # IPOPT may end a hair below its bound.
    if weights.min() < -1e-6 * weights.max():
        raise InputError(f"A spot weight is negative: {weights.min():g}.")
    return np.maximum(weights, 0)
