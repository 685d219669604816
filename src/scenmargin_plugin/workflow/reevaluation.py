"""`evaluate`: a finished plan, under any scenarios."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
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
from ..core.messages import InputError, collecting_notices, notify
from ..core.parallel import running_on
from ..evaluation.results import Results
from ..runs import archive
from ..runs.files import (
    CASE,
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
from ..toolkit.scenarios.models import scenario_set
from .assessment import Assessment, Finished
from .checks import mention_hot_spots
from .held_out import default_scenarios
from .prescription import planned_structures, prescriptions
from .settings import Settings, merge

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
        stored = result["settings"]
        names = (stored.keys() & Settings.model_fields.keys()) - {"objectives", "scenarios"}
        known = {name: stored[name] for name in names}
        return cls(folder, result, merge(known, {"scenarios": stored["scenarios"]}))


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


def evaluate(
    *plan: Any,
    scenarios: Described | Sequence[Described] | None = None,
    goals: Sequence[str] | None = None,
    dose_gy: float | None = None,
    equal_coverage: float | None = None,
    eval_mm: float | None = None,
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
        Such as ``"CTV D98 >= 95%"``. By default, those of the run in the folder.
    dose_gy : float, optional
        The main target's prescription. By default it is read from the objectives.
    equal_coverage : float, optional
        As for `compare`.
    eval_mm : float, optional
        The spacing of the dose files and pictures. By default the run's, or 2.
    out, overwrite, executor
        As for `plan`.
    """
    if len(plan) not in (1, 5):
        raise InputError(
            "Give evaluate a folder, or the five objects ct, cst, stf, pln and weights."
        )
    with collecting_notices() as notices, running_on(executor):
        run = None
        if len(plan) == 1:
            run = plan[0] if isinstance(plan[0], StoredRun) else StoredRun.open(Path(plan[0]))
        subject = _from_folder(run) if run else _from_objects(*plan)
        case, pln, doses_gy = subject.case, subject.pln, subject.prescriptions_gy
        if dose_gy is not None:
            if not 0 < dose_gy < np.inf:
                raise InputError(f"The prescription must be above 0 Gy, not {dose_gy}.")
            main = next(iter(doses_gy.values()))
            doses_gy = {name: dose_gy if dose == main else dose for name, dose in doses_gy.items()}
        eval_mm = merge({"eval_mm": subject.record.get("eval_mm")}, {"eval_mm": eval_mm}).eval_mm
        texts = (
            subject.record.get("goals", [])
            if goals is None
            else [goals]
            if isinstance(goals, str)
            else list(goals)
        )
        assessment = Assessment(case, pln, eval_mm, doses_gy, texts, subject.planned)
        coverage_gy = assessment.coverage_gy(equal_coverage)
        if scenarios is None:
            listed = default_scenarios(pln.mult_scen, subject.stf)
        else:
            models = scenarios if isinstance(scenarios, list | tuple) else [scenarios]
            listed = list(
                dict.fromkeys(s for m in models for s in scenario_set(scenario_model(m)).scenarios)
            )
            if not listed:
                raise InputError("The list of scenario models is empty.")
        if out is not None:
            if run and Path(out).resolve() == run.folder.resolve():
                raise InputError("The evaluation needs a folder of its own, not the plan's.")
            check_free(Path(out), planned_names("evaluation", list(subject.plans)), overwrite)

        record = {
            **subject.record,
            "goals": texts,
            "equal_coverage": equal_coverage or None,
            "eval_mm": eval_mm,
        }
        results = assessment.run(subject.stf, subject.plans, listed, record, coverage_gy)
        if final_engine_for(pln).has_free_grid:
            mention_hot_spots(results)
        results = replace(results, notices=notices)
        if out is not None:
            logger.info("Writing %s", out)
            with staged(Path(out)) as staging:
                write_evaluation(staging, results, case, subject.stf)
        return results


def _from_folder(run: StoredRun) -> _Subject:
    folder, result, pln = run.folder, run.result, run.settings.toolkit_plan()
    if "eval_mm" not in result["settings"] and final_engine_for(pln).has_free_grid:
        notify(
            "The run's own figures were read on the optimiser's grid, which flatters a plan. These "
            "are read finely, and replace them."
        )
    stf = archive.read_spots(folder / SPOTS)
    plans = {}
    for name, stored in result["plans"].items():
        weights = archive.read_array(plan_folder(folder, result["kind"], name) / WEIGHTS)
        solve = {key: value for key, value in stored["solve"].items() if key != "history"}
        plans[name] = Finished(
            _checked(weights, stf), solve, np.array(stored["solve"]["history"]), stored["scale"]
        )
    planned = list(dict.fromkeys(entry["structure"] for entry in result["settings"]["objectives"]))
    return _Subject(
        archive.read_case(folder / CASE),
        stf,
        pln,
        plans,
        result["prescriptions_gy"],
        planned,
        result["settings"],
    )


def _from_objects(ct: Any, cst: Any, stf: Any, pln: Any, weights: Any) -> _Subject:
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
